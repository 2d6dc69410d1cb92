"""Which unmeasured perturbations will move a gene beyond a threshold: conformal selection (Jin and Candès, 2023)."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from scpconf._calibration import intervals, recalibrate
from scpconf._calibration.methods import IntervalOptions
from scpconf._questions import unmeasured
from scpconf._questions.unmeasured import Forecast, Question
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.checks import is_number
from scpconf._util.messages import listing
from scpconf.core._new_rows import selection_pvalues
from scpconf.core._ranks import check_level, exact
from scpconf.core._tails import qvalues_of_list
from scpconf.core._types import Floats

_IF_TOO_FEW = "Raise `fdr`, train the model on fewer, or name fewer candidates in `perturbations=`."


def select(run: Run, question: Question, below: float | None, above: float | None, fdr: float) -> pd.DataFrame:
    """The table of `tl.select_perturbations`, for a question about one gene."""
    check_level("fdr", fdr, "0.1")
    threshold, sign = (below, 1) if above is None else (above, -1)
    if (below is None) == (above is None) or not is_number(threshold) or not math.isfinite(threshold):
        raise ValueError("Pass one of `below` and `above`, as a number in the unit of `effect`, such as below=-0.5.")
    with findings.collecting() as found:
        made = unmeasured.forecast(run, question)
    _check(made, question)
    for finding in found:
        findings.report(finding)
    result, gene = made.result, made.result.genes.one(question.genes)
    lower, upper, _ = unmeasured.bounds(made, question, "any")
    table = made.rows.assign(predicted=made.predicted[:, 0], lower=lower[:, 0], upper=upper[:, 0])

    effect = sign * result["effect"][:, gene].astype(np.float64)
    # Recalibrating keeps the order of a gene's predictions. Ranking the model's own keeps the theorem too.
    predicted = sign * recalibrate.as_predicted(result)[:, gene] if result.has_predictor else np.zeros(len(effect))
    of_candidates = np.zeros(len(table)) if made.as_predicted is None else sign * made.as_predicted[:, gene]
    calibrates = intervals.calibrating_rows(result, for_new_rows=True) & ~np.isnan(effect + predicted)
    parts, problems = [], []
    for context, lines in table.dropna(subset="predicted").groupby(pd.Series(made.subjects.context)):
        rows = calibrates & (result.row_context == context)
        p = selection_pvalues(predicted[rows], effect[rows] < sign * threshold, of_candidates[lines.index])
        part, problem = _selected(lines, p, int(rows.sum()), fdr)
        parts.append(part)
        problems.append(problem)
    table = pd.concat(parts, ignore_index=True).sort_values(
        ["pvalue", "predicted"], ascending=[True, sign > 0], ignore_index=True
    )
    for problem in filter(None, dict.fromkeys(problems)):
        findings.doubt("shortlist", problem, fix=_IF_TOO_FEW)
    saw_the_data = result.params[IntervalOptions.step].get("predictions_saw_the_data")
    return table.assign(promise="none" if saw_the_data else "theorem")


def _check(made: Forecast, question: Question) -> None:
    result = made.result
    if not made.errors_were_seen:
        raise ValueError(
            "No measured perturbation has a prediction from this model, so nothing tells how far it can be trusted. "
            "Add its predictions for measured perturbations that it did not train on."
        )
    seen = result.rows["perturbation"][~result.has_role("test")]
    if len(measured := made.rows["perturbation"][made.rows["perturbation"].isin(seen) & result.measures(made.rows)]):
        raise ValueError(
            f"{listing(measured.unique())} trained or calibrate the model, and cannot be candidates too. Drop them "
            "from `perturbations`: `get.intervals` says what they did."
        )
    if np.isnan(made.predicted).all():
        raise ValueError(f"The model predicts nothing for the gene {question.genes!r}. Choose one that it has.")


def _selected(lines: pd.DataFrame, pvalues: Floats, n: int, fdr: float) -> tuple[pd.DataFrame, str]:
    """Select candidates by Benjamini–Hochberg. Return their table, and the problem if `n` is too small to select any.

    With `n` calibration perturbations, no p-value is below 1 / (n + 1), so a list has a least length.
    """
    qvalues = qvalues_of_list(pvalues, np.ones(len(pvalues)))
    selected, problem = qvalues <= fdr * (1 + 1e-12), ""  # the p-values are fractions, which can equal the level
    n_best = int(np.count_nonzero(pvalues <= 1 / (n + 1)))
    needed = math.ceil(len(pvalues) / (exact(fdr) * (n_best or len(pvalues)))) - 1
    if not selected.any() and n < needed:
        problem = (
            f"Too few calibration perturbations to select anything at fdr={fdr:g}: there are {n:,}, and it takes at "
            f"least {needed:,}."
        )
    note = f"{problem} {_IF_TOO_FEW}" if problem else ""
    return lines.assign(pvalue=pvalues, qvalue=qvalues, selected=selected, n_calibration=n, note=note), problem
