"""What null bands can cover of a group that shares less of the controls' error than the groups that calibrate them."""

from __future__ import annotations

import numpy as np
from scipy import special

from scpconf.core._types import Floats

_DRAWS = 4000  # which gives a coverage to about 0.002


def expected_coverage(calibrating: Floats, tested: Floats, alpha: float) -> Floats:
    """Return how often a band holds each tested group, if all errors are normal and all scores standardised.

    Each group is given as the share of its effect's variance that comes from the controls' mean, which all groups have
    in common. Large groups beside few controls err together, so their scores lie close, and their band is too narrow
    for a small group. It holds a group like themselves at its level. With too few groups for a band, the result is 1.
    """
    rank = int(np.ceil((len(calibrating) + 1) * (1 - alpha) - 1e-9))
    if rank > len(calibrating):
        return np.ones(len(tested))
    of_controls = special.ndtri((np.arange(_DRAWS)[:, None] + 0.5) / _DRAWS)
    own = np.random.default_rng(0).standard_normal((_DRAWS, len(calibrating)))
    scores = np.abs(np.sqrt(calibrating) * of_controls + np.sqrt(1 - calibrating) * own)
    reach = np.partition(scores, rank - 1, axis=1)[:, [rank - 1]]
    centre, spread = np.sqrt(tested) * of_controls, np.sqrt(1 - tested)
    return np.asarray((special.ndtr((reach - centre) / spread) - special.ndtr((-reach - centre) / spread)).mean(axis=0))
