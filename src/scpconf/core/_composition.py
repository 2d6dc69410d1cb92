"""The factor by which all of a group's genes seem to move, because some genes have taken more or less of its reads."""

from __future__ import annotations

import numpy as np

from scpconf.core._types import Floats, Ints

_FULL_WEIGHT = 1.0  # the precision at which a gene's weight stops growing, so that no few genes decide
_FEWEST_GENES, _MOST_GENES = 3, 1000  # that a factor is read from
_STEPS, _REACH = 3, 1.5  # from the median to the genes near it, and how near those are in their standard errors
_MANY_UNMOVED = 0.35  # if this share of the genes keeps to the controls' level, there is no factor
_CLEARLY_MOVED = 2.5  # standard errors. Chance puts one gene in a hundred beyond, as many on either side
_SHRINKAGE_Z = 3.0  # standard errors that a factor loses to chance; one within them is taken to be 1


def most_precise(precision: Floats) -> Ints:
    """Return the positions of the genes that a factor should be read from."""
    return np.argpartition(-precision, min(_MOST_GENES, len(precision)) - 1)[:_MOST_GENES]


def composition(ratio: Floats, precision: Floats, scale: Floats) -> tuple[Floats, Floats]:
    """Return each group's log factor, shrunk towards zero, and the z-score that it had before.

    The factor starts as the weighted median over the genes of `ratio`, groups × genes of mean counts over the
    controls', as in DESeq2 (Love, Huber and Anders, 2014). A large programme drags a median along, so it then steps
    towards the genes that lie near it. `precision` is each gene's mean² ÷ variance among control cells, and `scale`
    each group's standard error in standard deviations of cells.
    """
    # Single precision is far finer than a factor's error, and several times faster.
    ratio, precision, scale = (values.astype(np.float32) for values in (ratio, precision, scale))
    is_usable, per_error = np.isfinite(ratio) & (ratio >= 0), np.sqrt(precision) / scale[:, None]
    weight = np.where(is_usable, np.minimum(precision, _FULL_WEIGHT), 0)
    # A mean of few counts is skewed, and its median lies lower by a sixth (Poisson) to a third (gamma) of its variance.
    ratio = np.where(is_usable, ratio, 1) + 0.25 / np.maximum(per_error**2, 1)
    factor = _weighted_median(ratio, weight)
    for _ in range(_STEPS):
        near = weight * per_error * np.exp(-np.minimum(((ratio - factor) * per_error / _REACH) ** 2 / 2, 50)) + 1e-30
        factor = (near * ratio).sum(axis=1, keepdims=True) / near.sum(axis=1, keepdims=True)

    # Where many genes have not moved, the others have, however many they are. The sum is the slope of the likelihood
    # of a mixture of genes at 1 and at the factor, at that share of the former.
    odds = np.exp(np.clip((factor - 1) * (factor + 1 - 2 * ratio) * per_error**2 / 2, -30, 30))
    all_move = (weight * (odds - 1) / (_MANY_UNMOVED * odds + 1 - _MANY_UNMOVED)).sum(axis=1) <= 0
    error = np.sqrt(np.pi / 2 * (weight**2).sum(axis=1)) / (weight * per_error).sum(axis=1)
    z = np.where(all_move & (np.count_nonzero(weight, axis=1) >= _FEWEST_GENES), np.log(factor[:, 0]) / error, 0)
    return np.where(np.abs(z) > _SHRINKAGE_Z, z * error * (1 - (_SHRINKAGE_Z / z) ** 2), 0), z


def mean_of_unmoved(ratio: Floats, precision: Floats, scale: Floats) -> Floats:
    """Return a column with each group's mean ratio over the genes that have not clearly moved.

    The arguments are those of `composition`. This mean finds a factor of a few percent, which that median cannot tell
    from the skew of counts. It starts from 1, so a large factor must have been taken out.
    """
    weight = np.where(ratio >= 0, np.minimum(precision, _FULL_WEIGHT), 0) * np.isfinite(ratio)
    ratio, factor = np.where(weight > 0, ratio, 1), np.ones((len(ratio), 1))
    for _ in range(_STEPS):
        z = 2 * (np.sqrt(ratio / factor) - 1) * np.sqrt(precision) / scale[:, None]  # roots of counts are not skewed
        kept = weight * (np.abs(z) < _CLEARLY_MOVED)
        factor = ((kept * ratio).sum(axis=1, keepdims=True) + 1e-9) / (kept.sum(axis=1, keepdims=True) + 1e-9)
    return factor


def _weighted_median(values: Floats, weight: Floats) -> Floats:
    """Return a column with the lowest value of each row that has half of the row's weight at or below it."""
    order = np.argsort(values, axis=1)
    below = np.cumsum(np.take_along_axis(weight, order, axis=1), axis=1)
    middle = np.take_along_axis(order, (below >= below[:, -1:] / 2).argmax(axis=1, keepdims=True), axis=1)
    return np.take_along_axis(values, middle, axis=1)
