"""Tests of each pair against control, and the affected sets that they give."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from scpconf.core._effects import Floats, noise_scale


def pooled_error(
    variance: Floats, n: Floats, control_variance: Floats, n_control: Floats, control_df: Floats
) -> Floats:
    """Student's standard error of a difference. The sizes are columns, one entry per row of `variance`."""
    weight = noise_scale(n, n_control) ** 2 / (n - 1 + control_df)
    return np.sqrt(variance * ((n - 1) * weight) + control_variance * (control_df * weight))


def welch_error(
    variance: Floats, n: Floats, control_variance: Floats, n_control: Floats, control_df: Floats
) -> tuple[Floats, Floats]:
    """Welch's standard error of a difference, and its degrees of freedom."""
    own, control = variance / n, control_variance / n_control
    with np.errstate(invalid="ignore", divide="ignore"):
        df = (own + control) ** 2 / (own**2 / np.maximum(n - 1, 1) + control**2 / np.maximum(control_df, 1))
    return np.sqrt(own + control), np.where(np.isfinite(df), df, 1.0)


def standardise(effect: Floats, error: Floats) -> Floats:
    """Effect over its standard error. Two groups that are constant and equal give 0."""
    with np.errstate(invalid="ignore", divide="ignore"):
        statistic = effect / error
    statistic[effect == 0] = 0
    return statistic


def robust_z(values: Floats, reference: NDArray[np.bool_]) -> Floats:
    """Z-scores of each column by the median and the median absolute deviation of its `reference` rows."""
    centred = values - _median(values[reference])
    deviation = np.abs(centred[reference])
    spread = _median(deviation) / special.ndtri(0.75)
    # Where most rows tie, the median deviation is zero and the mean deviation stands in.
    mean = np.nansum(deviation, axis=0) / n_tested(deviation.T)[:, 0]
    return standardise(centred, np.where(spread > 0, spread, np.sqrt(np.pi / 2) * mean))


def _median(values: Floats) -> Floats:
    """Median of each column without its NaN. `np.nanmedian` warns of an empty one, which threads cannot silence."""
    ordered, n = np.sort(values.T, axis=1), n_tested(values.T)
    return np.take_along_axis(ordered, np.hstack([(n - 1) // 2, n // 2]), axis=1).mean(axis=1)


def pvalues(statistic: Floats, df: Any) -> Floats:
    """Two-sided p-values of t statistics; infinite degrees of freedom make them z statistics."""
    return 2 * special.stdtr(df, -np.abs(statistic, dtype=np.float64))


def at_most(statistic: Floats, df: Floats, level: Any) -> NDArray[np.bool_]:
    """Whether each p-value is at most `level`. `df` and `level` broadcast against rows × genes.

    Critical values settle nearly every pair, so that few p-values are computed.
    """
    size = np.abs(statistic)
    sure = size >= -special.stdtrit(df.min(axis=1, keepdims=True), level / 2)
    if df.shape[1] > 1:
        close = ~sure & (size >= -special.ndtri(level / 2))
        sure[close] = pvalues(size[close], df[close]) <= np.broadcast_to(level, size.shape)[close]
    return sure


def n_tested(statistic: Floats) -> NDArray[np.int64]:
    """Number of tests in each row, as a column; at least 1, to divide by."""
    return np.maximum(statistic.shape[1] - _count(np.isnan(statistic)), 1)


def _count(flags: NDArray[np.bool_]) -> NDArray[np.int64]:
    """True values in each row, as a column. Counting bits is several times faster than summing booleans."""
    return np.bitwise_count(np.packbits(flags, axis=1)).sum(axis=1, keepdims=True, dtype=np.int64)


def benjamini_hochberg(statistic: Floats, df: Floats, fdr: float) -> NDArray[np.bool_]:
    """Discoveries within each row. NaN marks a pair that was not tested, and does not count as a test."""
    size, tests = np.abs(statistic), n_tested(statistic)
    # Normal p-values are the smaller ones, and no discovery has p > fdr × candidates / tests. Two rounds of that
    # leave little more than the discoveries.
    candidates = tests
    for _ in range(2):
        keep = size >= (-special.ndtri(fdr * candidates / tests / 2) * (1 - 1e-6)).astype(size.dtype)
        candidates = _count(keep)
    rows, columns = np.divmod(np.flatnonzero(keep), keep.shape[1])
    p = pvalues(size[rows, columns], np.broadcast_to(df, size.shape)[rows, columns])
    ordered, place = p[np.lexsort((p, rows))], np.arange(1, len(p) + 1) - np.searchsorted(rows, rows)
    passing, cut = ordered <= fdr * place / tests[rows, 0], np.full(len(keep), -1.0)
    np.maximum.at(cut, rows[passing], ordered[passing])
    keep[rows, columns] = p <= cut[rows]
    return keep


def top_fraction(effect: Floats, fraction: float) -> NDArray[np.bool_]:
    """The given share of each row's genes with the largest absolute effect. Ties stay together; 0 is never large."""
    size = np.nan_to_num(np.abs(effect), nan=0.0)
    wanted = np.maximum(np.floor(fraction * n_tested(effect) + 0.5).astype(np.int64), 1)
    cut = np.take_along_axis(np.sort(size, axis=1), size.shape[1] - wanted, axis=1)
    return (size >= cut) & (size > 0)
