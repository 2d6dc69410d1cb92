"""Take a model's offset for each gene, and its wrong scale, out of its predictions.

    recalibrated = the mean measured effect + slope × (prediction − the mean prediction)

The slope is one number for all genes of a context, by least squares, and is not negative. A model that knows nothing
so becomes the mean effect.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from scpconf._tally.members import as_members
from scpconf.core._threads import slices
from scpconf.core._types import Floats, Ints

_CONSTANT = 1e-10  # of the predictions' sum of squares. A spread below it is rounding, as of a model that is the mean


@dataclass(frozen=True)
class Line:
    """A fitted recalibration. The arrays are genes, or fits × genes with a column of slopes."""

    measured_mean: Floats
    predicted_mean: Floats
    slope: Floats

    def __call__(self, predicted: Floats) -> Floats:
        """Return the recalibrated predictions."""
        return np.asarray(self.measured_mean + self.slope * (predicted - self.predicted_mean))


class _Sums(NamedTuple):
    """For each gene, sums over the perturbations that have both a prediction x and a measured effect y."""

    n: Floats
    x: Floats
    y: Floats
    xx: Floats
    xy: Floats

    @classmethod
    def of_each(cls, measured: Floats, predicted: Floats) -> _Sums:
        """Return the terms of each perturbation by itself."""
        is_known = np.isfinite(measured + predicted)
        x, y = (np.where(is_known, own, 0).astype(np.float64) for own in (predicted, measured))
        return cls(is_known.astype(np.float64), x, y, x * x, x * y)

    def line(self) -> Line:
        """Return the fit to these sums. A gene without any perturbation has NaN."""
        with np.errstate(all="ignore"):
            x, y = self.x / self.n, self.y / self.n
            spread, together = (
                np.nansum(own, axis=-1, keepdims=True) for own in (self.xx - self.x * x, self.xy - self.x * y)
            )
            varies = spread > _CONSTANT * self.xx.sum(axis=-1, keepdims=True)
            return Line(y, x, np.where(varies, np.maximum(together / spread, 0), 0))


def _totals(measured: Floats, predicted: Floats) -> Floats:
    """Return the five sums × genes over all perturbations, taking a few at a time."""
    totals = np.zeros((len(_Sums._fields), measured.shape[1]))
    for rows in slices(*measured.shape):
        totals += np.sum(_Sums.of_each(measured[rows], predicted[rows]), axis=1)
    return totals


def fit(measured: Floats, predicted: Floats) -> Line:
    """Fit the recalibration on perturbations × genes."""
    return _Sums(*_totals(measured, predicted)).line()


def cross_fitted(measured: Floats, predicted: Floats, group: Ints) -> Floats:
    """Return each perturbation's prediction, recalibrated by a fit on those of all other groups.

    `group` numbers them from 0 without gaps. Guides against one target belong in one group.
    """
    totals, found = _totals(measured, predicted), np.empty(predicted.shape, np.float32)
    for groups in slices(group.max(initial=-1) + 1, measured.shape[1]):
        rows = np.flatnonzero((group >= groups.start) & (group < groups.stop))
        own = group[rows] - groups.start
        members, terms = as_members(own, groups.stop - groups.start).T, _Sums.of_each(measured[rows], predicted[rows])
        line = _Sums(*(total - members @ term for total, term in zip(totals, terms, strict=True))).line()
        found[rows] = Line(line.measured_mean[own], line.predicted_mean[own], line.slope[own])(predicted[rows])
    return np.where(np.isfinite(found), found, np.nan)
