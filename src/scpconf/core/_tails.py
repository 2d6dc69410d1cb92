"""Null distributions of a block of statistics, and the discoveries that they give.

Exact tails are costly, so a cheap bound first rules out the pairs that cannot reach a level.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import special

from scpconf.core._significance import count_true, n_tested
from scpconf.core._types import Bools, Floats, Ints

_QUARTILE = 0.6744897501960817  # of the standard normal distribution
_FULL_WEIGHT = 15  # expected non-zero cells at which a gene has its full weight
_LEAST_WEIGHT = 0.02
_ROUNDS = 6  # of ruling out pairs by the cheap bound, before exact p-values are computed


class Tails(Protocol):
    """Two-sided tests of rows × genes. A NaN statistic marks a pair that was not tested."""

    @property
    def statistic(self) -> Floats:
        """The signed statistics."""

    def pvalues(self, rows: Ints, genes: Ints) -> Floats:
        """Exact p-values of the listed pairs."""

    def largest_z(self) -> Floats:
        """Return for every pair a cheap upper bound on |z|, where z is the normal score with the pair's p-value."""

    def above_half(self) -> Bools:
        """Whether each p-value is above ½."""

    def weights(self) -> Floats | None:
        """Each pair's weight in the control of the FDR, where they differ."""


@dataclass(frozen=True)
class SymmetricTails:
    """Student's distribution. `df` broadcasts against the statistics; where infinite, they are z-scores."""

    statistic: Floats
    df: Floats

    def pvalues(self, rows: Ints, genes: Ints) -> Floats:
        """Exact p-values of the listed pairs."""
        df = np.broadcast_to(self.df, self.statistic.shape)[rows, genes]
        return np.asarray(2 * special.stdtr(df, -np.abs(self.statistic[rows, genes], dtype=np.float64)))

    def largest_z(self) -> Floats:
        """Return the statistics' sizes. They bound the normal scores, since Student's tails are heavier than normal."""
        return np.abs(self.statistic)

    def above_half(self) -> Bools:
        """Whether each p-value is above ½. Critical values settle nearly every pair."""
        size = np.abs(self.statistic)
        above: Bools = size < -special.stdtrit(self.df.min(axis=1, keepdims=True), 0.25)
        if self.df.shape[1] > 1:
            rows, genes = np.nonzero(above & (size >= _QUARTILE))
            above[rows, genes] = self.pvalues(rows, genes) > 0.5
        return above

    def weights(self) -> None:
        """Return `None`, since all pairs weigh the same."""


@dataclass(frozen=True, kw_only=True)
class SkewTails:
    """The permutation distribution of a group's sum of non-negative values, as a standardised gamma.

    Its skewness is that of drawing the group from cells of which a `share` is non-zero, and equal. That is the
    least that two moments allow, so the `measured` skewness of the cells counts where it gives the larger p-value.
    """

    statistic: Floats
    share: Floats  # mean² / (variance + mean²) of the group and its controls together
    n: Floats  # these two are columns
    n_control: Floats
    # For listed pairs, how many cells of the group and of its controls are non-zero
    nonzero_cells: Callable[[Ints, Ints], tuple[Floats, Floats]] | None = None
    measured: Floats | None = None  # the cells' measured skewness; broadcasts against the statistics
    inflation: Floats | None = None  # the factor on the variance from noise between guides, taken to be symmetric
    df: Floats | None = None  # the degrees of freedom of that noise; broadcasts against the statistics

    @cached_property
    def _rare_share(self) -> Floats:
        """The share of non-zero cells, capped at ½, where the skewness that follows from it is zero."""
        return np.clip(self.share, 1e-12, 0.5)

    @cached_property
    def _skewness_factor(self) -> Floats:
        """The factor that turns the cells' skewness into that of each row's statistic, without noise between guides."""
        total = self.n + self.n_control
        factor = (total - 2 * self.n) / np.maximum(total - 2, 1) * np.sqrt((total - 1) / (self.n * self.n_control))
        return np.asarray(factor.astype(self.share.dtype))

    def _of_pairs(self, values: Floats | float) -> Floats:
        """Return values for every pair, in the one layout and precision that the kernels are compiled for."""
        if np.shape(values) != self.statistic.shape:
            values = np.broadcast_to(values, self.statistic.shape)
        return np.require(values, self.statistic.dtype, ["C", "W"])

    def _for_kernels(self) -> tuple[Floats, Floats, Floats, Floats]:
        """Return the first four arguments of the kernels in `_skew_bounds.py`."""
        inflation = self._of_pairs(1.0 if self.inflation is None else self.inflation)
        of_design = self._skewness_factor[:, 0].astype(self.statistic.dtype)
        return self._of_pairs(self.statistic), self._of_pairs(self._rare_share), of_design, inflation

    def pvalues(self, rows: Ints, genes: Ints) -> Floats:
        """Return the p-values of the listed pairs: twice the tail on the side of the effect.

        The tail is at least the chance that the lower group is all zeros. Far in the upper tail, `_binomial_tail` may
        lower it.
        """
        z = self.statistic[rows, genes].astype(np.float64)
        if self.df is not None:
            df = np.broadcast_to(self.df, self.statistic.shape)[rows, genes]
            z = np.copysign(special.ndtri(np.maximum(special.stdtr(df, -np.abs(z)), 1e-300)), z)
        side = np.where(z > 0, -1.0, 1.0)  # the upper tail is the lower one of the mirror image
        share, factor = self._rare_share[rows, genes], self._skewness_factor[rows, 0]
        if self.inflation is not None:
            factor = factor / ((inflation := self.inflation[rows, genes]) * np.sqrt(inflation))
        tail = gamma_lower_tail(side * z, side * ((1 - 2 * share) / np.sqrt(share * (1 - share)) * factor))
        if self.measured is not None:
            of_cells = np.broadcast_to(self.measured, self.statistic.shape)[rows, genes]
            tail = np.maximum(tail, gamma_lower_tail(side * z, side * of_cells * factor))
        share = share.astype(np.float64)
        n_zeros = np.where(z > 0, self.n_control[rows, 0], self.n[rows, 0])
        tail = np.maximum(tail, np.where(share < 0.5, 1 - share, 0.0) ** n_zeros)
        far = np.flatnonzero((z > 0) & (tail < 1e-3) & (share < 0.5))
        tail[far] = np.minimum(tail[far], np.maximum(self._binomial_tail(rows[far], genes[far]), special.ndtr(-z[far])))
        return np.where(z == 0, 1.0, np.minimum(2 * tail, 1))

    def _binomial_tail(self, rows: Ints, genes: Ints) -> Floats:
        """Return a hundred times the binomial chance that at least so many of the non-zero cells fall in the group.

        Far out, the gamma tail is much heavier than that of the permutations, and would hide a gene that is switched on
        from zero. So this second tail is used where it is smaller. The factor of 100 means that doing so adds only a
        hundredth to the false hits.
        """
        if self.nonzero_cells is None:
            return np.ones(len(rows))
        own, control = self.nonzero_cells(rows, genes)
        inflation = 1 if self.inflation is None else self.inflation[rows, genes]
        share = (self.n / (self.n + self.n_control))[rows, 0]
        return np.asarray(100 * special.betainc(np.maximum(own / inflation, 1e-9), control / inflation + 1, share))

    def largest_z(self) -> Floats:
        """Return a bound on each pair's normal score, from each side of the gamma distribution."""
        from scpconf.core._skew_bounds import largest_z

        out, fewest = np.empty(self.statistic.shape, self.statistic.dtype), np.minimum(self.n, self.n_control)[:, 0]
        largest_z(*self._for_kernels(), fewest.astype(out.dtype), out)
        return out

    def above_half(self) -> Bools:
        """Return whether each statistic lies between its quartiles, which are Wilson and Hilferty's approximations."""
        from scpconf.core._skew_bounds import above_half

        quartile = self._of_pairs(_QUARTILE if self.df is None else _quartile_of_t(self.df))
        least_rates = (np.log(4) / np.hstack([self.n, self.n_control])).astype(quartile.dtype)
        above_half(*self._for_kernels(), quartile, least_rates, out := np.empty(quartile.shape, dtype=bool))
        return out

    def weights(self) -> Floats:
        """Return each pair's weight in the control of the FDR, which grows with its expected non-zero cells.

        Genes with few expected counts weigh little, so that they cost the others little, and can still be found.
        """
        return weight_of_counts(self.share * self.n.astype(self.share.dtype))


def weight_of_counts(expected: Floats) -> Floats:
    """Return the weights, of at most 1, of tests that are `expected` to have so many non-zero cells."""
    return np.asarray(np.clip(expected / _FULL_WEIGHT, _LEAST_WEIGHT, 1) ** 2)


def _quartile_of_t(df: Floats) -> Floats:
    """Return the upper quartile of Student's distribution, by Cornish and Fisher's series.

    It is within 0.003 from 2 degrees of freedom on, and far faster than the exact quantile.
    """
    return np.asarray(_QUARTILE + (0.24533 + 0.07952 / df) / df)


def nonzero_share(mean: Floats, variance: Floats) -> Floats:
    """The share of non-zero cells that has this mean and variance if all the non-zero values are equal."""
    square = mean * mean
    return np.asarray(square / np.maximum(variance + square, 1e-30))


def gamma_lower_tail(z: Floats, skewness: Floats) -> Floats:
    """P(Z ≤ z) for a gamma variable of mean 0, variance 1 and this skewness, which may be zero or negative."""
    tail: Floats = special.ndtr(z)
    for side, function in ((skewness > 1e-3, special.gammainc), (skewness < -1e-3, special.gammaincc)):
        shape = 4 / skewness[side] ** 2
        tail[side] = function(shape, np.maximum(shape * (1 + z[side] * skewness[side] / 2), 0))
    return tail


def _critical_z(level: Floats, like: Floats) -> Floats:
    """Return the normal score of a two-sided level in the type of `like`, lowered so that rounding drops no pair."""
    return np.asarray((-special.ndtri(np.minimum(level, 1) / 2) * (1 - 1e-4)).astype(like.dtype))


def _listed(flags: Bools) -> tuple[Ints, Ints]:
    """Return the rows and the genes of the pairs that are marked."""
    rows, genes = np.divmod(np.flatnonzero(flags), flags.shape[1])  # several times faster than `np.nonzero`
    return rows, genes


def qvalues(tails: Tails, up_to: float = 1.0) -> tuple[Ints, Ints, Floats]:
    """The rows, genes and q-values of the pairs whose q is at most `up_to`, by Benjamini–Hochberg within each row.

    With weights, this is the procedure of Genovese, Roeder and Wasserman, on each p-value over its weight.
    """
    statistic, weights = tails.statistic, tails.weights()
    if weights is None:
        total = n_tested(statistic).astype(np.float64)
    else:
        total = np.maximum(np.sum(weights, axis=1, keepdims=True, where=~np.isnan(statistic), dtype=np.float64), 1e-30)
    candidates = ~np.isnan(statistic)
    if up_to < 1:
        # No weight is above 1, so no discovery has p > up_to × candidates / total. Each round leaves fewer.
        largest_z = tails.largest_z()
        for _ in range(2):
            candidates &= largest_z >= _critical_z(up_to * count_true(candidates) / total, largest_z)
    rows, genes = _listed(candidates)
    if up_to < 1:  # rule out more of the listed pairs, now with each pair's own weight
        least_q = 2 * special.ndtr(-(1 + 1e-4) * largest_z[rows, genes].astype(np.float64)) * total[rows, 0]
        least_q /= 1 if weights is None else weights[rows, genes]
        for _ in range(_ROUNDS):
            kept = least_q <= up_to * np.bincount(rows)[rows]
            rows, genes, least_q = rows[kept], genes[kept], least_q[kept]
    p = tails.pvalues(rows, genes)
    if weights is not None:
        p /= weights[rows, genes]
    order = np.lexsort((p, rows))
    rows, genes, p = rows[order], genes[order], p[order]
    starts = np.searchsorted(rows, np.arange(len(statistic) + 1))
    q = np.minimum(p * total[rows, 0] / (np.arange(1, len(p) + 1) - starts[rows]), 1)
    for row in np.unique(rows[q <= up_to]):
        backwards = q[starts[row] : starts[row + 1]][::-1]
        np.minimum.accumulate(backwards, out=backwards)
    kept = q <= up_to
    return rows[kept], genes[kept], q[kept]


def qvalues_of_list(pvalues: Floats, weights: Floats, total_weight: float | None = None) -> Floats:
    """Return the q-values of one list of tests, by the weighted Benjamini–Hochberg procedure.

    If the list lacks tests that cannot pass, `total_weight` is that of all tests.
    """
    weighted = pvalues * (total_weight or weights.sum()) / weights
    order = np.argsort(weighted)
    q = np.empty(len(order))
    q[order] = np.minimum.accumulate((weighted[order] / np.arange(1, len(order) + 1))[::-1])[::-1]
    return np.minimum(q, 1)


def passes_bonferroni(tails: Tails, level: float, among: Bools) -> Bools:
    """Mark the pairs, of those in `among`, whose p-value is at most `level` over their row's number of tests."""
    rows, genes = _listed(among)
    passes = np.zeros(among.shape, dtype=bool)
    passes[rows, genes] = tails.pvalues(rows, genes) <= level / n_tested(tails.statistic)[rows, 0]
    return passes
