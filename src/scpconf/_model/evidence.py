"""How well each effect is known. Standard errors are derived on demand, which costs less than storing them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy import special

from scpconf._io.options import Facts
from scpconf._model.variance import TwoSamples
from scpconf._result.promises import DIFFERENCES
from scpconf._result.result import Result
from scpconf.core._moments import noise_scale
from scpconf.core._replicate_spread import Spreads, prior_of_screen
from scpconf.core._tails import nonzero_share
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Array, Bools, Floats, Ints, Rows

OF_SPREADS = ("replicate_df", "replicate_cell_df", "replicate_understated")  # the rows' columns that `Spreads` takes
_ENOUGH_CELLS = 10  # that are expected to express a gene, for its spread between replicates to speak for other genes


def by_rows(result: Result, dtype: DTypeLike, block: Callable[[slice], Array]) -> Array:
    """Build an array of rows × genes on all cores. `block` returns the values for a range of rows."""
    out = np.empty(result.shape, dtype=dtype)

    def fill(rows: slice) -> None:
        out[rows] = block(rows)

    map_threads(fill, slices(*result.shape))
    return out


class Evidence:
    """A result's effects, variances and numbers of cells, from which tests and standard errors are computed.

    With `split_cells`, they are those of the half of the cells that is tested, not of the half that is scored.
    """

    def __init__(self, result: Result) -> None:
        self.result = result
        self.context = result.row_context
        self.effect: Floats = result["tested_effect" if "tested_effect" in result.pairs else "effect"]
        prefix = "tested_" if "tested_n_cells" in result.rows else ""
        sizes = result.rows.reindex(columns=[f"{prefix}n_cells", f"{prefix}n_control", "control_df"])
        self.n, self.n_control, self.control_df = sizes.to_numpy(np.float64).T[:, :, None]  # as columns
        # What the test on counts needs of each row. Only release 0.3.0 weighted the cells.
        of_counts = result.rows.reindex(
            columns=["count_line", "count_noise", "count_weight", "count_skew"], fill_value=1
        )
        self.counts: Floats | None = of_counts.to_numpy(np.float64) if "count_line" in result.rows else None
        self.concentration = concentration(result.rows)
        self.against = result.facts.against

    @cached_property
    def row_scale(self) -> Floats:
        """A column of √(1/n + 1/n_control): each row's standard error in SDs of cells, or 1 where it is not known."""
        return np.nan_to_num(noise_scale(self.n, self.n_control), nan=1.0)

    def in_context(self, values: Floats, rows: Rows) -> Floats:
        """Pick each row's line from an array of contexts × genes.

        Without contexts, the array's one line is returned as it is, and broadcasts.
        """
        return values[self.context[rows]] if self.result.contexts else values

    def samples(self, rows: Rows, genes: Rows = slice(None)) -> TwoSamples:
        """Return the variances and sizes of some rows and of their controls. The result must have variances."""
        if "control_variance" in self.result.pairs:
            control_variance = self.result["control_variance"][:, genes][rows]
        else:
            control_variance = self.in_context(self.result.per_gene["control_variance"][:, genes], rows)
        return TwoSamples(
            variance=self.result["variance"][:, genes][rows],
            n=self.n[rows],
            control_variance=control_variance,
            n_control=self.n_control[rows],
            control_df=self.control_df[rows],
        )

    def inflation(self, rows: Rows) -> Floats | None:
        """Return the factor by which guides and replicates raise each effect's variance; `None` where neither does."""
        of_guides = self.guide_inflation(rows)
        if "replicate_inflation" not in self.result.pairs:
            return of_guides
        return np.asarray(self.result["replicate_inflation"][rows] + (0 if of_guides is None else of_guides - 1))

    def guide_inflation(self, rows: Rows) -> Floats | None:
        """Return the factor by which noise between guides raises each effect's variance; `None` without such noise."""
        if not self.result.has_guide_noise:
            return None
        ratio = self.in_context(self.result.per_gene["guide_noise"], rows).astype(np.float32) ** 2
        return np.asarray(1 + ratio * (self.concentration[rows] / self.row_scale[rows] ** 2).astype(np.float32))

    def precision(self, rows: Rows) -> tuple[Floats, Bools]:
        """Return `precision_of_pairs` for some rows."""
        samples, mean = self.samples(rows), self.in_context(self.result.tested_control_mean, rows)
        return precision_of_pairs(self.result.facts, samples.n, samples.n_control, mean, samples.control_variance)

    def _spreads(self, rows: Rows) -> Spreads:
        of_rows = self.result.rows[list(OF_SPREADS)].to_numpy(np.float64)[rows].T
        return Spreads(self.result["replicate_spread"][rows], *self.precision(rows), *of_rows)

    @cached_property
    def _prior_of_screen(self) -> Floats:
        return prior_of_screen(self._spreads, *self.result.shape)

    def replicate_factors(self, rows: Rows, statistic: Floats) -> Floats | None:
        """Return the factors on the variances of some rows' statistics that allow for replicates, or `None`."""
        if "replicate_spread" not in self.result.pairs:
            return None
        return self._spreads(rows).for_tests(statistic, self._prior_of_screen)

    def guide_noise_df(self, rows: Rows) -> Floats | None:
        """Return the degrees of freedom of the noise between guides for some rows; `None` without such noise."""
        if not self.result.has_guide_noise:
            return None
        return self.in_context(self.result.per_gene["guide_noise_df"], rows)

    def standard_error(self, rows: Rows, of_cells: Callable[[Evidence, Rows], Floats] | None = None) -> Floats:
        """Return the standard errors of some rows' effects, with their `inflation`; NaN without variances.

        A test passes as `of_cells` its own formula for the error that comes from the cells alone. The default is the
        formula of the confidence intervals. Errors that came with another tool's table are returned as they are.
        """
        if "table_error" in self.result.pairs:
            return np.asarray(self.result["table_error"][rows])
        if not self.result.has_variances:
            return np.full(self.effect[rows].shape, np.nan, dtype=np.float32)
        inflation = 1.0 if (beyond_cells := self.inflation(rows)) is None else beyond_cells
        if of_cells is None:
            return np.asarray(np.sqrt(self.samples(rows).cautious_variance() * inflation))
        return np.asarray(of_cells(self, rows) * inflation**0.5)

    def half_width(self, rows: Rows, alpha: float) -> Floats:
        """Return the half-widths of the t-intervals at level 1 − `alpha` around some rows' unshrunk effects."""
        df = np.nan_to_num(np.maximum(np.minimum(self.n - 1, self.control_df)[rows], 1), nan=np.inf)
        return np.asarray(self.standard_error(rows) * -special.stdtrit(df, alpha / 2).astype(np.float32))

    def control_correlation(self, rows: Ints) -> Floats:
        """Return rows × rows: how far the errors of their controls go together. The rows must be of one context.

        That is 1 for rows with the same controls, and 0 for rows in batches of their own.
        """
        if "control_errors" not in self.result.per_row:
            return np.ones((len(rows), len(rows)))
        errors = self.result.per_row["control_errors"][rows]
        errors = errors / np.linalg.norm(errors, axis=1, keepdims=True)
        return np.asarray(errors @ errors.T)

    @property
    def control_share(self) -> Floats:
        """The share of each row's variance that comes from the controls which all rows have in common."""
        if self.against != "control":
            return np.zeros(len(self.result.rows))
        return np.asarray(np.nan_to_num(self.n / (self.n + self.n_control))[:, 0])


def precision_of_pairs(
    facts: Facts, n: Floats, n_control: Floats, mean: Floats, variance: Floats
) -> tuple[Floats, Bools]:
    """Return how precise each pair is, and whether its gene is common enough to show a spread between replicates.

    The precision is 1 over the variance of a log fold change; for values that are no expression, of an effect in
    standard deviations of cells. Both go by the controls' `mean` and `variance`, and so by no outcome.
    """
    of_a_cell, share = np.ones_like(variance), np.full_like(variance, np.inf)
    if facts.non_negative:
        # A mean log moves by 1 − exp(−mean) for each unit of log fold change, and a plain mean by itself.
        unit = facts.to_natural_log
        slope = mean if facts.unit_used == "linear" else -np.expm1(-mean * unit) / unit
        of_a_cell, share = slope**2 / np.maximum(variance, 1e-30), nonzero_share(mean, variance)
    return of_a_cell / noise_scale(n, n_control) ** 2, np.asarray((variance > 0) & (n * share >= _ENOUGH_CELLS))


def concentration(rows: pd.DataFrame) -> Floats:
    """Return a column of each row's Σw²: the squared shares of the guides in its cells and in its controls.

    Noise between guides enters an effect's variance times this. Small guides count for more, where the rows say so.
    Without guides, a perturbation is taken to be one guide or well, and gets 1.
    """
    return np.asarray(rows.get("guide_noise_weight", rows.get("guide_concentration", np.ones(len(rows)))))[:, None]


def for_listed_rows(result: Result, rows: Ints, work: Callable[[Ints, Ints, Ints], None]) -> None:
    """Go through a list of pairs in blocks of their `rows`, on all cores.

    `work` gets a block's distinct rows, the lines of the list that are about them, and each one's place in the block.
    """
    distinct, which = np.unique(rows, return_inverse=True)
    order = np.argsort(which, kind="stable")
    starts = np.searchsorted(which[order], np.arange(len(distinct) + 1))

    def in_block(block: slice) -> None:
        lines = order[starts[block.start] : starts[block.stop]]
        work(distinct[block], lines, which[lines] - block.start)

    map_threads(in_block, slices(len(distinct), len(result.genes)))


def plain_half_widths(result: Result, rows: Ints, genes: Ints, alpha: float) -> Floats:
    """Return the half-widths of the t-intervals of a list of pairs; NaN where the effects have no standard errors."""
    half_width, evidence = np.full(len(rows), np.nan), Evidence(result)

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        half_width[lines] = evidence.half_width(block, alpha)[places, genes[lines]]

    if DIFFERENCES.is_met(result):
        for_listed_rows(result, rows, fill)
    return half_width
