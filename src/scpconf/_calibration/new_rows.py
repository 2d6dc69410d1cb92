"""How wide the interval of an unmeasured perturbation is, in the screen itself or in a planned experiment."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from scpconf._calibration import contamination, intervals
from scpconf._calibration.methods import IntervalOptions
from scpconf._calibration.recalibrate import NOVELTY
from scpconf._calibration.scores import SCORES, Subjects, adaptive
from scpconf._model import noise
from scpconf._result.promises import Promise, weakest
from scpconf._result.result import Output, Result
from scpconf.core._new_rows import simultaneous_thresholds
from scpconf.core._types import Bools, Floats, Ints


def with_score(result: Result, score: str) -> Result:
    """The same roles and predictions, prepared for another score."""
    options, fit = replace(result.options(IntervalOptions), score=score), SCORES[score].fit
    output = Output(notes={**result.params[options.step], "score": score})
    return result.plus(options, output if fit is None else output | fit(result, _calibrating_pairs(result)))


def _calibrating_pairs(result: Result) -> Bools:
    return contamination.has_score(result) & result.has_role("calibration")[:, None]


def usual_sizes(result: Result, context: Ints) -> pd.DataFrame:
    """For each of some contexts, the median numbers of cells and guides of its rows."""
    sizes = result.rows.filter(["n_cells", "n_control", "guide_concentration"])
    return sizes.groupby(result.row_context).median().reindex(context)


def for_a_joint_band(result: Result, *, knows_cells: bool) -> Subjects:
    """The measured rows, as they calibrate a band for all genes at once.

    Too few cells make a row miss on many genes together. So where those of the new rows are not known, the measured
    rows are scaled as if theirs were not either.
    """
    measured = Subjects.measured(result)
    usual = {name: sizes.to_numpy() for name, sizes in usual_sizes(result, result.row_context).items()}
    return measured if knows_cells else replace(measured, rows=result.rows.filter([NOVELTY]).assign(**usual))


def half_widths(
    result: Result, options: IntervalOptions, subjects: Subjects, genes: Ints, joint: Subjects | None
) -> Floats:
    """Subjects × genes, against the screen's own controls. With `joint`, they hold for all genes at once."""
    if options.is_pooled and SCORES[options.score].fit is None:  # a fitted scale has a term for the real effects
        # Real effects do not shrink as cells are added, so the interval for all pairs must not either.
        n_cells = np.fmin(subjects.column("n_cells")[:, 0], _measured_cells(result, subjects)[1])
        subjects = replace(subjects, rows=subjects.rows.assign(n_cells=n_cells))
    if joint is not None:
        thresholds = np.array([_joint_thresholds(result, options, joint, k, genes) for k in range(result.n_contexts)])
    else:
        thresholds = intervals.thresholds_for_new_rows(result, options)[:, genes]
    widths: Floats = thresholds[subjects.context] * SCORES[options.score].scale(result, subjects)(slice(None), genes)
    for context in np.unique(subjects.context):
        rows = np.flatnonzero(subjects.context == context)
        if (floor := intervals.least_half_width(result, options, subjects, context, rows, genes)) is not None:
            widths[rows] = np.maximum(widths[rows], floor.T)
    return widths


def _scores(result: Result, options: IntervalOptions, measured: Subjects, context: int, genes: Ints) -> Floats:
    """The context's calibration rows that have a score on one of the genes × those genes."""
    rows = np.flatnonzero(intervals.calibrating_rows(result, for_new_rows=True) & (result.row_context == context))
    pairs, scale = np.ix_(rows, genes), SCORES[options.score].scale(result, measured)
    residuals = result["effect"][pairs] - (result["predicted"][pairs] if result.has_predictor else 0)
    scores = np.abs(residuals) / scale(rows, genes)
    scores[:, result.per_gene["status"][context, genes] != "ok"] = np.nan
    return np.asarray(scores[~np.isnan(scores).all(axis=1)])


def _joint_thresholds(
    result: Result, options: IntervalOptions, measured: Subjects, context: int, genes: Ints
) -> Floats:
    scores = _scores(result, options, measured, context, genes)
    thresholds = np.where(result.per_gene["status"][context, genes] == "ok", np.inf, np.nan)
    if (seen := ~np.isnan(scores).all(axis=0)).any():
        thresholds[seen] = simultaneous_thresholds(np.nan_to_num(scores[:, seen], copy=False), options.alpha)
    return thresholds


def reach_of_new_controls(
    result: Result, subjects: Subjects, genes: Ints, n_control: float, alpha: float, *, simultaneous: bool
) -> Floats:
    """Subjects × genes: the half-width that a follow-up's own controls add, in quadrature.

    Their mean has an error of its own. A model may also have learnt that of the screen's controls, which cancels in the
    screen's residuals and nowhere else.
    """
    per_cell = 1 / n_control + result.has_predictor / subjects.column("n_control")
    between_guides = (1 + result.has_predictor) * noise.guide_variance_of_controls(result)[subjects.context][:, genes]
    of_cells = adaptive.gene_variances(result, _calibrating_pairs(result))["cell_variance"][subjects.context][:, genes]
    level = alpha / len(genes) if simultaneous else alpha  # Bonferroni
    return np.asarray(-special.ndtri(level / 2) * np.sqrt(of_cells * (per_cell + between_guides)))


def promises(
    result: Result, options: IntervalOptions, subjects: Subjects, genes: Ints, joint: Subjects | None
) -> list[Promise]:
    """For each subject, if it is measured in this screen, against the same controls.

    The scores of unaffected pairs are taken to be alike at any number of cells. Those of real effects grow with the
    cells, so for all pairs the theorem holds on average over those numbers, and not at one of them.
    """
    promise, is_exact = intervals.promise(result, options), np.ones(len(subjects.rows), dtype=bool)
    if joint is not None:
        for context in np.unique(subjects.context):
            is_missing = np.isnan(_scores(result, options, joint, context, genes))  # gaps make a maximum too small
            is_exact[subjects.context == context] = (is_missing.any(axis=0) == is_missing.all(axis=0)).all()
    elif options.is_pooled and SCORES[options.score].uses_cell_counts:
        fewest, most = _measured_cells(result, subjects)
        is_exact = ~(fewest < most)
    return [promise if exact else weakest(promise, "estimate") for exact in is_exact]


def _measured_cells(result: Result, subjects: Subjects) -> Floats:
    """The fewest and the most cells of a calibration row, in each subject's context."""
    calibrates = result.has_role("calibration")
    measured = result.rows["n_cells"][calibrates].groupby(result.row_context[calibrates])
    return np.asarray(measured.agg(["min", "max"]).reindex(subjects.context).to_numpy(np.float64).T)
