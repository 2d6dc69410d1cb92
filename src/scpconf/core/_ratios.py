"""Ratios of mean counts, with intervals that also hold where there are few counts or none.

A cell's normalised count of mean μ is taken to have the variance `poisson` × μ + `dispersion` × μ². On the scale
asinh √(μ × dispersion ÷ poisson) that variance is the same at every mean (Anscombe, 1948). Intervals are made there.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from scpconf.core._types import Floats

_DISPERSIONS = (1e-4, 2.0)  # a rare gene's own estimate is wild, and is kept within these
_POISSON_QUANTILE = 0.1  # the least noisy genes vary by counting alone
# Counts added for the lower and the upper bound, which then are close to the mid-p bounds of a Poisson count
_ADDED_BELOW, _ADDED_ABOVE = 0.25, 0.5
_MANY_COUNTS = 50  # from this expected count on, `mean_log` uses a series instead of summing over the counts


def counting_noise(mean: Floats, variance: Floats) -> float:
    """Estimate what one count is worth after normalising, from each gene's mean and variance among control cells."""
    known = (mean > 0) & (variance > 0) & np.isfinite(mean + variance)
    return float(np.quantile(variance[known] / mean[known], _POISSON_QUANTILE)) if known.any() else 1.0


def mean_log(mean: Floats, one_count: float) -> Floats:
    """The mean log1p of normalised counts that vary by counting alone."""
    expected, counts = (mean / one_count)[:, None], np.arange(2 * _MANY_COUNTS)
    chance = np.exp(special.xlogy(counts, expected) - expected - special.gammaln(counts + 1))
    of_many = np.log1p(mean) - one_count * mean / (1 + mean) ** 2 / 2
    return np.where(expected[:, 0] < _MANY_COUNTS, chance @ np.log1p(one_count * counts), of_many)


@dataclass(frozen=True, kw_only=True)
class Means:
    """The mean counts of a list of pairs and of their controls, with the variances among cells."""

    own: Floats
    own_variance: Floats
    n: Floats
    control: Floats
    control_variance: Floats
    n_control: Floats
    one_count: Floats  # see `counting_noise`
    depth: Floats | float = 1.0  # the depth of the row's cells, relative to the cells that `one_count` is from
    control_depth: Floats | float = 1.0  # the relative depth of the controls in the row's batches
    inflation: Floats  # the factor by which guides and replicates raise the variances of the means
    pseudocount: float

    @cached_property
    def noise(self) -> tuple[Floats, Floats]:
        """The model's `poisson` and `dispersion`, chosen so that it gives the controls' variance at their mean."""
        mean = np.maximum(self.control, 1e-30)
        per_count = np.where(self.control_variance > 0, self.control_variance / mean, self.one_count)
        per_count = np.where(self.control > 0, per_count, self.one_count)
        dispersion = np.clip((per_count - self.one_count) / mean, *_DISPERSIONS)
        return np.maximum(per_count - dispersion * mean, np.minimum(per_count, self.one_count)), dispersion

    def stabilised(self, mean: Floats) -> Floats:
        """Transform a mean to the scale on which one cell has a variance of 1."""
        poisson, dispersion = self.noise
        return np.asarray(2 * np.arcsinh(np.sqrt(mean * dispersion / poisson)) / np.sqrt(dispersion))

    def _unstabilised(self, stabilised: Floats) -> Floats:
        """Transform a value on the stabilised scale back to a mean count."""
        poisson, dispersion = self.noise
        return np.asarray(np.sinh(np.maximum(stabilised, 0) * np.sqrt(dispersion) / 2) ** 2 * poisson / dispersion)

    def variance_at(self, mean: Floats) -> Floats:
        """Return the variance of one cell that is like a control cell, but has this mean."""
        return np.asarray(mean * (self.noise[0] + self.noise[1] * mean))

    def _noisier_by(self, mean: Floats, depth: Floats | float) -> Floats:
        """Return the factor by which a cell's variance at a relative `depth` differs from `variance_at(mean)`."""
        poisson, dispersion = self.noise
        return np.asarray((poisson / depth + dispersion * mean) / (poisson + dispersion * mean))

    @cached_property
    def errors(self) -> tuple[Floats, Floats]:
        """The standard errors of the two stabilised means. A row's own variance counts if clearly above the model's."""
        excess = self.own_variance / np.maximum(self.variance_at(self.own), 1e-30) / (1 + np.sqrt(2 / self.n))
        own = np.maximum(excess, self._noisier_by(self.own, self.depth))
        control = self._noisier_by(self.control, self.control_depth)
        return np.sqrt(own * self.inflation / self.n), np.sqrt(control * self.inflation / self.n_control)

    @cached_property
    def _one_more_count(self) -> tuple[Floats, Floats]:
        """What one further count would add to each of the two means."""
        return self.noise[0] / (self.depth * self.n), self.noise[0] / (self.control_depth * self.n_control)

    @cached_property
    def filled(self) -> tuple[Floats, Floats]:
        """The row's mean and the controls' mean, with a zero replaced so that it has a log.

        A side without any count gets `pseudocount` counts, but no more than the other side has.
        """
        larger = np.maximum(self.own, self.control)
        return (
            np.where(self.own > 0, self.own, np.minimum(self.pseudocount * self._one_more_count[0], larger)),
            np.where(self.control > 0, self.control, np.minimum(self.pseudocount * self._one_more_count[1], larger)),
        )

    def of_part(self, own: Floats, n: Floats, control: Floats, n_control: Floats) -> Means:
        """Return the means of some of each row's cells and of their controls, which vary as all those do."""
        excess = self.own_variance / np.maximum(self.variance_at(self.own), 1e-30) / (1 + np.sqrt(2 / self.n))
        return replace(
            self,
            own=np.where(np.isnan(self.own), np.nan, own),
            own_variance=excess * self.variance_at(own) * (1 + np.sqrt(2 / n)),
            n=n,
            control=control,
            control_variance=self.variance_at(control),
            n_control=n_control,
            inflation=np.ones(len(n)),
        )

    def log_variances(self) -> tuple[Floats, Floats]:
        """Return the variances of the natural logs of the two means, by the delta method."""
        own, control = (
            e**2 * self.variance_at(mean) / mean**2 for e, mean in zip(self.errors, self.filled, strict=True)
        )
        return own, control

    def log2_ratio(self) -> Floats:
        """Return the measured log2 ratio of the row's mean to the controls'."""
        return np.asarray(np.log2(self.filled[0] / self.filled[1]))

    def z(self) -> Floats:
        """The difference of the stabilised means, in standard errors."""
        return np.asarray((self.stabilised(self.own) - self.stabilised(self.control)) / np.hypot(*self.errors))

    def log2_ratio_at(self, z: Floats) -> Floats:
        """Return the log2 ratio at which the row's mean lies `z` standard errors from the controls'.

        The mean is kept at half a count or more, which is as little as the cells can show, or at half the controls'
        mean if that is less.
        """
        control = self.filled[1]
        mean = self._unstabilised(self.stabilised(control) + z * np.hypot(*self.errors))
        return np.asarray(np.log2(np.maximum(mean, np.minimum(self._one_more_count[0], control) / 2) / control))

    def bounds(self, z: float) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds of the log2 ratio, `z` standard errors to each side.

        They are combined from the bounds of the two means (Zou and Donner, 2008).
        """
        own_down, own_up = self._reach(self.own, self.filled[0], self._one_more_count[0], z * self.errors[0])
        control_down, control_up = self._reach(
            self.control, self.filled[1], self._one_more_count[1], z * self.errors[1]
        )
        return self.log2_ratio() - np.hypot(own_down, control_up), self.log2_ratio() + np.hypot(own_up, control_down)

    def _reach(self, mean: Floats, filled: Floats, count: Floats, half_width: Floats) -> tuple[Floats, Floats]:
        """Return how far a mean may be below and above, in log2. One count adds `count`; with none it may be 0."""
        low = np.where(mean > 0, self._unstabilised(self.stabilised(mean + _ADDED_BELOW * count) - half_width), 0)
        high = self._unstabilised(self.stabilised(mean + _ADDED_ABOVE * count) + half_width)
        return np.maximum(np.log2(filled / low), 0), np.maximum(np.log2(high / filled), 0)
