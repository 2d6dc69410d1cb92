"""The screen's analysis again, with readouts in place of its genes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scpconf._calibration.methods import IntervalOptions
from scpconf._design.design import Design
from scpconf._inference.calls import CallOptions
from scpconf._io.features import read_features
from scpconf._model import measure
from scpconf._model.noise import NoiseOptions
from scpconf._questions import check
from scpconf._readouts import proteins, scores
from scpconf._readouts.columns import Readouts, from_column, without_gaps
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps.public_call import calibrate
from scpconf._util import findings
from scpconf._util.arguments import Features, Pathways
from scpconf._util.messages import listing
from scpconf.core._types import Floats

# Findings on the genes that say nothing of readouts, or that the readouts' own analysis makes again
_NOT_CARRIED_OVER = ("genes", "targets", "composition", "tails")
_FEWEST_VALUES = 2  # in a perturbation's cells, for it to have an effect on a readout


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """The readouts to analyse. `tl.readouts` describes each kind."""

    obs: list[str]
    gene_sets: Pathways | None
    features: list[Features]

    def __bool__(self) -> bool:
        return bool(self.obs or self.features or self.gene_sets is not None)


def analyse(run: Run, wanted: Wanted, alpha: float) -> tuple[Result, pd.DataFrame]:
    """Return the readouts' result, with hits, null bands and the check, and a table that describes each readout.

    The run's effects must be up to date. It is not changed.
    """
    design, of_genes = run.cells("A readout")[1], run.result
    with findings.collecting() as found:
        values, about, n_known = _gather(run, design, wanted)
    for finding in found:
        findings.report(finding)
    design = design.with_readouts(values, about["unit"], apart_from=wanted.obs)
    with findings.collecting():  # what there is to tell of the design was told with the genes
        result = measure.effects(run.screen, design, with_caveats=True)
    result["effect"][n_known < _FEWEST_VALUES] = np.nan
    carried = [one for one in of_genes.findings if one.step == design.asked.step and one.kind not in _NOT_CARRIED_OVER]
    own = Run(run.screen, run.key, replace(result, findings=(*carried, *found)), trusts_effects=True, design=design)

    bands = of_genes.params.get(IntervalOptions.step, {"fallback": "genes"})
    options = {"fdr": of_genes.options(CallOptions).fdr, "noise": of_genes.options(NoiseOptions).noise}
    calibrate(own, options | {"alpha": alpha, "fallback": bands.get("fallback")})
    return replace(own.result, check=check.table_or_reason(own)), about


def _gather(run: Run, design: Design, wanted: Wanted) -> tuple[Floats, pd.DataFrame, Floats]:
    """Return cells × readouts of all kinds, their table, and rows × readouts of how many cells have a value.

    Names that repeat get their kind added.
    """
    _refuse_columns_of_the_design(design, wanted.obs)
    columns = {name: run.screen.obs(name, "obs") for name in wanted.obs}
    tables = [read_features(run.screen, source) for source in wanted.features]
    parts: list[Readouts] = [from_column(design, str(name), column) for name, column in columns.items()]
    parts += [] if wanted.gene_sets is None else [scores.of_gene_sets(run, wanted.gene_sets)]
    parts += [proteins.of_features(run, table) for table in tables]
    n_known = np.hstack([design.cells_of_rows.T @ (~np.isnan(part.values)).astype(np.float32) for part in parts])
    parts = [without_gaps(design, part) for part in parts]
    about = pd.concat([part.about for part in parts])
    names = about.index.where(~about.index.duplicated(keep=False), about.index + " (" + about["kind"].to_numpy() + ")")
    if not names.is_unique:
        raise ValueError(f"Several readouts are called {listing(about.index[names.duplicated()])}. Rename them.")
    return np.hstack([part.values for part in parts]), about.set_axis(names.rename(None)), n_known


def _refuse_columns_of_the_design(design: Design, names: list[str]) -> None:
    """Refuse a column that the model takes out of every effect, and on which no perturbation can so have one."""
    asked, screen = design.asked, design.cells.screen
    taken = [
        name for key in (asked.batch_key, asked.context_key, asked.replicate_key) for name in screen.columns_in(key)
    ]
    if clashing := [name for name in names if name in (*taken, *asked.covariate_names, *design.facts.adjusted_columns)]:
        raise ValueError(
            f"The analysis compares cells that are alike in the column {listing(clashing)}, so it cannot be a readout. "
            "If perturbations can change it, copy it under a name such as 'state', and use the first in no option."
        )
