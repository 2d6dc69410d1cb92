"""Thresholds and intervals, from a result whose roles, predictions and selection are in place."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from scpconf._calibration import borrowing, contamination, roles
from scpconf._calibration.methods import METHODS, IntervalOptions, Weighting
from scpconf._calibration.reference import UNKNOWN
from scpconf._calibration.scores import SCORES, Subjects
from scpconf._calibration.selection import excluded
from scpconf._inference.testing import used_test
from scpconf._io.matrix import Stored
from scpconf._model import noise
from scpconf._result.derived import is_huge, mirrored
from scpconf._result.promises import Promise, weakest
from scpconf._result.result import Output, Result
from scpconf.core._contaminants import NONE, Contaminants
from scpconf.core._moments import noise_scale
from scpconf.core._ranks import exact, guaranteed_coverage
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Array, Bools, Floats, Ints, Rows


def promise(result: Result, options: IntervalOptions) -> Promise:
    """What stands behind coverage of 1 − α for the pairs in `options.holds_for`."""
    if result.params[IntervalOptions.step].get("predictions_saw_the_data"):
        return "none"
    method = METHODS["pooled" if options.is_pooled else options.method]
    of_fit: Promise = (
        "estimate" if options.recalibrate else "theorem"
    )  # the calibration rows were fitted on one another
    return weakest(method.promise(result, options), SCORES[options.score].promise(result), of_fit)


def calibrate(result: Result, options: IntervalOptions, weighting: Weighting | None = None) -> Output:
    """The intervals, and what they promise."""
    mirrors_upper = is_huge(result.shape_in_all) and not result.has_predictor
    names = ["upper", "pvalue"] if mirrors_upper else ["lower", "upper", "pvalue"]
    if weighting is not None:
        names.append("effective_size")
    out: dict[str, Array] = {name: np.empty(result.shape[::-1], dtype=np.float32) for name in names}
    if options.fallback:
        out["fallback"] = np.empty(result.shape[::-1], dtype=bool)
    tables = [calibration.write_intervals(out, weighting) for calibration in _calibrations(result, options)]
    pairs: dict[str, Stored] = {name: array.T for name, array in out.items()}
    return Output(
        pairs=pairs | {"lower": mirrored(pairs["upper"])} if mirrors_upper else pairs,
        per_gene={name: np.array([table[name] for table in tables]) for name in tables[0]},
        notes={
            "alpha": float(exact(options.alpha)),
            "promise": promise(result, options),
            "holds_for": options.holds_for,
        },
    )


def thresholds_for_new_rows(result: Result, options: IntervalOptions) -> Floats:
    """Contexts × genes: the score that bounds the interval of a perturbation outside the screen."""
    calibrations = _calibrations(result, options, for_new_rows=True)
    return np.array([calibration.thresholds_for_new_rows() for calibration in calibrations])


def calibrating_rows(result: Result, *, for_new_rows: bool) -> Bools:
    """The calibration rows. Guides of one target are no independent evidence about another, so then one of them."""
    calibrates = result.has_role("calibration")
    tests_new_targets = (result.has_role("test") & (result.rows["targets"] != "").to_numpy()).any()
    if for_new_rows or tests_new_targets:
        return roles.one_per_target(result, calibrates, result.params[IntervalOptions.step]["rng"])
    return calibrates


def calibrating_control_guides(result: Result, options: IntervalOptions) -> list[Ints]:
    """For each context, its control guides that calibrate: they are harmless, and nothing predicts them."""
    are_used = METHODS[options.method].uses_control_guides and options.holds_for == "unaffected"
    are_used &= result.has_guide_noise and not result.has_predictor
    context = Subjects.control_guides(result).context
    return [np.flatnonzero((context == k) & are_used) for k in range(result.n_contexts)]


def least_half_width(
    result: Result, options: IntervalOptions, subjects: Subjects, context: int, rows: Rows, genes: Rows
) -> Floats | None:
    """Genes × rows, for subjects of one context; `None` where no band has a floor.

    A band has one where the other perturbations are a poor guide to its noise. Widening keeps whatever it promised.
    """
    is_null_band = subjects.predicted is None and SCORES[options.score].uses_cell_counts
    if not is_null_band or not result.has_variances or result.asked.effect != "difference":
        return None
    mean, variance = result.per_gene["control_mean"][context, genes], noise.cell_variance(result, context)[genes]
    n_cells = subjects.column("n_cells")[rows].T
    floor = used_test(result).band_floor(np.where(result.is_amount[genes], 0, mean), variance, n_cells, options.alpha)
    if unexplained := result.params["tests"].get("unexplained_noise", [0.0] * (context + 1))[context]:
        # Selection takes the larger harmless scores for effects, and so hides this noise from the calibration.
        sampling = noise_scale(n_cells, subjects.column("n_control")[rows].T) ** 2
        spread = np.sqrt(
            variance[:, None] * (sampling + unexplained**2 * subjects.column("guide_concentration")[rows].T)
        )
        normal = -special.ndtri(options.alpha / 2) * spread
        floor = normal if floor is None else np.maximum(floor, normal)
    return floor


def _calibrations(result: Result, options: IntervalOptions, *, for_new_rows: bool = False) -> list[_Calibration]:
    method, calibrates = METHODS[options.method], calibrating_rows(result, for_new_rows=for_new_rows)
    pool = contamination.has_score(result) & calibrates[:, None]
    selected = pool
    if options.holds_for != "any":
        selected = pool & (excluded(result) == (options.stratum == "affected"))
        if method.uses_labels:
            selected &= result["given_labels"] != UNKNOWN
    contexts = result.by_context()
    if method.uses_labels or options.stratum == "affected" or options.is_weighted:
        sources = [NONE] * len(contexts)
    else:
        sources = contamination.by_context(result, calibrates)
    return [
        _Calibration(result, options, context=k, rows=rows, pool=pool[rows], selected=selected[rows], source=source)
        for k, (rows, source) in enumerate(zip(contexts, sources, strict=True))
    ]


@dataclass(frozen=True)
class _Block:
    """Some genes × the rows of one context, laid out for the kernels."""

    effect: Floats
    predicted: Floats
    scale: Floats
    scores: Floats


class _Calibration:
    """The calibration of one context. A calibration row is left out of its own calibration."""

    def __init__(
        self,
        result: Result,
        options: IntervalOptions,
        *,
        context: int,
        rows: Rows,
        pool: Bools,
        selected: Bools,
        source: Contaminants,
    ) -> None:
        from scpconf.core._calibrate import Plan

        self.result, self.options, self.context, self.rows = result, options, context, rows
        self.pool = pool  # rows × genes: the pairs that could calibrate
        self.selected = selected  # those that do
        self.source = source
        self.varies: Bools = result.per_gene["status"][context] == "ok"
        self.subjects = Subjects.measured(result)
        self.scale = SCORES[options.score].scale(result, self.subjects)
        self.harmless_scores = self._scores_of_control_guides()  # genes × control guides
        # With test rows, the intervals are theirs alone: the others' selection has seen one another.
        self.gets_interval = result.has_role("test" if result.has_role("test").any() else "calibration")[rows]
        self.counts = source.count(selected)
        self.n_harmless = np.count_nonzero(~np.isnan(self.harmless_scores), axis=1)
        corrects = METHODS[options.method].corrects and options.holds_for == "unaffected"
        allowed_for = source if corrects else NONE
        self.plan = Plan.of(
            self.counts, allowed_for, options.alpha, options.correction, options.min_alpha, self.n_harmless
        )
        self.pooled_plan = Plan.of(NONE.count(pool), NONE, options.alpha) if options.fallback == "pooled" else None

    def _scores_of_control_guides(self) -> Floats:
        result, lines = self.result, calibrating_control_guides(self.result, self.options)[self.context]
        if not len(lines):
            return np.empty((len(self.varies), 0))
        scale = SCORES[self.options.score].scale(result, Subjects.control_guides(result))(lines, slice(None))
        return np.where(self.varies[:, None], np.abs(result["control_effect"][:, lines]) / scale.T, np.nan)

    def _gene_blocks(self) -> list[slice]:
        # At least 16 genes to a block: that many float32 values fill a cache line of the arrays that it is cut from.
        return slices(len(self.varies), min(len(self.gets_interval), 2**12))

    def _block(self, genes: Rows) -> _Block:
        result = self.result
        effect = np.array(result["effect"][:, genes][self.rows].T, dtype=np.float32, order="C")
        predicted, scale = np.zeros(effect.shape), np.empty(effect.shape)
        if result.has_predictor:
            predicted[:] = result["predicted"][:, genes][self.rows].T
        predicted[~self.varies[genes]] = np.nan
        scale[:] = self.scale(self.rows, genes).T
        return _Block(effect, predicted, scale, scores=np.abs(effect - predicted) / scale)

    def _rank(self, genes: slice, scores: Floats) -> tuple[Floats, Floats, Floats]:
        marks = 0 if self.source.marks is None else self.source.marks[:, genes]
        n_rows = scores.shape[1]
        if self.harmless_scores.size:
            scores = np.hstack([scores, self.harmless_scores[genes]])
        thresholds, pvalues, new_threshold = self.plan.apply(genes, scores, self.selected[:, genes], marks)
        return np.ascontiguousarray(thresholds[:, :n_rows]), np.ascontiguousarray(pvalues[:, :n_rows]), new_threshold

    def thresholds_for_new_rows(self) -> Floats:
        """Each gene's threshold for a row that is not in the screen."""
        parts = map_threads(lambda genes: self._rank(genes, self._block(genes).scores)[2], self._gene_blocks())
        return np.where(self.varies, np.concatenate(parts), np.nan)

    def write_intervals(self, out: dict[str, Array], weighting: Weighting | None) -> dict[str, Array]:
        """Fill in this context's part of `out`, which holds genes × all rows, and return the per-gene arrays."""
        new_threshold, mean_size = np.full((2, len(self.varies)), np.nan)

        def write(genes: slice) -> None:
            block = self._block(genes)
            if weighting is None:
                thresholds, pvalues, new_threshold[genes] = self._rank(genes, block.scores)
            else:
                thresholds, pvalues, sizes = weighting(self.context, genes, block.scores)
                has_interval = self.gets_interval & ~np.isnan(block.predicted)
                out["effective_size"][genes, self.rows] = np.where(has_interval, sizes, np.nan)
                mean_size[genes] = sizes[:, self.gets_interval].sum(axis=1) / max(int(self.gets_interval.sum()), 1)
            if self.pooled_plan is not None:
                pooled, pooled_pvalues, _ = self.pooled_plan.apply(genes, block.scores, self.pool[:, genes], 0)
                falls_back = np.isinf(thresholds) & np.isfinite(pooled) & self.gets_interval
                thresholds = np.where(falls_back, pooled, thresholds)
                pvalues = np.where(falls_back, pooled_pvalues, pvalues)
                out["fallback"][genes, self.rows] = falls_back
            elif "fallback" in out:
                out["fallback"][genes, self.rows] = False
            bounds = self._bounds(genes, block, thresholds, pvalues)
            for name in bounds.keys() & out.keys():
                out[name][genes, self.rows] = bounds[name]

        map_threads(write, self._gene_blocks())
        if self.options.fallback == "genes" and np.isinf(out["upper"][:, self.rows]).any():
            groups = borrowing.groups_of_like_genes(self.result, self.context, self.selected, self.options.alpha)
            map_threads(lambda genes: self._borrow(genes, out), groups)
        if weighting is None:
            return self._describe_sets(new_threshold)
        unknown = np.full(len(self.varies), np.nan)
        n_cal = np.where(self.varies, mean_size, 0)
        return {"n_cal": n_cal, "delta": unknown, "coverage_floor": unknown, "threshold": unknown}

    def _bounds(self, genes: Rows, block: _Block, thresholds: Floats, pvalues: Floats) -> dict[str, Floats]:
        from scpconf.core._calibrate import bounds_and_pvalues

        own = slice(None) if self.gets_interval.all() else np.flatnonzero(self.gets_interval)
        rows, scale, thresholds = self.result.positions(self.rows)[own], block.scale[:, own], thresholds[:, own]
        floor = least_half_width(self.result, self.options, self.subjects, self.context, rows, genes)
        if floor is not None:
            thresholds = np.maximum(thresholds, floor / scale)
        bounds = np.full((3, *block.effect.shape), np.nan, dtype=np.float32)
        bounds[:, :, own] = bounds_and_pvalues(
            block.effect[:, own],
            block.predicted[:, own],
            scale,
            block.scores[:, own],
            thresholds,
            pvalues[:, own],
            float(self.options.alpha),
        )
        return dict(zip(("lower", "upper", "pvalue"), bounds, strict=True))

    def _borrow(self, genes: Ints, out: dict[str, Array]) -> None:
        """Replace the infinite intervals of some genes by ones from the standardised scores of them all."""
        from scpconf.core._calibrate import Plan

        pairs = np.ix_(genes, self.result.positions(self.rows))
        infinite = np.isinf(out["upper"][genes][:, self.rows])
        if not infinite.any():
            return
        block = self._block(genes)
        if not SCORES[self.options.score].is_standardised:
            spread = borrowing.gene_spread(self.result, self.rows, genes)
            block = _Block(block.effect, block.predicted, block.scale * spread, block.scores / spread)
        selected = (self.selected[:, genes].T & ~np.isnan(block.scores)).reshape(-1, 1)
        plan = Plan.of(NONE.count(selected), NONE, self.options.alpha)
        thresholds, pvalues, _ = plan.apply(slice(0, 1), block.scores.reshape(1, -1), selected, 0)
        bounds = self._bounds(genes, block, thresholds.reshape(infinite.shape), pvalues.reshape(infinite.shape))
        falls_back = infinite & np.isfinite(bounds["upper"])
        out["fallback"][pairs] = falls_back
        for name in bounds.keys() & out.keys():
            out[name][pairs] = np.where(falls_back, bounds[name], out[name][pairs])

    def _describe_sets(self, new_threshold: Floats) -> dict[str, Array]:
        n, n_contaminated = self.counts.sum(axis=0) + self.n_harmless, self.source.among(self.counts)
        floor = guaranteed_coverage(self.plan.rank[:, 0], n, 0 if self.options.is_pooled else n_contaminated)
        meaningless = ~self.varies | (self.options.holds_for == "affected")
        return {
            "n_cal": n,
            "delta": np.where(meaningless, np.nan, contamination.fraction(n_contaminated, n)),
            "coverage_floor": np.where(meaningless, np.nan, floor),
            "threshold": np.where(self.varies, new_threshold, np.nan),
        }
