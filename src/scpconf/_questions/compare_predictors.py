"""Several models beside the mean effect, on the same perturbations, genes and folds."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration.conformal import refuse_the_measurements
from scpconf._calibration.methods import IntervalOptions
from scpconf._questions import hiding
from scpconf._questions.adds_to_mean import skill
from scpconf._questions.check_predictions import options_and_roles, own_predictions, with_predictions
from scpconf._questions.hiding import MEAN_EFFECT, HiddenScores
from scpconf._questions.unmeasured import Question
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.arguments import Predictor
from scpconf.core._types import Floats, Texts


def compare(run: Run, predictors: Mapping[str, Predictor], question: Question, seed: int) -> pd.DataFrame:
    """Return the table of `tl.compare_predictors`. The `question` holds for all models, and has no predictions."""
    options, role, predicted = _lined_up(run, predictors, question, seed)
    result, genes = run.result, run.result.genes.select(question.genes)
    is_predicted = np.isfinite(list(predicted.values())) & (role != "train")[:, None]
    is_shared = is_predicted.all(axis=0)
    if not is_shared[:, genes].any():
        raise ValueError("No measured pair has a prediction from every model that none trained on. Compare fewer.")
    if n_left_out := np.count_nonzero((is_predicted.any(axis=0) & ~is_shared)[:, genes]):
        findings.adjusted("predictions", f"{n_left_out:,} pairs that only some of the models predict were left out.")
    role[~is_shared[:, genes].any(axis=1)] = "train"
    predicted = {name: np.where(is_shared, own, np.float32(np.nan)) for name, own in predicted.items()}
    kinds: dict[Hashable, IntervalOptions] = {
        (name, recalibrate): replace(hiding.baseline(options, hiding.as_table(result, own)), recalibrate=recalibrate)
        for name, own in predicted.items()
        for recalibrate in (False, True)
    }
    folds = hiding.folds_to_hide(result, role, question.perturbations, seed)
    hidden = hiding.hide_in_turn(run, kinds, role, folds, genes)
    lines = []
    for name, own in predicted.items():
        found = skill(result, own, hiding.rows_to_test(role, folds, question.perturbations), genes, seed)
        lines.append(
            _line(hidden, name, (name, False), (name, True)) | {"adds_to_mean": found.adds_to_mean} | found._asdict()
        )
    lines.append(_line(hidden, MEAN_EFFECT, MEAN_EFFECT, MEAN_EFFECT) | {"adds_to_mean": False, "squared_error": 1.0})
    n_genes = int(is_shared[:, genes].any(axis=0).sum())
    return pd.DataFrame(lines).assign(n_perturbations=len(hidden.rows), n_genes=n_genes, alpha=options.alpha)


def _lined_up(
    run: Run, predictors: Mapping[str, Predictor], question: Question, seed: int
) -> tuple[IntervalOptions, Texts, dict[str, Floats]]:
    """Return the options and the roles that all models share, and each one's predictions as rows × genes."""
    asked, predicted = {}, {}
    for name, model in predictors.items():
        try:
            asked[name] = options_and_roles(run, replace(question, predictions=model), seed)
        except (ValueError, KeyError, TypeError) as error:
            error.add_note(f"That is about the model {name!r}.")
            raise
    options, role = next(iter(asked.values()))
    role = np.where(np.any([own == "train" for _, own in asked.values()], axis=0), "train", role).astype(object)
    for name, (own, own_role) in asked.items():
        prepared = with_predictions(run, replace(own, score=hiding.baseline(own, None).score), own_role)
        refuse_the_measurements(prepared, f"The predictions of {name!r}")
        predicted[name] = own_predictions(prepared)
    return options, role, predicted


def _line(hidden: HiddenScores, name: str, as_predicted: Hashable, recalibrated: Hashable) -> dict[str, object]:
    """Return a model's figures from its two kinds of interval."""
    line: dict[str, object] = {"model": name}
    for prefix, kind in (("", as_predicted), ("recalibrated_", recalibrated)):
        line[f"{prefix}coverage"] = hidden.coverage(kind)
        line[f"{prefix}coverage_strong"] = hidden.coverage(kind, of_strongest=True)
        line[f"{prefix}width"] = hidden.relative_width(kind)
    return line
