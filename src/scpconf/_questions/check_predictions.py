"""The check of a predictor: hide measured perturbations, and see how its intervals fare on them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration import conformal, contamination
from scpconf._calibration.methods import IntervalOptions
from scpconf._predictions import additive, models
from scpconf._predictions.align import Predictions, align
from scpconf._questions import hiding, unmeasured
from scpconf._questions.adds_to_mean import Skill, skill
from scpconf._questions.hiding import MEAN_EFFECT, HiddenScores
from scpconf._questions.unmeasured import Question
from scpconf._questions.verdict import SLACK
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import INTERVALS
from scpconf._util import findings
from scpconf._util.messages import level
from scpconf.core._metrics import summarise
from scpconf.core._types import Floats, Texts

# The kinds of interval that are tried: as the user asked, without a predictor, and two that may be advised
_ASKED, _ZERO, _RECALIBRATED, _ADAPTIVE = "asked", "zero", "recalibrated", "adaptive"
_WORTH_IT = 0.02  # of the mean effect's width, that recalibrating must save to be advised
_LOW = 0.05  # of coverage. The strongest are called short by this much, and a remedy must gain as much


def check(run: Run, question: Question, seed: int) -> pd.DataFrame:
    """Return the table of `tl.check_predictions`. The question's `perturbations` are those to hide."""
    options, role = options_and_roles(run, question, seed)
    result, genes = run.result, run.result.genes.select(question.genes)
    folds = hiding.folds_to_hide(result, role, question.perturbations, seed)
    prepared = with_predictions(run, options, role)
    kinds: dict[Hashable, IntervalOptions] = {_ASKED: options, _ZERO: hiding.baseline(options, None)}
    if prepared.has_predictor and not prepared.params[options.step].get("predictions_saw_the_data"):
        kinds[_RECALIBRATED] = replace(options, recalibrate=True)
        kinds[_ADAPTIVE] = replace(options, recalibrate=True, score="adaptive")
    hidden = hiding.hide_in_turn(run, kinds, role, folds, genes)
    found = skill(
        result, own_predictions(prepared), hiding.rows_to_test(role, folds, question.perturbations), genes, seed
    )

    n_pairs, n_finite, n_covered, _, _ = hidden.totals[_ASKED].T
    table = result.rows.iloc[hidden.rows].filter(["perturbation", "context", "n_cells"]).reset_index(drop=True)
    with np.errstate(invalid="ignore"):
        table = table.assign(coverage=n_covered / n_finite, finite=n_finite / n_pairs, width=hidden.widths(_ASKED))
    table = table.assign(width_zero=hidden.widths(_ZERO), width_mean=hidden.widths(MEAN_EFFECT))
    table = table.assign(n_genes=n_pairs.astype(np.int64), strong=hidden.is_strong)
    figures = summarise(hidden.totals[_ASKED], np.random.default_rng(seed))
    table.attrs = {name: figures[name] for name in ("coverage", "coverage_low", "coverage_high", "finite")}
    table.attrs |= {"coverage_strong": hidden.coverage(_ASKED, of_strongest=True), "adds_to_mean": found.adds_to_mean}
    if np.isnan(figures["coverage"]):
        table.attrs["verdict"] = "No interval is finite: too few perturbations are left to calibrate."
        return table
    if prepared.params[options.step].get("predictions_saw_the_data"):
        verdict = "These predictions are the measurements, or some of them are, so no figure of this check holds."
        table.attrs |= {"verdict": verdict, "adds_to_mean": False}
        return table
    opening = _on_the_model(hidden, found, options)
    if _has_failed(table, options.alpha):
        opening.insert(0, "The check failed: the intervals hold too few effects of the hidden perturbations.")
    table.attrs["verdict"] = " ".join([*opening, *_on_coverage(table, hidden, options.alpha, is_random=len(folds) > 1)])
    return table


def options_and_roles(run: Run, question: Question, seed: int) -> tuple[IntervalOptions, Texts]:
    """Return the options of a model's intervals for all pairs, and the rows' roles."""
    model = question.predictions
    unmeasured.take_effects(run, model, question.gene_symbols)
    result = run.result
    if not (models.is_fitted_here(model) or models.is_zero(model) or additive.is_asked_for(model)):
        model = align(result, model, scale=question.scale)
    options = unmeasured.options_for_new_rows(result, question)
    options = replace(options, predictions=model, trained_on=question.trained_on, stratum="any", rng=seed)
    role = conformal.assign_roles(result, replace(options, split=unmeasured.split_for(result, options)))
    if isinstance(model, Predictions):
        role[model.lines(result.rows) < 0] = "train"  # so that the baselines are calibrated on the same rows
    return options, role


def with_predictions(run: Run, options: IntervalOptions, role: Texts) -> Result:
    """Return the result with a model's own predictions, for which any built-in one is fitted on the training rows."""
    split, trial = hiding.as_split(run.result, role), replace(run)
    options = replace(options, split=split, trained_on=None, recalibrate=False)
    with findings.collecting():  # the folds tell them
        runner.update(trial, INTERVALS, options, {"delta": contamination.last_delta(run.result)}, stop_before_goal=True)
        return trial.result.plus(options, conformal.prepare(trial, options))


def own_predictions(prepared: Result) -> Floats:
    """Return rows × genes of the predictions in what `with_predictions` returns."""
    return prepared["predicted"] if prepared.has_predictor else np.zeros(prepared.shape, np.float32)


def _has_failed(table: pd.DataFrame, alpha: float) -> bool:
    """Whether the whole interval of the coverage is clearly short."""
    return bool(table.attrs["coverage_high"] < 1 - alpha - SLACK)


def _on_the_model(hidden: HiddenScores, found: Skill, options: IntervalOptions) -> list[str]:
    """Say whether the model does better than the mean effect, and whether recalibrating would help."""
    width = hidden.relative_width(_ASKED)
    mended = hidden.relative_width(_RECALIBRATED) if _RECALIBRATED in hidden.totals else width
    if np.isnan(found.pvalue):
        sentences = [
            "Too few perturbations have a prediction to tell whether the model does better than the mean effect."
        ]
    elif not found.adds_to_mean:
        sentences = ["The model does no better than predicting the mean effect of the other perturbations."]
    elif width < 1:
        sentences = ["The model does better than predicting the mean effect of the other perturbations."]
    else:
        sentences = ["The model knows something that the mean effect does not, but as it stands it does no better."]
    sentences.append(
        f"Its {'recalibrated ' * options.recalibrate}intervals are {width:.2f} times as wide as around the mean "
        f"effect, and {hidden.relative_width(_ASKED, _ZERO):.2f} times as wide as without a predictor."
    )
    if found.adds_to_mean and found.squared_error > 1:
        sentences.append("It helps most perturbations, but errs so far on a few that its squared error is the larger.")
    coverage = hidden.coverage(_RECALIBRATED if _RECALIBRATED in hidden.totals else _ASKED)
    if width - mended >= _WORTH_IT and coverage < min(hidden.coverage(_ASKED), 1 - options.alpha) - _LOW:
        sentences.append(f"Recalibrating would narrow them, but they would hold only {coverage:.1%} of these effects.")
    elif width - mended >= _WORTH_IT:
        how = "" if found.adds_to_mean else ", by leaving little more than the mean effect"
        sentences.append(
            f"Recalibrating would help: recalibrate=True in `tl.selective_conformal` makes them {mended:.2f} times as "
            f"wide as around the mean effect{how}."
        )
    elif _RECALIBRATED in hidden.totals and not options.recalibrate:
        sentences.append("Recalibrating would not help.")
    return sentences


def _on_coverage(table: pd.DataFrame, hidden: HiddenScores, alpha: float, *, is_random: bool) -> list[str]:
    """Say how well the intervals held: on average, for the strongest perturbations and for the worst."""
    worst, strong = table.loc[table["coverage"].idxmin()], table.attrs["coverage_strong"]
    sentences = [
        f"The {level(alpha)} intervals held {table.attrs['coverage']:.1%} of the effects of {len(table):,} hidden "
        f"perturbations, {strong:.1%} of those of the {hidden.is_strong.sum():,} strongest, and "
        f"{worst['coverage']:.1%} of those of the worst, {worst['perturbation']!r}."
    ]
    sentences += [] if _has_failed(table, alpha) else ["The check passed on average."]
    if strong < 1 - alpha - _LOW:
        sentences.append(
            "For the strongest that is low: expect a strong perturbation to fall outside its intervals more often."
        )
        if _ADAPTIVE in hidden.totals:
            plain, raised = (hidden.coverage(kind, of_strongest=True) for kind in (_RECALIBRATED, _ADAPTIVE))
            if raised >= plain + _LOW and raised > strong - _LOW:
                sentences.append(
                    f"Recalibrated intervals hold {plain:.1%} of theirs, and with score='adaptive' {raised:.1%}, at "
                    f"{hidden.relative_width(_ADAPTIVE):.2f} times the width around the mean effect."
                )
    if is_random:
        sentences.append(
            "Perturbations that are hidden at random are covered on average for any model. To see whether another "
            "kind is, name some of that kind in `hidden`."
        )
    return sentences
