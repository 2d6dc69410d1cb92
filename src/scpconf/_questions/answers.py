"""An answer for any pair: it moved down or up, it is unchanged within a margin, or that is still open."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._inference import listed_pairs, shrinkage
from scpconf._inference.calls import Calls
from scpconf._inference.detectable import detectable
from scpconf._inference.fold_changes import Estimates, has_fold_changes, log2_fold_changes, stored_alpha
from scpconf._model import caveats
from scpconf._model.evidence import plain_half_widths
from scpconf._result.empty_genes import narrowed
from scpconf._result.pair_tables import pair_names
from scpconf._result.result import Result
from scpconf._util import messages
from scpconf.core._types import Bools, Floats, Ints

ANSWERS = ("down", "up", "unchanged", "open")
NEGLIGIBLE = 0.5  # the default margin: a fall to 0.71 of the controls' expression, or a rise to 1.41


def size_name(result: Result) -> str:
    """Return the column that the answers go by: the fold change where the values have one, and else the effect."""
    return "log2_fold_change" if has_fold_changes(result) else "effect"


def plain_sizes(result: Result, rows: Ints, genes: Ints) -> Estimates:
    """Return the unshrunk sizes of a list of pairs, in the unit of `size_name`, with their intervals."""
    alpha = stored_alpha(result)
    if has_fold_changes(result):
        pairs = {name: array for name, array in result.pairs.items() if name not in shrinkage.FIELDS}
        return log2_fold_changes(replace(result, pairs=pairs), rows, genes, alpha)
    effect, half_width = result["effect"][rows, genes], plain_half_widths(result, rows, genes, alpha)
    return Estimates(effect.astype(np.float64), effect - half_width, effect + half_width)


def is_unchanged(sizes: Estimates, negligible: float) -> Bools:
    """Mark the intervals that lie within the margin. That is Schuirmann's (1987) two one-sided tests."""
    return np.asarray((sizes.lower > -negligible) & (sizes.upper < negligible))


def answers(side: Floats, sizes: Estimates, negligible: float) -> pd.Categorical:
    """Return each line's answer. `side` is negative or positive for one that moved, and else 0."""
    codes = np.select([side < 0, side > 0, is_unchanged(sizes, negligible)], [0, 1, 2], 3)
    return pd.Categorical.from_codes(codes, ANSWERS)


def describe_pairs(
    result: Result, rows: Ints, genes: Ints, negligible: float, *, skip_empty_genes: bool = False
) -> pd.DataFrame:
    """Return the table of `get.effects` for a list of pairs.

    `skip_empty_genes` changes no figure. It saves time on a result that has not written those genes out yet, and costs
    a copy on a stored one.
    """
    if skip_empty_genes and result.columns is not None:
        figures = _figures(narrowed(result), rows, result.columns.of_gene[genes], negligible)
    else:
        figures = _figures(result, rows, genes, negligible)
    table = pd.DataFrame(pair_names(result, result.rows, rows, genes)).join(figures)
    if "given_pairs" not in result.pairs:
        return table
    table = table.assign(listed=result["given_pairs"][rows, genes] == 1)
    return listed_pairs.beside(table, listed_pairs.columns_of(result, rows, genes))


def _figures(result: Result, rows: Ints, genes: Ints, negligible: float) -> pd.DataFrame:
    """Return the columns of that table from `n_cells` to the caveats."""
    calls, sizes = Calls(result), plain_sizes(result, rows, genes)
    tested, is_hit = calls.columns(rows, genes), result["de"][rows, genes]
    if np.isnan(tested["screen_qvalue"][is_hit]).any():
        messages.log_warning("genes or perturbations were taken out, so the hits are those within each perturbation")
    is_hit = is_hit & ~(tested["screen_qvalue"] > calls.options.fdr)
    side = np.where(np.nan_to_num(sizes.value) == 0, tested["statistic"], sizes.value)
    return pd.DataFrame().assign(
        n_cells=result.rows["n_cells"].to_numpy()[rows],
        **sizes.columns(size_name(result)),
        **({} if result.readout_units is None else {"unit": result.readout_units[genes]}),
        answer=answers(np.where(is_hit, side, 0), sizes, negligible),
        detectable=detectable(result, rows, genes),
        pvalue=tested["de_pvalue"],
        qvalue=tested["qvalue"],
        screen_qvalue=tested["screen_qvalue"],
        **{name: pd.Series(own).where(is_hit) for name, own in caveats.of_pairs(result, rows, genes).items()},
    )
