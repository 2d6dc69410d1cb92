"""Hide measured perturbations, calibrate on the others, and total how several kinds of interval fare on the hidden."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from scpconf._calibration import conformal, contamination, roles
from scpconf._calibration.methods import IntervalOptions
from scpconf._calibration.scores import SCORES
from scpconf._model.evidence import Evidence
from scpconf._predictions.align import Predictions
from scpconf._result.promises import CONFIDENCE_INTERVALS, are_met
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import INTERVALS
from scpconf._util import findings, messages
from scpconf._util.arguments import OneOrMore
from scpconf._util.messages import listing
from scpconf.core._metrics import row_totals
from scpconf.core._threads import slices
from scpconf.core._types import Bools, Floats, Ints, Texts

MEAN_EFFECT = "mean effect"
_FOLDS = 5
_STRONGEST = 0.1  # the share of the hidden perturbations that count as the strongest


@dataclass(frozen=True)
class HiddenScores:
    """The hidden rows that had any interval, and each kind of interval's `row_totals` on them."""

    rows: Ints
    is_strong: Bools
    totals: Mapping[Hashable, Floats]  # rows × (pairs, finite ones, covered ones, sum of widths, sum of scores)

    def coverage(self, kind: Hashable, *, of_strongest: bool = False) -> float:
        """Return the share of the effects that the finite intervals of one kind held."""
        _, n_finite, n_covered, _, _ = self.totals[kind][self.is_strong if of_strongest else slice(None)].sum(axis=0)
        return float(n_covered / n_finite) if n_finite else np.nan

    def widths(self, kind: Hashable) -> Floats:
        """Return each row's mean width of its finite intervals."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.totals[kind][:, 3] / self.totals[kind][:, 1])

    def relative_width(self, kind: Hashable, to: Hashable = MEAN_EFFECT) -> float:
        """Return the mean width of one kind over that of another, on the rows that have both."""
        own, other = self.widths(kind), self.widths(to)
        both = np.isfinite(own + other)
        return float(own[both].sum() / other[both].sum()) if other[both].any() else np.nan


def folds_to_hide(result: Result, role: Texts, named: OneOrMore | None, seed: int) -> list[Bools]:
    """Return the perturbations that were named, else the stored test ones, else each fifth of those that calibrate."""
    if named is not None:
        is_named = np.isin(np.arange(len(role)), result.select(named))
        if (unfit := is_named & (role == "train")).any():
            raise ValueError(
                f"The model trained on {listing(result.rows['perturbation'][unfit].unique())}, or predicts nothing "
                "there. Drop them from `hidden`."
            )
        return [roles.with_same_targets(result, is_named) & (role != "train")]
    if (role == "test").any():
        return [role == "test"]
    fold = roles.deal(result, role == "calibration", _FOLDS, seed)
    if (fold < 0).all():
        raise ValueError(
            "No measured perturbation is left to hide. Add predictions for some that the model did not train on."
        )
    return [fold == k for k in range(fold.max() + 1)]


def hide_in_turn(
    run: Run, kinds: Mapping[Hashable, IntervalOptions], role: Texts, folds: list[Bools], genes: Ints
) -> HiddenScores:
    """Score each kind of interval, and those around the `MEAN_EFFECT`, on the pairs where the first kind is finite."""
    with findings.collecting() as found:
        parts = [
            _one_fold(replace(run), kinds, role, is_hidden, genes)
            for is_hidden in messages.progress(folds, "checking the predictions")
        ]
    for finding in found:
        findings.report(finding)
    rows = np.concatenate([np.flatnonzero(is_hidden) for is_hidden in folds])
    totals = {kind: np.vstack([part[kind] for part in parts]) for kind in parts[0]}
    order = np.argsort(rows)
    order = order[next(iter(totals.values()))[order, 0] > 0]
    strength = _strength(run.result, rows[order], genes)
    is_strong = np.argsort(np.argsort(-strength)) < max(round(_STRONGEST * len(order)), 1)
    return HiddenScores(rows[order], is_strong, {kind: own[order] for kind, own in totals.items()})


def baseline(options: IntervalOptions, predictions: Predictions | None) -> IntervalOptions:
    """Return the options for intervals around other predictions, which have no scale and need no recalibration."""
    score = IntervalOptions.score if SCORES[options.score].needs else options.score
    return replace(options, predictions=predictions, scale=None, score=score, recalibrate=False)


def _one_fold(
    trial: Run, kinds: Mapping[Hashable, IntervalOptions], role: Texts, is_hidden: Bools, genes: Ints
) -> dict[Hashable, Floats]:
    """Return each kind's totals of the hidden rows."""
    pairs, changes = np.ix_(np.flatnonzero(is_hidden), genes), {"delta": contamination.last_delta(trial.result)}
    role, first = np.where(is_hidden, "test", role), next(iter(kinds.values()))
    split = as_split(trial.result, role)
    kinds = {**kinds, MEAN_EFFECT: baseline(first, _mean_of_others(trial.result, role != "test"))}
    totals, counted = {}, None
    for kind, options in kinds.items():
        runner.update(trial, INTERVALS, asked := replace(options, split=split, trained_on=None), changes)
        effect, lower, upper = (trial.result[name][pairs] for name in ("effect", "lower", "upper"))
        totals[kind] = row_totals(effect, lower, upper, ~np.isnan(lower) if counted is None else counted, options.alpha)
        if counted is None:
            conformal.check_enough(trial.result, asked, for_new_rows=True)
            counted = np.isfinite(lower)
    return totals


def as_split(result: Result, role: Texts) -> dict[str, str]:
    """Return the rows' roles by perturbation. One that trains only where it has no prediction keeps its other role."""
    labels, order = result.rows["perturbation"].to_numpy(object), np.argsort(role != "train", kind="stable")
    return dict(zip(labels[order], role[order], strict=True))


def rows_to_test(role: Texts, folds: list[Bools], named: OneOrMore | None) -> Bools:
    """Mark the rows on which a model is compared with the mean effect: the named ones, or all that it did not see."""
    return np.asarray(role != "train") if named is None else folds[0]


def as_table(result: Result, predicted: Floats) -> Predictions:
    """Return rows × genes of predictions as a table under the rows' labels."""
    contexts = result.rows["context"].tolist() if result.contexts else None
    return Predictions(result.rows["perturbation"].tolist(), contexts, predicted)


def _mean_of_others(result: Result, is_seen: Bools) -> Predictions:
    """Predict for each row the mean effect of the other rows of its context that are not hidden."""
    predicted = np.empty(result.shape, dtype=np.float32)
    for rows in result.by_context():
        counts = is_seen[rows, None] & ~np.isnan(result["effect"][rows])
        own = np.where(counts, result["effect"][rows], 0)
        predicted[rows] = (own.sum(axis=0) - own) / np.maximum(counts.sum(axis=0, dtype=np.int32) - counts, 1)
    return as_table(result, predicted)


def _strength(result: Result, rows: Ints, genes: Ints) -> Floats:
    """Return some rows' sums of squared effects, less what their noise adds where that is known."""
    evidence, strength = Evidence(result), np.empty(len(rows))
    for block in slices(len(rows), len(result.genes)):
        noise = evidence.standard_error(rows[block]) ** 2 if are_met(CONFIDENCE_INTERVALS, result) else 0
        strength[block] = np.nansum((result["effect"][rows[block]] ** 2 - noise)[:, genes], axis=1)
    return strength
