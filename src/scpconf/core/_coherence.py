"""Confidence intervals that hold at every true size, and that agree with what is claimed of the sign."""

from __future__ import annotations

import numpy as np

from scpconf.core._types import Bools, Floats

_OFF_ZERO = 1e-3  # of an interval's far end: where its near end is put, if it must not reach zero
_NEAR_END = 0.25  # of a hit's estimate: the nearest that its posterior interval comes to zero


def off_zero(lower: Floats, upper: Floats, side: Floats) -> tuple[Floats, Floats]:
    """Intervals that hold zero are cut short of it, on the `side` -1 or 1. Where that is 0, they stay."""
    holds_zero = (lower <= 0) & (upper >= 0)
    reach = np.clip(np.where(side > 0, upper, -lower), 1e-6, 1)
    near, far = side * reach * _OFF_ZERO, side * reach
    is_raised, is_lowered = holds_zero & (side > 0), holds_zero & (side < 0)
    return (
        np.where(is_raised, near, np.where(is_lowered, np.minimum(lower, far), lower)),
        np.where(is_lowered, near, np.where(is_raised, np.maximum(upper, far), upper)),
    )


def at_every_size(
    posterior: tuple[Floats, Floats], one_sided: tuple[Floats, Floats], side: Floats, is_sure: Bools
) -> tuple[Floats, Floats]:
    """The hull of a posterior interval and of the two one-sided bounds that the pair's own cells give.

    Around a fixed guess, that is the interval of Pratt (1961), which holds whatever the true size. It leaves out zero
    exactly where the sign, `side`, is sure.
    """
    lower, upper = np.minimum(posterior[0], one_sided[0]), np.maximum(posterior[1], one_sided[1])
    lower, upper = np.where(is_sure, lower, np.minimum(lower, 0)), np.where(is_sure, upper, np.maximum(upper, 0))
    return off_zero(lower, upper, side * is_sure)


def as_a_change(
    estimate: Floats, interval: tuple[Floats, Floats], plain: tuple[Floats, Floats], side: Floats
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return shrunk estimates and their intervals such that no hit reads as no change. `side` is 0 for other pairs.

    A hit's estimate is no nearer to zero than its `plain` interval reaches, and its own interval keeps clear of zero.
    """
    near = np.where(side > 0, plain[0], plain[1])
    moved = np.where(side * near > np.maximum(side * estimate, 0), near, estimate) - estimate
    estimate, lower, upper = estimate + moved, interval[0] + moved, interval[1] + moved
    lower = np.where(side > 0, np.maximum(lower, _NEAR_END * estimate), lower)
    return estimate, (lower, np.where(side < 0, np.minimum(upper, _NEAR_END * estimate), upper))
