"""The options of the intervals, and the methods that select or weight calibration rows.

To add a method, write a file with an `ENTRY` and name it in `METHODS`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

from scpconf._calibration.scores import SCORES
from scpconf._result.promises import Need, Promise
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._util.arguments import OneOrMore, Predictor, Seed, Split, Uncertainty
from scpconf._util.checks import check_choice
from scpconf._util.options import Choices, Options, brought
from scpconf.core._ranks import Correction, check_correction
from scpconf.core._types import Bools, Floats

# For a context, a block of genes and its scores (genes × rows): thresholds, p-values and effective sizes
Weighting = Callable[[int, slice, Floats], tuple[Floats, Floats, Floats]]


def _no_promise(result: Result, options: IntervalOptions) -> Promise:
    return "none"


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to calibrate. By default it takes the rows outside Ẑ as they are, and promises nothing."""

    exclusions: Callable[[Result], Bools] | None = None  # the pairs taken as affected, in place of Ẑ
    weighting: Callable[[Run, IntervalOptions], Weighting] | None = None  # in place of any selection
    pools: bool = False  # every calibration row counts
    corrects: bool = False  # the rank allows for δ̂
    uses_control_guides: bool = False  # as further calibration rows
    uses_labels: bool = False  # reference labels, so that nothing selected is a contaminant
    uses_distances: bool = False  # those of local ICP
    needs: tuple[Need, ...] = ()
    promise: Callable[[Result, IntervalOptions], Promise] = _no_promise


METHODS: Choices[Method] = Choices(
    "method",
    __name__,
    ["corrected", "estimated", "pooled", "oracle", "distance", "coexpression", "full_graph", "observational"],
)
Stratum = Literal["unaffected", "affected", "any"]
STRATA: tuple[Stratum, ...] = ("unaffected", "affected", "any")


@dataclass(frozen=True, kw_only=True)
class IntervalOptions(Options):
    """How scores become intervals. `tl.selective_conformal` describes each option."""

    step = "selective_conformal"
    predictions: Predictor = brought()
    scale: Uncertainty = brought()
    trained_on: OneOrMore | None = brought()
    split: Split = brought("loo")
    rng: Seed = brought(0)
    alpha: float = 0.1
    method: str = "corrected"
    score: str = "normalized"
    correction: Correction = "sharp"
    stratum: Stratum = "unaffected"
    min_alpha: float | None = None
    fallback: Literal["pooled", "genes"] | None = None
    kernel: str = "gaussian"
    bandwidth: float = 1.0
    recalibrate: bool = False

    def check(self) -> None:
        """Check the names and levels, and that they go together."""
        check_correction(self.alpha, self.correction, self.min_alpha)
        METHODS.check(self.method)
        SCORES.check(self.score)
        check_choice("recalibrate", self.recalibrate, (False, True))
        check_choice("stratum", self.stratum, STRATA)
        check_choice("fallback", self.fallback, (None, "pooled", "genes"))
        if self.is_weighted and self.stratum != "unaffected":
            raise ValueError(f"method={self.method!r} weights all perturbations, and has no strata. Drop `stratum`.")
        if self.fallback == "genes" and self.is_weighted:
            raise ValueError(f"method={self.method!r} selects no scores for genes to borrow. Use fallback='pooled'.")

    def taking_uncertainty(self) -> Self:
        """With a score that uses the predictor's `scale`, if one was passed."""
        return self if self.scale is None or SCORES[self.score].takes_uncertainty else replace(self, score="predictor")

    @property
    def is_weighted(self) -> bool:
        """Whether the calibration rows get weights, in place of being selected."""
        return METHODS[self.method].weighting is not None

    @property
    def is_pooled(self) -> bool:
        """Whether every calibration row counts alike, affected or not."""
        return METHODS[self.method].pools or self.stratum == "any"

    @property
    def holds_for(self) -> Stratum:
        """The pairs that the intervals are meant for."""
        return "any" if self.is_pooled or self.is_weighted else self.stratum
