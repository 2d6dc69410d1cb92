"""Effects that borrow strength across genes and perturbations, in units of their standard errors.

A row is split into its scores along a few axes and a remainder for each gene. The axes are the other rows' programmes
and the factors of the noise. Each part is shrunk under a mixture that is fitted to parts like it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from scpconf.core import _mixtures, _sign_errors
from scpconf.core._mixtures import GRID, Posterior
from scpconf.core._programmes import CellNoise, find_programmes, without_shared_control
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Bools, Floats, Ints

# A remainder's stratum says how much the rest of its row moves, how much its gene moves in other rows (both as a mean
# z² above 1), and how much the programmes move it (as a z).
_ROW_EDGES = (0.05, 0.15, 0.4, 1.0, 2.5, 6.0)
_GENE_EDGES = (0.1, 0.4, 1.2)
_PROGRAMME_EDGES = (0.5, 1.0, 2.0, 4.0)
_PER_ROW_LEVEL = (len(_GENE_EDGES) + 1) * (len(_PROGRAMME_EDGES) + 1)
_N_ROW_LEVELS = len(_ROW_EDGES) + 2  # the last is that of a perturbation's own targets
_LARGEST_SQUARE = 25  # a single large effect does not make its row or gene an active one
# For its sign, it also matters how clearly the other rows tie the gene to those programmes (as a z).
_EXPECTED_EDGES, _TIED_EDGES = (0.25, 0.6, 1.2, 2.5), (1.5, 2.5, 3.5, 5.0)
_SIGN_STRATA = (len(_EXPECTED_EDGES) + 2, len(_TIED_EDGES) + 1, _N_ROW_LEVELS * (len(_GENE_EDGES) + 1))
_BORROWED_PAIRS = 20  # what a stratum's mixture takes from that of its whole level
_ROUNDS = 2
# Large effects are each a case of their own, which the fitted mixtures make too little of. So the least width of an
# interval that holds on average grows with the estimate (or the raw z beyond 2), and from this z on is the plain one.
_FULL_WIDTH_FROM = 1.25
_WIDEST_FLOOR = 1.15  # times the plain interval
_REAL_BY_PROGRAMMES = 1.0  # standard errors that the programmes give a pair, from which it has an effect by those alone
_QUIET_QUARTILE = 0.3186  # of |z|


@dataclass(frozen=True, kw_only=True)
class Shrunk:
    """Rows × genes, in standard errors."""

    estimate: Floats
    lower: Floats
    upper: Floats
    sign_error: Floats
    n_programmes: int


@dataclass(frozen=True, kw_only=True)
class _Fold:
    """Some rows, and axes that were found without them."""

    rows: Ints
    axes: Floats  # genes × axes, orthonormal where the noise is white; the programmes come first
    n_programmes: int
    loadings: Floats  # axes × genes, with the noise as it is
    spread: Floats  # of the noise along each axis
    loading_variance: Floats  # of each programme's loadings, by the noise of the rows that it was found in
    free_share: Floats  # of each gene's noise, off the axes


def shrink(
    z: Floats, is_target: Bools, control_share: Floats, noise: CellNoise, alpha: float, is_real: Bools | None
) -> Shrunk:
    """Shrink finite z-scores, rows × genes, which are used up. See `without_shared_control` for `control_share`.

    The intervals are the posterior's. The pairs in `is_real` get their size given that they have an effect. Without
    that array, the intervals are widened to hold on average, and the signs' errors are the model's alone.
    """
    z /= noise.own_spread
    state = _State(z, is_target, control_share, noise)
    for _ in range(_ROUNDS):
        state.shrink_scores()
        state.centre_remainders()
        weights = state.fit_remainders()
        state.shrink_remainders(_mixtures.kept_share(weights))
    state.shrink_scores()
    return state.intervals(Posterior.of(weights, alpha), alpha, is_real)


def shrink_list(z: Floats, is_real: Bools, alpha: float) -> Shrunk:
    """Shrink a list of finite z-scores under one mixture that is fitted to them alone. `is_real` is as for `shrink`."""
    size, position, side = np.abs(z), _mixtures.grid_position(z), np.where(z < 0, -1, 1)
    weights = _mixtures.fit_weights(np.bincount(position, minlength=len(GRID))[None], np.array(0.2))
    posterior = Posterior.of(weights, alpha)
    small, if_large = posterior.small[position], posterior.kept_if_large[position]
    estimate, reach = (
        size * np.where(is_real, if_large, posterior.kept[position]),
        -special.ndtri(alpha / 2) * if_large**0.5,
    )
    near = side * (estimate - np.where(is_real, reach, posterior.inwards[position]))
    far = side * (estimate + np.where(is_real, reach, posterior.outwards[position]))
    return Shrunk(
        estimate=side * estimate,
        lower=np.minimum(near, far),
        upper=np.maximum(near, far),
        sign_error=small / 2 + (1 - small) * special.ndtr(-size * if_large**0.5),
        n_programmes=0,
    )


def _folds(z: Floats, is_target: Bools, control_share: Floats, noise: CellNoise) -> Iterator[_Fold]:
    n_folds = min(len(z), max(3, 1500 // len(z)))
    fold_of = np.random.default_rng(0).permutation(len(z)) % n_folds
    for fold in range(n_folds):
        rows = np.flatnonzero(fold_of != fold)
        others = np.empty((len(rows), z.shape[1]), dtype=np.float32)
        for block in slices(*others.shape):
            others[block] = noise.stretched(np.where(is_target[rows[block]], 0, z[rows[block]]), -1)
        programmes = find_programmes(without_shared_control(others, control_share[rows]), noise)
        axes = np.linalg.qr(np.hstack([programmes, noise.axes]))[0]
        yield _Fold(
            rows=np.flatnonzero(fold_of == fold),
            axes=axes,
            n_programmes=programmes.shape[1],
            loadings=noise.stretched(axes.T, 1),
            spread=np.sqrt(noise.variance_along(axes)),
            loading_variance=1 / np.square(others @ axes[:, : programmes.shape[1]]).sum(axis=0),
            free_share=np.maximum(1 - (axes**2).sum(axis=1), 0.01),
        )


def _level(values: Floats, edges: tuple[float, ...]) -> Ints:
    return np.asarray(sum((values > edge).view(np.int8) for edge in edges))


class _State:
    """The two parts of every row, each fitted in turn to what the other leaves."""

    def __init__(self, z: Floats, is_target: Bools, control_share: Floats, noise: CellNoise) -> None:
        self.z, self.is_target, self.control_share, self.noise = z, is_target, control_share, noise
        self.folds = list(_folds(z, is_target, control_share, noise))
        self.blocks = [(f, f.rows[b]) for f in self.folds for b in slices(len(f.rows), z.shape[1])]
        self.remainder = np.where(is_target, z, 0)  # shrunk
        self.remainder_z = np.zeros_like(z)  # before shrinking, over its own noise
        self.centre = np.zeros_like(z)  # what each remainder is shrunk towards
        self.table_position = np.zeros(z.shape, dtype=np.int32)
        self.row_variance = np.zeros((len(z), 1))  # of the true remainders
        # Rows × axes. The programmes of all folds are lined up from the left, and their noise factors from the right.
        self.n_axes = max(fold.n_programmes for fold in self.folds) + noise.axes.shape[1]
        self.scores, self.score_variance = np.zeros((2, len(z), self.n_axes), dtype=np.float32)

    def _columns(self, fold: _Fold) -> Ints:
        return np.append(np.arange(fold.n_programmes), np.arange(self.n_axes - self.noise.axes.shape[1], self.n_axes))

    def shrink_scores(self) -> None:
        """Project what the remainders leave on the axes."""
        raw, spread = np.zeros(self.scores.shape), np.ones(self.scores.shape)

        def project(block: tuple[_Fold, Ints]) -> None:
            fold, rows = block
            left = self.noise.stretched(self.z[rows] - self.remainder[rows], -1)
            scores, places = left @ fold.axes, np.ix_(rows, self._columns(fold))
            raw[places], spread[places] = scores, fold.spread
            off_axes = (left - scores @ fold.axes.T) / fold.free_share
            self.remainder_z[rows] = z = (self.remainder[rows] + off_axes) * np.sqrt(fold.free_share)
            squares = np.where(self.is_target[rows], 1, z * z)
            self.row_variance[rows] = np.maximum(squares.mean(axis=1, keepdims=True) - 1.2, 0)

        map_threads(project, self.blocks)
        mean, variance = _mixtures.shrink_scores(raw / spread, self.row_variance)
        self.scores[:], self.score_variance[:] = mean * spread, variance * spread**2
        if self.noise.spare_cells is None:
            # Without cells, as much of a programme as even the quietest rows show may be correlated noise.
            doubt = np.array([_quiet_spread(column[column != 0]) ** 2 - 1 for column in raw.T])
            self.score_variance += np.minimum(self.scores**2, doubt)

    def _along_axes(self, fold: _Fold, rows: Ints) -> Floats:
        return np.asarray(self.scores[np.ix_(rows, self._columns(fold))] @ fold.loadings)

    def centre_remainders(self) -> None:
        """Noisy axes spread a programme over too many genes. Give back to those that it moves most, by regression."""

        def products(block: tuple[_Fold, Ints]) -> Floats:
            fold, rows = block
            shared = np.where(self.is_target[rows], 0, self._along_axes(fold, rows))
            level, x = _level(np.abs(shared), _PROGRAMME_EDGES).ravel(), shared * np.sqrt(fold.free_share)
            terms = x * np.clip(self.remainder_z[rows], -4, 4), x * x
            return np.array([np.bincount(level, term.ravel(), len(_PROGRAMME_EDGES) + 1) for term in terms])

        with_z, with_itself = np.sum(map_threads(products, self.blocks), axis=0)
        slopes = np.clip(with_z / (with_itself + 100), -1, 1).astype(np.float32)

        def centre(block: tuple[_Fold, Ints]) -> None:
            fold, rows = block
            shared = self._along_axes(fold, rows)
            self.centre[rows] = slopes[_level(np.abs(shared), _PROGRAMME_EDGES)] * shared
            self.remainder_z[rows] -= self.centre[rows] * np.sqrt(fold.free_share)

        map_threads(centre, self.blocks)

    def fit_remainders(self) -> Floats:
        """Give each pair a stratum that its own noise has no say in, and return the strata's mixtures."""
        n_rows, n_genes = self.z.shape
        excess = without_shared_control(np.where(self.is_target, 1, self.remainder_z), self.control_share)
        np.minimum(np.square(excess, out=excess), _LARGEST_SQUARE, out=excess)
        excess -= 1
        of_gene = excess.sum(axis=0)

        def count(block: tuple[_Fold, Ints]) -> Ints:
            fold, rows = block
            z, is_target = self.remainder_z[rows], self.is_target[rows]
            own = np.where(is_target, 0, np.minimum(z * z, _LARGEST_SQUARE) - 1)
            row_level = _level((own.sum(axis=1, keepdims=True) - own) / max(n_genes - 1, 1), _ROW_EDGES)
            row_level[is_target] = _N_ROW_LEVELS - 1
            gene_level = _level((of_gene - excess[rows]) / max(n_rows - 1, 1), _GENE_EDGES)
            programme_level = _level(np.abs(self._along_axes(fold, rows)), _PROGRAMME_EDGES)
            stratum = row_level.astype(np.int32) * _PER_ROW_LEVEL + gene_level * (len(_PROGRAMME_EDGES) + 1)
            self.table_position[rows] = position = (stratum + programme_level) * len(GRID) + _mixtures.grid_position(z)
            is_known = self.z[rows] != 0
            return np.bincount(position[is_known], minlength=_N_ROW_LEVELS * _PER_ROW_LEVEL * len(GRID)).astype("i4")

        counts = np.sum(map_threads(count, self.blocks), axis=0).reshape(_N_ROW_LEVELS, _PER_ROW_LEVEL, len(GRID))
        of_level = _mixtures.fit_weights(counts.sum(axis=1), np.array(0.2))
        borrowed = _BORROWED_PAIRS * np.repeat(of_level, _PER_ROW_LEVEL, axis=0)
        return _mixtures.fit_weights(counts.reshape(-1, len(GRID)), borrowed)

    def shrink_remainders(self, kept: Floats) -> None:
        """Look up each remainder's posterior mean."""

        def look_up(block: tuple[_Fold, Ints]) -> None:
            fold, rows = block
            own = kept[self.table_position[rows]] * self.remainder_z[rows] / np.sqrt(fold.free_share)
            self.remainder[rows] = self.centre[rows] + own

        map_threads(look_up, self.blocks)

    def intervals(self, posterior: Posterior, alpha: float, is_real: Bools | None) -> Shrunk:
        """Add the two parts, and their uncertainties in quadrature. The arrays of the state are used up."""
        critical, own_spread = np.float32(-special.ndtri(alpha / 2)), self.noise.own_spread
        estimate, lower, upper, sign_error = self.z, self.remainder, self.remainder_z, self.centre
        on_average = is_real is None

        def write(block: tuple[_Fold, Ints]) -> None:
            fold, rows = block
            position, unit = self.table_position[rows], 1 / np.sqrt(fold.free_share)
            shared, remainder = (
                self._along_axes(fold, rows) + self.centre[rows],
                self.remainder[rows] - self.centre[rows],
            )
            total, is_up = shared + remainder, remainder > 0
            size = np.maximum(np.abs(total), np.abs(self.z[rows]) * own_spread - 2)
            least = critical * np.minimum(size / _FULL_WIDTH_FROM, _WIDEST_FLOOR / own_spread) * on_average
            shared_variance = self.score_variance[np.ix_(rows, self._columns(fold))] @ fold.loadings**2
            inwards, outwards = (
                np.maximum(np.sqrt((table[position] * unit) ** 2 + critical**2 * shared_variance), least)
                for table in (posterior.inwards, posterior.outwards)
            )
            small, kept = posterior.small[position], posterior.kept_if_large[position]
            if_large = shared + remainder * (kept / posterior.kept[position])
            against = -np.sign(total)
            if_small = special.ndtr(against * shared / np.sqrt(shared_variance + _mixtures.SPREADS[1].item() ** 2))
            wrong = special.ndtr(against * if_large / np.sqrt(shared_variance + kept * unit**2))
            if is_real is not None:
                self._place_for_sign(fold, rows, shared_variance, total)
                # Where the programmes explain a hit, its remainder need not be large for it to be real.
                real = np.nonzero(is_real[rows] & (np.abs(shared) < _REAL_BY_PROGRAMMES))
                total[real] = if_large[real]
                inwards[real] = outwards[real] = critical * np.sqrt(
                    shared_variance[real] + kept[real] * unit[real[1]] ** 2
                )
            sign_error[rows] = small * if_small + (1 - small) * wrong
            estimate[rows] = total * own_spread
            lower[rows] = (total - np.where(is_up, inwards, outwards)) * own_spread
            upper[rows] = (total + np.where(is_up, outwards, inwards)) * own_spread

        map_threads(write, self.blocks)
        if not on_average:
            self._allow_for_leaks(sign_error)
        n_programmes = int(np.median([fold.n_programmes for fold in self.folds]))
        return Shrunk(estimate=estimate, lower=lower, upper=upper, sign_error=sign_error, n_programmes=n_programmes)

    def _place_for_sign(self, fold: _Fold, rows: Ints, shared_variance: Floats, estimate: Floats) -> None:
        """Replace the table's positions by those for the signs: negative where the estimate is the unexpected way."""
        scores, unit = self.scores[rows, : fold.n_programmes], 1 / np.sqrt(fold.free_share)
        own = self._along_axes(fold, rows) + self.remainder_z[rows] * unit
        expected = scores @ fold.loadings[: fold.n_programmes]
        of_own_noise = (fold.axes[:, : fold.n_programmes] ** 2).sum(axis=1) * self.remainder_z[rows] * unit
        expected -= of_own_noise * (np.abs(expected) > _EXPECTED_EDGES[0])
        tied = np.abs(expected) / np.sqrt(scores**2 @ fold.loading_variance + 1e-9)[:, None]
        level = np.where(self.is_target[rows], _SIGN_STRATA[0] - 1, _level(np.abs(expected), _EXPECTED_EDGES))
        stratum = level.astype(np.int32) * _SIGN_STRATA[1] + _level(tied, _TIED_EDGES) * ~self.is_target[rows]
        of_row_and_gene = self.table_position[rows] // (len(GRID) * (len(_PROGRAMME_EDGES) + 1))
        stratum = stratum * _SIGN_STRATA[2] + of_row_and_gene
        side = np.where((expected < 0) & ~self.is_target[rows], np.float32(-1), np.float32(1))
        z = side * own / np.sqrt(unit**2 + shared_variance)
        position = np.where(self.z[rows] == 0, 0, 1 + stratum * len(_sign_errors.GRID) + _sign_errors.grid_position(z))
        self.table_position[rows] = np.where(side * estimate < 0, -position, position)

    def _allow_for_leaks(self, sign_error: Floats) -> None:
        """The model takes the programmes as known, but their errors leak onto genes that do not move."""
        blocks, counts = (
            slices(len(self.z), self.z.shape[1], 2**20),
            np.zeros(1 + np.prod(_SIGN_STRATA) * len(_sign_errors.GRID)),
        )
        for rows in blocks:
            counts += np.bincount(np.abs(self.table_position[rows]).ravel(), minlength=len(counts))
        negative = np.append(np.float32(0.5), _sign_errors.chance_of_negative(counts[1:].reshape(*_SIGN_STRATA, -1)))

        def look_up(rows: slice) -> None:
            chance = negative[np.abs(position := self.table_position[rows])]
            sign_error[rows] = np.maximum(sign_error[rows], np.where(position < 0, 1 - chance, chance)).clip(max=0.5)

        map_threads(look_up, blocks)


def _quiet_spread(scores: Floats) -> float:
    return max(float(np.quantile(np.abs(scores), 0.25)) / _QUIET_QUARTILE, 1.0) if len(scores) else 1.0
