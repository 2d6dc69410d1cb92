"""The last step: each row's role, its predictions, and the intervals around them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration import contamination, intervals, recalibrate, roles
from scpconf._calibration.deltas import DEFAULT_DELTA, DELTAS, ContaminationOptions
from scpconf._calibration.methods import METHODS, IntervalOptions
from scpconf._calibration.scores import SCORES
from scpconf._predictions import additive, models
from scpconf._predictions.align import Predictions, align, take_lines
from scpconf._predictions.plausibility import are_the_measurements
from scpconf._result.promises import check_needs
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util import findings, messages
from scpconf._util.arguments import Delta, Split
from scpconf._util.checks import seed_of
from scpconf._util.messages import listing
from scpconf.core._bounds import required_calibration_size
from scpconf.core._types import Bools, Floats, Ints, Texts

FITTED_SPLIT = (0.4, 0.5, 0.1)
_ARE_MEASURED = (
    "equal the measured effects, noise and all, or are offset from them. Was the model's input taken for its output?"
)
_NAME_THE_OUTPUT = (
    "Name where that is with `obsm=` or `layer=` of `pp.align_predictions`, and what it trained on in `trained_on`."
)


def assign_roles(result: Result, options: IntervalOptions) -> Texts:
    """Which rows train, calibrate and are tested."""
    check_needs(f"method={options.method!r}", METHODS[options.method].needs, result)
    if (split := _split(options)) is not options.split:
        messages.log_info(f"a fitted predictor needs held-out perturbations: split={split}")
    role = roles.assign(result, split, options.trained_on, seed_of(options.rng))
    if additive.is_asked_for(options.predictions):
        role[~additive.is_combination(result)] = "train"
    return role


def _split(options: IntervalOptions) -> Split:
    has_no_training_rows = roles.is_leave_one_out(options.split) and options.trained_on is None
    return FITTED_SPLIT if has_no_training_rows and models.is_fitted_here(options.predictions) else options.split


def compute(run: Run, options: IntervalOptions) -> Output:
    """Calibrate."""
    prepared = prepare(run, options)
    run = replace(run, result=run.result.plus(options, prepared))
    options, weigh = run.result.options(IntervalOptions), METHODS[options.method].weighting
    output = intervals.calibrate(run.result, options, None if weigh is None else weigh(run, options))
    messages.log_info(
        f"{1 - options.alpha:.1%} intervals for {options.holds_for} pairs; promise: {output.notes['promise']}"
    )
    return prepared | output


def prepare(run: Run, options: IntervalOptions) -> Output:
    """All that the calibration reads of this step: roles, predictions, exclusions and the score's fit."""
    method, score, role = METHODS[options.method], SCORES[options.score], np.asarray(run.role)
    predicted = _predict(run, options, train=role == "train")
    asked = _split(options)
    split = "mapping" if isinstance(asked, Mapping | pd.Series) else asked
    notes = {"predictions": models.name_of(options.predictions), "rng": seed_of(options.rng)}
    notes["split"] = split if isinstance(split, str) else [float(fraction) for fraction in split]
    output = Output(rows={"role": role}, pairs=predicted, notes=notes)
    result = run.result.plus(options, output)
    check_needs(f"score={options.score!r}", score.needs, result)
    if options.recalibrate and not predicted:
        raise ValueError("recalibrate=True mends a model's predictions. Pass those in `predictions=`, or drop it.")
    if method.exclusions is not None:
        output |= Output(pairs={"excluded": method.exclusions(result)})
    if options.recalibrate:
        refuse_the_measurements(result, "The predictions")
        output |= recalibrate.of_measured(result)
        result = run.result.plus(options, output)
    elif _saw_the_data(result):
        output |= Output(notes={"predictions_saw_the_data": True})
    if score.fit is not None:
        output |= score.fit(result, contamination.has_score(result) & result.has_role("calibration")[:, None])
    if score.without_cell_counts is not None and result.rows["n_cells"].isna().all():
        messages.log_info(f"the rows have no cell counts: using score={score.without_cell_counts!r}")
        output |= Output(notes={"score": score.without_cell_counts})
    return output


def remark_on_call(result: Result, options: IntervalOptions, delta: Delta) -> None:
    """Say what a main call does not take over from the one before."""
    if dropped := result.options(IntervalOptions).describe(but=options.changed()):
        messages.log_info(f"back at their defaults, since this call does not repeat them: {dropped}")
    had_training_rows = result.has_predictor and "role" in result.rows and result.has_role("train").any()
    is_given = not (models.is_zero(options.predictions) or isinstance(options.predictions, str))
    if had_training_rows and is_given and options.trained_on is None and roles.is_leave_one_out(_split(options)):
        messages.log_warning("the last call had training perturbations, and this one has none. Repeat `trained_on`.")
    before = result.params.get(ContaminationOptions.step, {}).get("method")
    if isinstance(delta, str) and before in DELTAS and delta == DEFAULT_DELTA != before:
        messages.log_warning(
            f"the stored {before!r} δ̂ gives way to the default estimate. Pass delta={before!r} to use it."
        )


def check_alpha(alpha: float) -> None:
    """Warn of a level that looks like a confidence."""
    if alpha > 0.5:
        findings.doubt(
            "intervals",
            f"alpha={alpha:g} asks for intervals that hold only {1 - alpha:.0%} of the time.",
            fix=f"For {alpha:.0%} intervals, pass alpha={1 - alpha:.3g}.",
        )


def _are_the_measurements(result: Result) -> bool:
    calibrates = result.has_role("calibration")
    return result.has_predictor and any(
        are_the_measurements(result, np.flatnonzero(calibrates & (result.row_context == context)), result["predicted"])
        for context in range(result.n_contexts)
    )


def refuse_the_measurements(result: Result, whose: str) -> None:
    """Raise an error if the predictions in a result are its measured effects."""
    if _are_the_measurements(result):
        raise ValueError(f"{whose} {_ARE_MEASURED} {_NAME_THE_OUTPUT}")


def _saw_the_data(result: Result) -> bool:
    """Return whether the predictions in a result are its measured effects, and warn if so."""
    if saw_them := _are_the_measurements(result):
        problem = f"The predictions {_ARE_MEASURED} The intervals are then far too narrow, and promise nothing."
        findings.doubt("intervals", problem, fix=_NAME_THE_OUTPUT)
    return saw_them


def _predict(run: Run, options: IntervalOptions, *, train: Bools) -> dict[str, Floats]:
    """The pair arrays `predicted` and `scale`, as far as there are any."""
    result, predictions = run.result, options.predictions
    if models.is_zero(predictions):
        return {}
    if models.is_fitted_here(predictions):
        targets = result.rows["targets"].tolist()
        return {"predicted": models.predict(result, predictions, train, targets, result.row_context)}
    if additive.is_asked_for(predictions):
        table = additive.predict(run)
    elif isinstance(predictions, Predictions):
        table = predictions
    else:
        table = align(result, predictions, scale=options.scale)
    lines = table.lines(result.rows)
    if (lines < 0).all():
        raise ValueError(
            f"No measured perturbation has a prediction, so none can calibrate: the predictions are for "
            f"{listing(table.labels, 3)}, and the screen has {listing(result.rows['perturbation'], 3)}. "
            "Add predictions for measured perturbations that the model did not train on."
        )
    arrays = {"predicted": take_lines(table.effect, lines)}
    if SCORES[options.score].takes_uncertainty and table.scale is not None:
        arrays["scale"] = take_lines(table.scale, lines)
    return arrays


def check_enough(result: Result, options: IntervalOptions, *, for_new_rows: bool = False) -> None:
    """Refuse a screen too small for intervals at the usual level, and warn when this level is out of its reach."""
    if options.fallback == "genes":
        return
    has_prediction = np.isfinite(result["predicted"]).any(axis=1) if result.has_predictor else True
    n_guides = np.array([len(lines) for lines in intervals.calibrating_control_guides(result, options)])

    def by_context(rows: Bools) -> Ints:
        return np.asarray(np.bincount(result.row_context[rows & has_prediction], minlength=len(n_guides)) + n_guides)

    n_rows = by_context(result.has_role("calibration"))
    sizes = by_context(intervals.calibrating_rows(result, for_new_rows=for_new_rows))
    left_out = 0 if for_new_rows or result.has_role("test").any() else 1
    needed = required_calibration_size(options.alpha) + left_out
    if (sizes >= needed).all():
        return
    n = int(sizes[sizes < needed].max())
    where = f" in {listing(np.array(result.contexts)[sizes < needed])}" if result.contexts else ""
    counting = ", counting the guides of one target once" if (sizes < n_rows).any() else ""
    reach = np.ceil(100 / max(n - left_out + 1, 1)) / 100
    borrow = "" if for_new_rows else "Pass fallback='genes' to borrow from genes of like expression. "
    raise_alpha = f"Raising `alpha` to {reach:g} would do. " if reach < 1 else ""
    with_options = f"{raise_alpha}Control guides count too, once `guide_key` names their column; or lower `min_cells`"
    fix = f"{borrow}{with_options}, or give `split` a larger calibration part."
    problem = (
        f"Too few perturbations: {n} can calibrate{where}{counting}, and finite intervals at alpha={options.alpha:g} "
        f"need {needed}."
    )
    if n_rows.max() < min(needed, required_calibration_size(IntervalOptions.alpha) + left_out):
        raise ValueError(f"{problem} {fix}")
    findings.doubt("intervals", problem, fix=fix, command_fix=f"{with_options}.")
