"""What fold changes need beside the mean counts: their variances, and what one count is worth."""

from __future__ import annotations

import numpy as np

from scpconf._result.result import Result
from scpconf.core._ratios import counting_noise, mean_log
from scpconf.core._types import Floats, Ints, Rows

_EXPECTED_COUNTS = np.geomspace(1e-12, 1e8, 1000)  # in a cell, at which the mean log is tabulated


def has_means(result: Result) -> bool:
    """Whether a result's fold changes come from mean counts and their variances."""
    asked = result.asked
    return (
        asked.fold_change == "counts" and asked.effect != "lfc" and result.facts.non_negative and result.has_variances
    )


def control_counts(result: Result) -> tuple[Floats, Floats]:
    """Return contexts × genes of the mean and the variance of the control cells' normalised counts."""
    if "linear_mean" in result.pairs:
        return result.per_gene["linear_control_mean"], result.per_gene["linear_control_variance"]
    variance = result.per_gene.get("control_variance")
    if variance is None:  # against the rest, all rows have nearly the same
        variance = result["control_variance"][np.unique(result.row_context, return_index=True)[1]]
    return counts_from_logs(result, result.per_gene["control_mean"], variance)


def control_mean_log(result: Result, rows: Ints, genes: Ints) -> Floats:
    """Return the mean log expression of the controls of a list of pairs."""
    mean: Floats = result.per_gene["control_mean"][result.row_context[rows], genes]
    if result.facts.against != "rest":
        return mean
    n, n_control = result.numbers_of_cells(rows)  # the stored mean is that of all cells
    return np.asarray(np.maximum(mean - result["effect"][rows, genes] * n / (n + n_control), 0))


def counts_from_logs(result: Result, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Estimate the mean and variance of counts from those of their logs, where the counts were not summed.

    A group is taken to be zeros and one other value. The variance is by the delta method.
    """
    if result.facts.unit_used == "linear":
        return mean, variance
    unit = result.facts.to_natural_log
    mean, variance = np.maximum(mean * unit, 1e-30), variance * unit**2
    level = np.minimum(mean + variance / mean, 50)  # of the cells that are not zero
    counts = np.where(mean <= 1e-30, 0, mean / level * np.expm1(level))
    return counts, variance * (counts / np.expm1(-mean)) ** 2


def one_count(result: Result) -> Floats:
    """Return, for each row, what one count is worth after normalising in the control cells of its context.

    It is estimated from all genes, and so is stored with the effects. Layouts before 4 lack it.
    """
    if "one_count" in result.rows:
        return np.asarray(result.rows["one_count"], dtype=np.float64)
    with np.errstate(all="ignore"):
        return np.array(list(map(counting_noise, *control_counts(result))))[result.row_context]


class FoldChangeScale:
    """Turns fold changes of a context's genes into changes of the analysed values, and back.

    A fold change moves the mean log of a sparse gene far less than that of a common one.
    """

    def __init__(self, result: Result, context: int, means: Floats) -> None:
        """`means` are those of the controls' analysed values."""
        self.means, self._facts, self._log_counts = means, result.facts, None
        if has_means(result) and result.facts.from_counts:
            self._log_counts = np.log(np.maximum(control_counts(result)[0][context], 1e-30))
            self._one_count = one = one_count(result)[result.by_context()[context]][0]
            self._curve = np.log(one * _EXPECTED_COUNTS), np.log(mean_log(one * _EXPECTED_COUNTS, one))

    def effect(self, genes: Rows, log2_fold_change: Floats | float) -> Floats:
        """Return the change in the analysed values that a fold change of some genes makes."""
        mean, unit, log_fold = self.means[genes], self._facts.to_natural_log, np.log(2) * log2_fold_change
        if self._log_counts is not None and np.ndim(log_fold) == 0:  # so few values need no table
            before, after = (
                mean_log(np.exp(self._log_counts[genes] + shift), self._one_count) for shift in (0, log_fold)
            )
            return np.where(mean > 0, mean * (after / before - 1), np.nan)
        if self._log_counts is not None:
            before, after = (np.interp(self._log_counts[genes] + shift, *self._curve) for shift in (0, log_fold))
            return np.asarray(mean * np.expm1(after - before))
        if self._facts.unit_used == "linear":
            return np.asarray(mean * np.expm1(log_fold))
        return np.asarray(np.log1p(np.expm1(mean * unit) * np.exp(log_fold)) / unit - mean)

    def log2_fold_change(self, genes: Rows, effect: Floats) -> Floats:
        """Return the fold changes that make these effects. This is the inverse of `effect`."""
        mean, unit = self.means[genes], self._facts.to_natural_log
        if self._log_counts is not None:
            after = np.interp(before := self._log_counts[genes], *self._curve) + np.log1p(effect / mean)
            return np.asarray((np.interp(after, self._curve[1], self._curve[0], left=-np.inf) - before) / np.log(2))
        if self._facts.unit_used == "linear":
            return np.asarray(np.log2(1 + effect / mean))
        return np.asarray(np.log2(np.expm1((mean + effect) * unit) / np.expm1(mean * unit)))
