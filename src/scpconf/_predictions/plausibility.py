"""Predictions that cannot be what they claim: the measurements themselves, or other cells than the screen's."""

from __future__ import annotations

import numpy as np

from scpconf._io.names import factorize
from scpconf._io.screen import Screen
from scpconf._model.evidence import Evidence
from scpconf._result.result import Result
from scpconf._util import messages
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats, Ints

CELL_TYPE_COLUMNS = ("cell_type", "celltype", "cell_line", "cell_name", "context")
_OF_THE_NOISE = 0.15  # no model's squared errors are this small a share of the variance that the cells give an effect
# Up to this share of the principal components is put down to adjustments. Independent noise keeps about half of its
# variance outside them.
_SHARE_OF_DIRECTIONS = 1 / 6
# Measurements in another base of logs have a slope within these limits. They rule out the mean of the other rows,
# which follows each row's noise with a negative slope.
_SLOPES = 0.2, 5.0
_EQUAL = 0.01  # of the effects' absolute sum. Predictions whose errors add up to less are copies, but for rounding
_ROUNDS = 4  # of fitting the slope and those directions in turn
_FEWEST_GENES = 10  # for one row to be a copy. A few could match by chance
_MOST_ROWS, _MOST_GENES = 200, 1000  # that are looked at, roughly


def are_the_measurements(result: Result, rows: Ints, predicted: Floats) -> bool:
    """Whether predictions equal the effects of one of these rows, or follow those of all, noise and all.

    `predicted` has a line for every row. The screen's own cells, taken for predictions, lack its adjustments, and may
    be on another scale. Adjustments shift the effects along a few directions, and beyond those such predictions come
    far closer to the effects than their noise allows.
    """
    rows = rows[:: max(len(rows) // _MOST_ROWS, 1)]
    measured, predicted = result["effect"][rows], predicted[rows]
    known = np.isfinite(measured) & np.isfinite(predicted)
    known &= known.sum(axis=0) >= 3
    if np.count_nonzero(known.any(axis=0)) < 3:
        return False

    def centred(values: Floats) -> Floats:
        return np.where(known, values - np.where(known, values, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1), 0)

    y, x = centred(measured), centred(predicted)
    errors, sizes = (np.abs(own).sum(axis=1, where=known) for own in (measured - predicted, measured))
    is_copy = (errors < _EQUAL * sizes) & (known.sum(axis=1) >= _FEWEST_GENES)
    if is_copy.any() or np.abs(y - x).sum() < _EQUAL * np.abs(y).sum():
        return True
    if not result.has_variances or result.asked.effect != "difference":
        return False
    samples = Evidence(result).samples(rows)
    noise = np.where(known, np.nan_to_num(samples.variance / samples.n), 0)
    lines, genes = np.flatnonzero(noise.any(axis=1)), np.flatnonzero((noise > 0).mean(axis=0) > known.mean(axis=0) / 2)
    if min(len(lines), len(genes)) < 3:
        return False
    y, x, noise = (own[np.ix_(lines, genes[:: max(len(genes) // _MOST_GENES, 1)])] for own in (y, x, noise))
    of_genes = noise.mean(axis=0)
    of_rows = (noise / of_genes).mean(axis=1, keepdims=True).clip(1e-12)
    y, x = (own / np.sqrt(of_genes * of_rows) for own in (y, x))
    return _left_beyond_few_directions(y, x) < _OF_THE_NOISE


def _left_beyond_few_directions(y: Floats, x: Floats) -> float:
    """Return the typical row's mean square of y − slope × x, once its largest principal components are taken out.

    The slope and the components are fitted in turn, from the products of all pairs of rows.
    """
    yy, xy, xx, slope = y @ y.T, x @ y.T, x @ x.T, 1.0
    for _ in range(_ROUNDS):
        sizes, directions = np.linalg.eigh(yy - slope * (xy + xy.T) + slope**2 * xx)
        rest = slice(len(y) - int(min(y.shape) * _SHARE_OF_DIRECTIONS))
        sizes, directions = sizes[rest], directions[:, rest]
        slope = np.sum(directions * (xy @ directions)) / max(np.sum(directions * (xx @ directions)), 1e-30)
        slope = np.clip(slope, *_SLOPES)
    return float(np.median(directions**2 @ sizes) / y.shape[1])


def cell_types(screen: Screen) -> dict[str, set[str]]:
    """The values of each usual column of cell types."""
    return {
        name: set(factorize(screen.obs(name, name))[1])
        for name in screen.columns
        if str(name).lower() in CELL_TYPE_COLUMNS
    }


def of_the_screens_types(predicted: Screen, of_screen: dict[str, set[str]]) -> Bools:
    """The predicted cells to use for a screen without contexts. Several types that it does not have are refused."""
    keep = np.ones(predicted.adata.n_obs, dtype=bool)
    for name, types in cell_types(predicted).items():
        shared = types & of_screen.get(name, set())
        if len(types) <= 1 or shared == types:
            continue
        if not shared:
            raise ValueError(
                f"The predictions are for several kinds of cell in `.obs[{name!r}]`: {listing(sorted(types))}. "
                "Keep those of the screen, or analyse it with `context_key=`; to average them, drop that column."
            )
        messages.log_warning(f"left out predictions for {listing(sorted(types - shared))}, which the screen lacks")
        codes, names = factorize(predicted.obs(name, name))
        keep &= np.array([*(one in shared for one in names), False])[codes]
    return keep
