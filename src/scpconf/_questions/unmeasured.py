"""Intervals for perturbations that were never measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from scpconf._calibration import conformal, contamination, new_rows, recalibrate, selection
from scpconf._calibration.methods import METHODS, IntervalOptions, Stratum
from scpconf._calibration.scores import SCORES, Subjects
from scpconf._design.design import context_positions
from scpconf._model import reuse
from scpconf._predictions import additive, models
from scpconf._predictions.align import Predictions, align
from scpconf._result.pair_tables import check_length, pair_table
from scpconf._result.promises import Promise, weakest
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import INTERVALS, NOISE
from scpconf._util import findings, messages
from scpconf._util.arguments import OneOrMore, Predictor, Split, Uncertainty, as_list
from scpconf._util.checks import check_choice, is_number
from scpconf._util.messages import listing
from scpconf.core._types import Floats, Ints

FITTED_SPLIT = (0.5, 0.5, 0.0)  # the unmeasured perturbations are the test part


@dataclass(frozen=True, kw_only=True)
class Question:
    """What `tl.predict_intervals` was asked, which describes each field."""

    predictions: Predictor
    scale: Uncertainty = None
    trained_on: OneOrMore | None = None
    perturbations: OneOrMore | None = None
    genes: OneOrMore | None = None
    n_cells: float | Mapping[str, float] | None = None
    n_control: float | None = None
    simultaneous: bool = False
    alpha: float | None = None
    score: str | None = None
    gene_symbols: str | None = None

    def __post_init__(self) -> None:
        check_choice("simultaneous", self.simultaneous, (False, True))
        if self.n_control is not None and not (is_number(self.n_control) and self.n_control >= 1):
            raise ValueError(f"`n_control` must be a number of control cells, at least 1, not {self.n_control!r}.")


@dataclass(frozen=True, kw_only=True)
class Forecast:
    """A model's predictions for some new rows, and the screen prepared with those for the measured ones."""

    result: Result
    options: IntervalOptions
    rows: pd.DataFrame
    genes: Ints
    subjects: Subjects
    as_predicted: Floats | None  # new rows × all genes, before any recalibration
    errors_were_seen: bool

    @property
    def predicted(self) -> Floats:
        """New rows × genes."""
        if self.subjects.predicted is None:
            return np.zeros((len(self.rows), len(self.genes)), np.float32)
        return self.subjects.predicted[:, self.genes]


def answer(run: Run, question: Question) -> pd.DataFrame:
    """Calibrate on the measured rows, and put both kinds of interval around the predictions."""
    made = forecast(run, question)
    conformal.check_enough(made.result, made.options, for_new_rows=True)
    rows, genes, predicted = made.rows, made.genes, made.predicted
    for_any = bounds(made, question, "any")
    # A band for all genes at once holds the unaffected ones too. Selection would rob one for those of its maxima.
    both = {"": for_any if question.simultaneous else bounds(made, question, "unaffected"), "_any": for_any}
    columns = {"predicted": predicted}
    for suffix, (lower, upper, _) in both.items():
        columns |= {f"lower{suffix}": lower, f"upper{suffix}": upper}
    columns["affected_share"] = _affected_share(made.result)[np.ix_(made.subjects.context, genes)]
    lines = pair_table(made.result, rows, genes, columns, {})
    for suffix, (_, _, promises) in both.items():
        lines[f"promise{suffix}"] = pd.Categorical(promises)[np.repeat(np.arange(len(rows)), len(genes))]
    return lines[~np.isnan(predicted).ravel()].reset_index(drop=True)


def forecast(run: Run, question: Question) -> Forecast:
    """Line up the predictions, and reuse the stored residuals if they are this model's."""
    model = question.predictions
    take_effects(run, model, question.gene_symbols)
    table, result = _table_of_predictions(run, question), run.result
    rows, genes = _new_rows(result, table, question.perturbations), result.genes.select(question.genes)
    check_length(len(rows), len(genes))
    if question.n_control is not None and result.rows[["n_cells", "n_control"]].isna().any(axis=None):
        raise ValueError(
            "`n_control` needs the screen's own numbers of cells and of control cells, and its rows came without. "
            "Pass `n_cells_key` to `tl.perturbation_effects`, or drop `n_control`."
        )
    options = options_for_new_rows(result, question)
    reuses_residuals = _is_calibrated(result, model, table, options) and question.trained_on is None
    if not reuses_residuals:
        result = _prepare_again(run, options, question, table)
        options = result.options(IntervalOptions)
    own = subjects = _subjects(result, question, table, rows, options.score)
    if options.recalibrate and own.predicted is not None:
        predicted, novelty = recalibrate.of_new(result, rows, own.context, own.predicted)
        subjects = replace(own, predicted=predicted, rows=own.rows.assign(**{recalibrate.NOVELTY: novelty}))
    return Forecast(
        result=result,
        options=options,
        rows=rows,
        genes=genes,
        subjects=subjects,
        as_predicted=own.predicted,
        errors_were_seen=reuses_residuals or table is None or bool((table.lines(result.rows) >= 0).any()),
    )


def bounds(made: Forecast, question: Question, stratum: Stratum) -> tuple[Floats, Floats, list[Promise]]:
    """New rows × genes: the lower and the upper ends; and each row's promise."""
    result, options, predicted = made.result, replace(made.options, stratum=stratum), made.predicted
    is_planned = question.n_cells is not None or question.n_control is not None
    if is_planned and stratum == "any" and question.score is None and (score := SCORES[options.score].for_planning):
        result, options = new_rows.with_score(result, score), replace(options, score=score)
    joint = (
        new_rows.for_a_joint_band(result, knows_cells=question.n_cells is not None) if question.simultaneous else None
    )
    half_width = new_rows.half_widths(result, options, made.subjects, made.genes, joint)
    promises = new_rows.promises(result, options, made.subjects, made.genes, joint)
    most: Promise = "theorem" if made.errors_were_seen else "none"
    if question.n_control is not None:
        reach = new_rows.reach_of_new_controls(
            result, made.subjects, made.genes, question.n_control, options.alpha, simultaneous=question.simultaneous
        )
        half_width = np.hypot(half_width, reach)
    if is_planned:  # an experiment with other controls is not exchangeable with the screen
        most = weakest(most, "estimate")
    # A measured effect is stored in float32, and one that ties with the threshold is covered.
    half_width += np.finfo(np.float32).eps * (half_width + np.abs(predicted))
    return predicted - half_width, predicted + half_width, [weakest(most, promise) for promise in promises]


def take_effects(run: Run, model: Predictor, gene_symbols: str | None) -> None:
    """The stored effects as they are, unless the model must read the cells."""
    if run.result.has_effects and _must_read_cells(run, model):
        runner.update_effects(run, {})
    elif run.result.has_effects:
        reuse.warn_if_relabelled(run)
    runner.take_as_stored(run, gene_symbols)


def _table_of_predictions(run: Run, question: Question) -> Predictions | None:
    model = question.predictions
    if additive.is_asked_for(model):
        if question.perturbations is None:
            raise ValueError("Name the combinations to predict in `perturbations=`, such as ['GENE1+GENE2'].")
        runner.update(run, NOISE)
        return additive.predict(run, run.result.labels(as_list(question.perturbations)))
    if models.is_fitted_here(model) or models.is_zero(model):
        return None
    return align(run.result, model, scale=question.scale)


def _must_read_cells(run: Run, model: Predictor) -> bool:
    """Whether the model needs a gene embedding that is not stored yet, and the cells for it are here."""
    if not models.uses_embedding(model) or "embedding" in run.result.features or run.standalone:
        return False
    return run.result.facts.rows_are == "cells" and run.holds_values


def options_for_new_rows(result: Result, question: Question) -> IntervalOptions:
    """The stored options, as far as they suit rows that were not measured."""
    options = IntervalOptions.from_params(result.params.get(IntervalOptions.step, {}))
    recalibrates = options.recalibrate and not models.is_zero(question.predictions)
    options = replace(options, stratum="unaffected", fallback=None, recalibrate=recalibrates)
    if question.alpha is not None:
        options = replace(options, alpha=question.alpha)
        conformal.check_alpha(options.alpha)
    # Weights need a measured test row, and the pooled interval is `lower_any` already.
    if options.is_weighted or METHODS[options.method].pools:
        options = replace(options, method=IntervalOptions.method)
    if question.score is not None:
        options = replace(options, score=question.score)
    return replace(options, scale=question.scale).taking_uncertainty()


def _new_rows(result: Result, table: Predictions | None, perturbations: OneOrMore | None) -> pd.DataFrame:
    """The perturbations asked for, or else the predicted ones that are not measured, in each context."""
    if perturbations is not None:
        names = result.labels(as_list(perturbations))
        if "" in names:
            raise ValueError("`perturbations` names the control, which has no effects. Leave it out.")
    elif table is None:
        raise ValueError("Name the perturbations to predict in `perturbations=`, such as ['GENE1', 'GENE1+GENE2'].")
    else:
        names = table.labels
    rows = pd.DataFrame({"perturbation": list(dict.fromkeys(names))}, dtype=object)
    if result.contexts:
        rows = rows.merge(pd.DataFrame({"context": result.contexts}, dtype=object), how="cross")
    if table is not None:
        rows = rows[table.lines(rows) >= 0]
        if missing := sorted(set(names) - set(rows["perturbation"])):
            raise KeyError(f"The predictions have nothing for {listing(missing)} in this screen's contexts.")
    if perturbations is None:
        rows = rows[~result.measures(rows)]
    if rows.empty:
        raise ValueError(
            "There is no unmeasured perturbation to predict. For measured ones use `tl.selective_conformal`, "
            "or name them in `perturbations=` to plan a new measurement."
        )
    return rows.reset_index(drop=True)


def _is_calibrated(result: Result, model: Predictor, table: Predictions | None, options: IntervalOptions) -> bool:
    """Whether the stored residuals are those of this predictor, as far as can be told."""
    if IntervalOptions.step not in result.params or options.score != result.params[IntervalOptions.step]["score"]:
        return False
    stored_model = result.params[IntervalOptions.step]["predictions"]
    if table is None:  # a model is fitted again: that is cheap, and its fit was not stored
        return stored_model == "zero" and models.is_zero(model)
    if "scale" in result.pairs and table.scale is None:
        raise ValueError("The stored intervals use the predictor's own scale. Pass the new predictions' `scale=` too.")
    lines = table.lines(result.rows)
    if stored_model == "zero":
        return not np.nan_to_num(table.effect).any()
    if stored_model != "table" and (lines < 0).all():  # nothing ties this table to the model fitted here
        return False
    now, then = table.effect[lines[lines >= 0]], recalibrate.as_predicted(result)[lines >= 0]
    return bool((np.isclose(now, then, rtol=1e-4, atol=1e-6) | np.isnan(now)).all())


def _prepare_again(run: Run, options: IntervalOptions, question: Question, table: Predictions | None) -> Result:
    """The result prepared for this predictor, keeping the stored roles and source of δ̂."""
    result = run.result
    predictions = question.predictions if table is None else table
    if table is not None and (table.lines(result.rows) < 0).all() and not SCORES[options.score].needs:
        findings.doubt(
            "predictions",
            "No measured perturbation has a prediction from this model, so its errors are unknown. The intervals "
            "take it to be as good as predicting no effect, and promise nothing.",
            fix="Add its predictions for measured perturbations that it did not train on.",
        )
        predictions, options = None, replace(options, recalibrate=False)
    options = replace(options, predictions=predictions, trained_on=question.trained_on)
    options = replace(options, split=split_for(result, options))
    runner.update(run, INTERVALS, options, {"delta": contamination.last_delta(result)}, stop_before_goal=True)
    return run.result.plus(options, conformal.prepare(run, options))


def split_for(result: Result, options: IntervalOptions) -> Split:
    """The stored roles, unless a model that is fitted here would have nothing to train on."""
    has_roles = "role" in result.rows
    has_training_rows = options.trained_on is not None or (has_roles and result.has_role("train").any())
    if models.is_fitted_here(options.predictions) and not has_training_rows:
        return FITTED_SPLIT
    return dict(zip(result.rows["perturbation"], result.rows["role"], strict=True)) if has_roles else "loo"


def _subjects(
    result: Result, question: Question, table: Predictions | None, rows: pd.DataFrame, score: str
) -> Subjects:
    """The new rows, each like the usual measured one of its context but for its planned number of cells."""
    context = context_positions(rows, result.contexts)
    predicted = uncertainty = None
    if table is not None:
        predicted = table.effect[table.lines(rows)]
        uncertainty = None if table.scale is None else table.scale[table.lines(rows)]
    elif models.is_fitted_here(question.predictions):
        known = dict(zip(result.rows["perturbation"], result.rows["targets"], strict=True))
        targets = [known.get(label, label) for label in rows["perturbation"]]
        predicted = models.predict(result, question.predictions, result.has_role("train"), targets, context)
    sizes = new_rows.usual_sizes(result, context)
    if question.n_cells is not None:
        if SCORES[score].uses_cell_counts:
            sizes["n_cells"] = _planned_cells(result, rows, question.n_cells)
        else:
            messages.log_warning(
                f"`n_cells` was not used: the score is {score!r}, which does not know the number of cells"
            )
    return Subjects(rows=sizes, context=context, predicted=predicted, uncertainty=uncertainty)


def _planned_cells(result: Result, rows: pd.DataFrame, n_cells: float | Mapping[str, float]) -> Floats:
    if isinstance(n_cells, Mapping | pd.Series):
        named = dict(zip(result.labels(n_cells.keys()), (n for _, n in n_cells.items()), strict=True))
        if missing := sorted(set(rows["perturbation"]) - named.keys()):
            raise KeyError(f"`n_cells` has no number for {listing(missing)}. Give each one, or one for all.")
        planned = [named[label] for label in rows["perturbation"]]
    else:
        planned = [n_cells] * len(rows)
    if not all(is_number(n) and n >= 1 for n in planned):
        raise ValueError("`n_cells` must be a number of at least 1, or a mapping from perturbation to such a number.")
    return np.array(planned, dtype=np.float64)


def _affected_share(result: Result) -> Floats:
    """Of each gene's calibration rows, the share taken to affect it."""
    pool = contamination.has_score(result) & result.has_role("calibration")[:, None]
    affecting = pool & selection.excluded(result)
    shares = [
        contamination.fraction(affecting[rows].sum(axis=0), pool[rows].sum(axis=0)) for rows in result.by_context()
    ]
    return np.array(shares)
