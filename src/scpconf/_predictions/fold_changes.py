"""Predictions that are fold changes, on a screen whose effects are differences of mean logs."""

from __future__ import annotations

import re

import numpy as np

from scpconf._model.counts import FoldChangeScale
from scpconf._result.result import Result
from scpconf._util import findings
from scpconf.core._types import Floats, Ints

_FOLD_CHANGE = re.compile(r"(?P<log>log[-_ ]?(2|10|e)?|ln|l2?(?=fc))?[-_. (]*(fold[-_. ]?changes?|fc)(?![a-z])")
_LOG_AFTER = re.compile(r"(?<![a-z])(log[-_ ]?(2|10|e)?|ln)(?![a-z\d])")  # as in "fold change (log10)"
_BASES = {"log10": 10.0, "loge": np.e, "ln": np.e}  # any other log of a fold change is to the base 2, as in limma
# To be taken for fold changes by their scale, predictions must beat their best multiple, as they are, by this factor
# in the error that each leaves on this many measured perturbations; and do so in nearly all.
_BETTER_BY, _FEWEST_ROWS, _NEARLY_ALL = 0.97, 8, 0.8


def is_named_so(name: str) -> bool:
    """Whether a column's or a layer's name says that it holds fold changes, logged or not."""
    return _match(name) is not None


def _match(name: str) -> re.Match[str] | None:
    lower = name.lower()
    starts = [0, *(gap.end() for gap in re.finditer(r"[^A-Za-z\d]|(?<=[a-z])(?=[A-Z])", name))]
    return next(filter(None, (_FOLD_CHANGE.match(lower, start) for start in starts)), None)


def in_log2(name: str, values: Floats) -> Floats:
    """Return fold changes as log2, going by their name. Without "log" there, they are ratios if none is negative."""
    log = "log2"
    if match := _match(name):
        after = _LOG_AFTER.search(name.lower(), match.end())
        log = re.sub(r"[-_ ]", "", match["log"] or (after[0] if after else ""))
    if log or (values < 0).any():
        return np.asarray(values * np.float32(np.log2(_BASES.get(log, 2.0))))
    with np.errstate(divide="ignore"):
        return np.asarray(np.log2(values).clip(min=-20))


def can_convert(result: Result) -> bool:
    """Whether the screen's effects are differences of expression, against controls whose means are known."""
    return result.asked.effect == "difference" and result.facts.non_negative and result.facts.against != "nothing"


def as_differences(result: Result, context: Ints, log2_fold_changes: Floats) -> Floats:
    """Return the effects that lines × genes of log2 fold changes would have, each in its line's `context`."""
    found = np.empty(log2_fold_changes.shape, np.float32)
    for k in np.unique(context):
        scale = FoldChangeScale(result, k, result.per_gene["control_mean"][k])
        with np.errstate(all="ignore"):
            found[context == k] = scale.effect(slice(None), log2_fold_changes[context == k])
    return found


def ask_if_scaled_so(result: Result, rows: Ints, predicted: Floats) -> None:
    """Warn if some rows' predictions fit their effects clearly better as log2 fold changes than as they are."""
    measured, converted = result["effect"][rows], as_differences(result, result.row_context[rows], predicted)
    is_known = np.isfinite(measured + predicted + converted)
    y, x, converted = (np.where(is_known, own, 0).astype(np.float64) for own in (measured, predicted, converted))
    if np.count_nonzero(has_any := x.any(axis=1)) < _FEWEST_ROWS:
        return
    n_known = np.maximum(is_known.sum(axis=0), 1)  # a model's offset for each gene says nothing of its unit
    y, x, converted = (is_known * (own - own.sum(axis=0) / n_known) for own in (y, x, converted))
    as_they_are, as_folds = (
        np.square(y - own * max((own * y).sum() / max((own * own).sum(), 1e-30), 0)).sum(axis=1)[has_any]
        for own in (x, converted)
    )
    is_clear = as_folds.sum() < _BETTER_BY * as_they_are.sum() and np.mean(as_folds < as_they_are) >= _NEARLY_ALL
    if is_clear and np.square(y - converted).sum() < np.square(y - x).sum():
        findings.doubt(
            "predictions",
            "The predictions were read as differences of mean log expression, but they fit the screen better as log2 "
            "fold changes.",
            fix="Say which they are, with values='log2_fold_change' or values='effect' in `pp.align_predictions`.",
        )
