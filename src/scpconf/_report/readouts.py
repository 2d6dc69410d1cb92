"""What a report tells of gene sets, proteins and cell states."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scpconf._inference.calls import CallOptions, Calls
from scpconf._inference.fold_changes import log2_fold_changes, stored_alpha
from scpconf._io.features import places_of_features, read_features, usual_antibodies
from scpconf._io.screen import Screen
from scpconf._model import caveats
from scpconf._model.evidence import plain_half_widths
from scpconf._readouts.analysis import Wanted, analyse
from scpconf._result.pair_tables import pair_names
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.arguments import OneOrMore, Pathways, as_list

_VERDICTS = {"sound": "passed", "in doubt": "leaves them in doubt", "failed": "failed"}


@dataclass(frozen=True)
class ReadoutTables:
    """The readouts of a report."""

    about: pd.DataFrame  # a line for each readout
    pairs: pd.DataFrame  # the table of readouts.csv, indexed by the positions of the perturbations' rows
    check: pd.DataFrame | str

    @property
    def in_words(self) -> str:
        """A sentence on the readouts and their hits, and one on their check."""
        counts = self.about["kind"].value_counts().items()
        kinds = ", ".join(f"{n:,} {kind}{'s' * (n > 1)}{' by antibodies' * (kind == 'protein')}" for kind, n in counts)
        has_caveat = self.pairs[["rests_on", "explained_by"]].notna().any(axis=1)
        left_out = f", and {has_caveat.sum():,} more with a caveat" * bool(has_caveat.any())
        verdict = "was not made" if isinstance(self.check, str) else _VERDICTS[self.check.attrs["level"]]
        n_hits = (self.pairs["hit"] & ~has_caveat).sum()
        return f"Hits among the readouts ({kinds}): {n_hits:,}{left_out}. Their own check {verdict}."

    @property
    def features(self) -> list[str]:
        """The names of the proteins."""
        return list(self.about.index[self.about["kind"] == "protein"])


def wanted_of(screen: Screen, names: OneOrMore | None, gene_sets: Pathways | None) -> Wanted:
    """Sort the `names` into columns and places of features. One that is neither is refused, before any cell is read."""
    asked, places = [] if names is None else list(dict.fromkeys(as_list(names))), places_of_features(screen)
    features = [str(name) for name in asked if name not in screen.columns and name in places]
    columns = [str(name) for name in asked if name not in features]
    for name in columns:
        screen.obs(name, "readouts")
    return Wanted(obs=columns, gene_sets=gene_sets, features=[*features])


def tables_of(run: Run, wanted: Wanted, alpha: float) -> ReadoutTables | None:
    """Analyse the wanted readouts, and any antibodies under a usual name. Returns `None` if there are none."""
    antibodies = usual_antibodies(run.screen) if run.has_cells else None
    if antibodies is not None and antibodies not in wanted.features:
        try:
            read_features(run.screen, antibodies)
            wanted = replace(wanted, features=[*wanted.features, antibodies])
        except ValueError as error:  # nobody asked for them, so they must not stop the genes' report
            findings.adjusted("readouts", f"The antibodies in {antibodies!r} were not tested. {error}")
    if not wanted:
        return None
    result, about = analyse(run, wanted, alpha)
    return ReadoutTables(about, _all_pairs(result, about), result.check)


def _all_pairs(result: Result, about: pd.DataFrame) -> pd.DataFrame:
    """Return a line for each row and readout. A `hit` is one for the whole screen."""
    rows, readouts = np.divmod(np.arange(result["effect"].size), len(about))
    names = pair_names(result, result.rows, rows, readouts)
    table = pd.DataFrame({"readout" if name == "gene" else name: values for name, values in names.items()}, rows)
    effect, tested = result["effect"].ravel(), Calls(result).columns(rows, readouts)
    half_width = plain_half_widths(result, rows, readouts, stored_alpha(result))
    is_hit = result["de"].ravel() & (tested["screen_qvalue"] <= result.options(CallOptions).fdr)
    return table.assign(
        kind=about["kind"].to_numpy(object)[readouts],
        effect=effect,
        effect_lower=effect - half_width,
        effect_upper=effect + half_width,
        unit=about["unit"].to_numpy(object)[readouts],
        **log2_fold_changes(result, rows, readouts).columns(),
        hit=is_hit,
        screen_qvalue=tested["screen_qvalue"],
        pvalue=tested["de_pvalue"],
        **{
            name: pd.Series(values).where(is_hit).array
            for name, values in caveats.of_pairs(result, rows, readouts).items()
        },
        band_lower=result["lower"].ravel(),
        band_upper=result["upper"].ravel(),
    )
