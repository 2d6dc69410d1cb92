"""Whether a model knows anything about a perturbation that the mean effect does not."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from scpconf._calibration import roles
from scpconf._predictions import recalibration
from scpconf._result.result import Result
from scpconf.core._types import Bools, Floats, Ints

LEVEL = 0.05
_FEWEST_ROWS, _MOST_ROWS = 5, 1000  # of a context. The permutations need a matrix of all pairs of them
_PERMUTATIONS = 1999


class Skill(NamedTuple):
    """How a model's recalibrated predictions compare with the mean effect. All is NaN with too few perturbations."""

    pvalue: float
    squared_error: float  # over that of the mean effect
    slope: float  # of the recalibration; the mean over contexts

    @property
    def adds_to_mean(self) -> bool:
        """Whether the test passes."""
        return self.pvalue <= LEVEL


def skill(result: Result, predicted: Floats, among: Bools, genes: Ints, seed: int) -> Skill:
    """Test rows × genes of predictions on the rows `among`, of which one for each target counts.

    The p-value is the larger of two. A permutation test asks whether the predictions fit their own perturbations better
    than others', which is exact but passes for a gain too small to use. A paired t-test asks whether the errors fall.
    """
    rng, counts = np.random.default_rng(seed), roles.one_per_target(result, among, seed)
    counts &= np.isfinite(predicted[:, genes]).any(axis=1)
    errors, slopes, agreement = [np.empty((2, 0))], [], np.zeros(1 + _PERMUTATIONS)
    for context in range(result.n_contexts):
        rows = rng.permutation(np.flatnonzero(counts & (result.row_context == context)))[:_MOST_ROWS]
        if len(rows) < _FEWEST_ROWS:
            continue
        y, x = result["effect"][np.ix_(rows, genes)], predicted[np.ix_(rows, genes)]
        each, line = np.arange(len(rows)), recalibration.fit(y, x)
        fits = (recalibration.cross_fitted(y, own, each) for own in (x, 0 * x))
        errors.append(np.array([np.nansum(np.square(y - own, dtype=np.float64), axis=1) for own in fits]))
        slopes.append(line.slope.item())
        cosines = _directions(x - line.predicted_mean) @ _directions(y - line.measured_mean).T
        orders = np.vstack([each, rng.permuted(np.tile(each, (_PERMUTATIONS, 1)), axis=1)])
        agreement += cosines[each, orders].sum(axis=1)
    of_model, of_mean = (both := np.hstack(errors))[:, (both > 0).all(axis=0)]
    if len(of_model) < _FEWEST_ROWS:
        return Skill(np.nan, np.nan, np.nan)
    gain = np.log(of_mean / of_model)  # logs, so that no few strong perturbations decide
    t = gain.mean() / max(gain.std(ddof=1) / np.sqrt(len(gain)), 1e-12)
    pvalue = max(np.mean(agreement >= agreement[0]), special.stdtr(len(gain) - 1, -t))
    return Skill(float(pvalue), float(of_model.sum() / of_mean.sum()), float(np.mean(slopes)))


def _directions(values: Floats) -> Floats:
    """Return each row over its length, with 0 for a missing value."""
    values = np.nan_to_num(values)
    return np.asarray(values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-30))
