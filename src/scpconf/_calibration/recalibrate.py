"""`recalibrate=True`: the recalibration is fitted on the calibration rows of each context, and never on its own row."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration import roles
from scpconf._calibration.methods import IntervalOptions
from scpconf._predictions import recalibration
from scpconf._result.result import Output, Result
from scpconf.core._threads import slices
from scpconf.core._types import Floats, Ints

AS_PREDICTED, NOVELTY = "as_predicted", "predicted_novelty"


def of_measured(result: Result) -> Output:
    """Recalibrate a result's `predicted`, and keep the model's own values beside it."""
    own, slopes = result["predicted"], []
    predicted, novelty = np.empty(result.shape, np.float32), np.empty(len(own))
    for context, rows in enumerate(map(result.positions, result.by_context())):
        fitting = _fitting_rows(result, context)
        line = recalibration.fit(result["effect"][fitting], own[fitting])
        predicted[rows], novelty[rows] = line(own[rows]), _novelty(own[rows], line)
        group = pd.factorize(roles.units(result)[fitting])[0]
        predicted[fitting] = recalibration.cross_fitted(result["effect"][fitting], own[fitting], group)
        slopes.append(line.slope.item())
    pairs = {"predicted": predicted, AS_PREDICTED: own}
    return Output(pairs=pairs, rows={NOVELTY: novelty}, notes={"recalibration_slope": slopes})


def of_new(result: Result, rows: pd.DataFrame, context: Ints, own: Floats) -> tuple[Floats, Floats]:
    """Return a model's `own` predictions for some `rows` as a recalibrated result would have them, and their novelty.

    A row that is among the result's gets a fit that did not see it.
    """
    predicted, novelty = np.empty(own.shape, np.float32), np.empty(len(own))
    for k in np.unique(context):
        fitting, lines = _fitting_rows(result, k), np.flatnonzero(context == k)
        measured, seen = result["effect"][fitting], result[AS_PREDICTED][fitting]
        # The stored slope is used, since a fit would give another if genes were taken out of the result.
        slope = np.array(result.params[IntervalOptions.step]["recalibration_slope"][k])
        line = replace(recalibration.fit(measured, seen), slope=slope)
        predicted[lines], novelty[lines] = line(own[lines]), _novelty(own[lines], line)
        place = pd.Index(result.rows["perturbation"].iloc[fitting]).get_indexer(rows["perturbation"].iloc[lines])
        lines, place = lines[place >= 0], place[place >= 0]
        predicted[lines] = np.where(np.isnan(own[lines]), np.nan, result["predicted"][fitting[place]])
    return predicted, novelty


def as_predicted(result: Result) -> Floats:
    """Return the model's own predictions for a result's rows, whether or not they were recalibrated."""
    return result[AS_PREDICTED if AS_PREDICTED in result.pairs else "predicted"]


def _fitting_rows(result: Result, context: int) -> Ints:
    """Return a context's calibration rows. On its training rows, a model would seem to deserve too steep a slope."""
    return np.flatnonzero(result.has_role("calibration") & (result.row_context == context))


def _novelty(own: Floats, line: recalibration.Line) -> Floats:
    """Return each row's mean squared distance from the mean prediction. Where that is large, so are the errors."""
    parts = [np.square(np.nan_to_num(own[rows] - line.predicted_mean)).mean(axis=1) for rows in slices(*own.shape)]
    return np.concatenate([np.empty(0), *parts])
