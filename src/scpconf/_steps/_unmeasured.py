"""Intervals for perturbations that were never measured."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._design import context_positions
from scpconf._result import Result
from scpconf._steps import _conformal, _contamination, _effects, _intervals, _predictors
from scpconf._steps._intervals import WEIGHTED, Rule
from scpconf._steps._predictions import Predictions, align
from scpconf._steps._run import Run
from scpconf._steps._tables import check_length, pair_table
from scpconf.core._effects import Floats, noise_scale

FITTED_SPLIT = (0.5, 0.5, 0.0)  # the unmeasured perturbations are the test part


def table(
    run: Run, predictions: Any, perturbations: Any, genes: Any, n_cells: Any, scale: Any, trained_on: Any, alpha: Any
) -> pd.DataFrame:
    """Calibrate on the measured rows, and put both kinds of interval around the predictions."""
    fitted = _predictors.is_fitted_here(predictions)
    if run.stored is None or (fitted and "embedding" not in run.stored.features and _needs_cells(run, predictions)):
        _effects.ensure(run)
    else:
        _effects.caution_if_relabelled(run)
    result = run.result
    stored = result.params.get(_conformal.STEP, {})
    rule = Rule.of(stored | ({} if alpha is None else {"alpha": alpha}))
    rule = replace(rule, stratum="unaffected", fallback=None)
    if rule.method in (*WEIGHTED, "pooled"):  # weights need a measured test row, and pooled is `lower_any` already
        rule = replace(rule, method="corrected")

    given = None if fitted or _predictors.is_zero(predictions) else align(result, predictions, scale=scale)
    rows, chosen = _new_rows(result, given, perturbations), result.genes.select(genes)
    check_length(len(rows), len(chosen))
    has_scale = given is not None and given.scale is not None
    if scale is not None or (has_scale and rule.score == "predictor"):
        rule = replace(rule, score="predictor")
    same = _is_calibrated(result, predictions, given, rule) and trained_on is None
    if not same:
        rule = _recalibrate(run, rule, predictions, trained_on, given)
    _conformal.check_enough(result, rule.alpha, for_new_rows=True)

    context = context_positions(rows, result.contexts)
    predicted, spread = _centre_and_scale(run, rule, predictions, given, rows, context, n_cells)
    predicted, spread = predicted[:, chosen], spread[:, chosen] if spread.shape[1] > 1 else spread
    columns = {"predicted": predicted}
    for suffix, kind in (("", rule), ("_any", replace(rule, stratum="any"))):
        half = _intervals.calibrate(result, kind)["per_gene"]["threshold"][np.ix_(context, chosen)] * spread
        columns |= {f"lower{suffix}": predicted - half, f"upper{suffix}": predicted + half}
    columns["affected_share"] = _affected_share(result)[np.ix_(context, chosen)]
    honest = same or given is None or (given.lines(result.rows) >= 0).any()
    promises = {"promise": _intervals.promise(result, rule), "promise_any": "theorem"}
    out = pair_table(result, rows, chosen, columns, promises if honest else dict.fromkeys(promises, "none"))
    return out[~np.isnan(predicted).ravel()].reset_index(drop=True)


def _needs_cells(run: Run, model: Any) -> bool:
    cells = run.result.params[_effects.STEP]["rows_are"] == "cells" and not run.standalone and run.screen.adata.n_obs
    if not cells or _predictors.name_of(model) == "mean":
        return False
    return run.screen.values(run.result.params[_effects.STEP].get("layer")) is not None


def _new_rows(result: Result, given: Predictions | None, perturbations: Any) -> pd.DataFrame:
    """The perturbations asked for, or else the predicted ones that are not measured, in each context."""
    if perturbations is not None:
        names = result.labels(perturbations if pd.api.types.is_list_like(perturbations) else [perturbations])
        if "" in names:
            raise ValueError("`perturbations` names the control, which has no effects. Leave it out.")
    elif given is None:
        raise ValueError("Name the perturbations to predict in `perturbations=`, such as ['GENE1', 'GENE1+GENE2'].")
    else:
        names = given.labels
    rows = pd.DataFrame({"perturbation": list(dict.fromkeys(names))}, dtype=object)
    if result.contexts:
        rows = rows.merge(pd.DataFrame({"context": result.contexts}, dtype=object), how="cross")
    if given is not None:
        rows = rows[given.lines(rows) >= 0]
        if missing := sorted(set(names) - set(rows["perturbation"])):
            raise KeyError(f"The predictions have nothing for {_log.listing(missing)} in this screen's contexts.")
    if perturbations is None:
        rows = rows[~result.measures(rows)]
    if rows.empty:
        raise ValueError(
            "There is no unmeasured perturbation to predict. For measured ones use `tl.selective_conformal`, "
            "or name them in `perturbations=` to plan a new measurement."
        )
    return rows.reset_index(drop=True)


def _is_calibrated(result: Result, predictions: Any, given: Predictions | None, rule: Rule) -> bool:
    """Whether the stored residuals are those of this predictor, as far as can be told."""
    stored = result.params.get(_conformal.STEP, {})
    if not stored or (rule.score == "predictor") != ("scale" in result.pairs):
        return False
    if given is None:  # a model is fitted again: that is cheap, and its fit was not stored
        return stored["predictions"] == _predictors.name_of(predictions) == "zero"
    if rule.score == "predictor" and given.scale is None:
        raise ValueError("The stored intervals use the predictor's own scale. Pass the new predictions' `scale=` too.")
    lines = given.lines(result.rows)
    if stored["predictions"] == "zero":
        return not np.nan_to_num(given.effect).any()
    if stored["predictions"] != "table" and (lines < 0).all():  # nothing ties this table to the model fitted here
        return False
    mine, theirs = given.effect[lines[lines >= 0]], result["predicted"][lines >= 0]
    return bool((np.isclose(mine, theirs, rtol=1e-4, atol=1e-6) | np.isnan(mine)).all())


def _recalibrate(run: Run, rule: Rule, predictions: Any, trained_on: Any, given: Predictions | None) -> Rule:
    """Prepare the result in memory for this predictor, keeping the stored roles and source of δ̂."""
    result = run.result
    predictions = predictions if given is None else given
    if given is not None and (given.lines(result.rows) < 0).all() and rule.score != "predictor":
        _log.caution(
            "No measured perturbation has a prediction from this model, so its errors are unknown. The intervals "
            "take it to be as good as predicting no effect, and promise nothing. Add its predictions for measured "
            "perturbations that it did not train on."
        )
        predictions = None
    roles = result.rows.get("role")
    split: Any = "loo" if roles is None else dict(zip(result.rows["perturbation"], roles, strict=True))
    if _predictors.is_fitted_here(predictions) and trained_on is None and (roles is None or "train" not in set(roles)):
        split = FITTED_SPLIT
    method = result.options("contamination", {"method": "estimate"})["method"]
    delta = result.per_gene.get("given_delta", ["estimate"])[0] if method == "given" else method
    options = {"predictions": predictions, "trained_on": trained_on, "split": split, "delta": delta}
    return _conformal.prepare(run, rule, {}, **options)


def _centre_and_scale(
    run: Run, rule: Rule, model: Any, given: Predictions | None, rows: pd.DataFrame, context: Any, n_cells: Any
) -> tuple[Floats, Floats]:
    result = run.result
    if given is not None:
        predicted = given.effect[given.lines(rows)]
    elif _predictors.is_zero(model):
        predicted = np.zeros((len(rows), len(result.genes)), dtype=np.float32)
    else:
        train = result.rows["role"].to_numpy() == "train"
        known = dict(zip(result.rows["perturbation"], result.rows["targets"], strict=True))
        predicted = _predictors.predict(run, model, train, [known.get(p, p) for p in rows["perturbation"]], context)
    if rule.score != "normalized" and n_cells is not None:
        _log.warning(f"`n_cells` was not used: the score is {rule.score!r}, which does not know the number of cells")
    if rule.score == "predictor" and given is not None and given.scale is not None:
        return predicted, given.scale[given.lines(rows)]
    if rule.score != "normalized":
        return predicted, np.ones((len(rows), 1))
    usual = result.rows[["n_cells", "n_control"]].groupby(result.row_context).median().reindex(context)
    planned = usual["n_cells"].to_numpy() if n_cells is None else _planned(result, rows, n_cells)
    return predicted, noise_scale(planned, usual["n_control"].to_numpy())[:, None]


def _planned(result: Result, rows: pd.DataFrame, n_cells: Any) -> Floats:
    if isinstance(n_cells, Mapping | pd.Series):
        named = dict(zip(result.labels(n_cells.keys()), (n for _, n in n_cells.items()), strict=True))
        if missing := sorted(set(rows["perturbation"]) - named.keys()):
            raise KeyError(f"`n_cells` has no number for {_log.listing(missing)}. Give each one, or one for all.")
        planned = [named[label] for label in rows["perturbation"]]
    else:
        planned = [n_cells] * len(rows)
    if not all(isinstance(n, Real) and float(n) >= 1 for n in planned):
        raise ValueError("`n_cells` must be a number of at least 1, or a mapping from perturbation to such a number.")
    return np.array(planned, dtype=np.float64)


def _affected_share(result: Result) -> Floats:
    """Of each gene's calibration rows, the share taken to affect it."""
    pool = _contamination.has_score(result) & (result.rows["role"].to_numpy() == "calibration")[:, None]
    hit = pool & _intervals.excluded(result)
    return np.array([_contamination.fraction(hit[r].sum(axis=0), pool[r].sum(axis=0)) for r in result.by_context()])
