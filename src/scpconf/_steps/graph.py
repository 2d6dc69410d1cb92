"""Every step of an analysis, in the order in which they run. `runner.py` walks this.

    effects ─┬─ noise ─┬─ tests ── calls ─┬─ descendants ── contamination ── intervals
             │         │                  └─ shrinkage
             │         └─ local ICP
             ├─ labels
             └─ embedding

A step is a function from a `Run` and its options to an `Output`. The effects are the root: `measure.effects` makes the
result that all other steps add to. Guide calls come before even those, and are kept with the cells by `guides.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from scpconf._calibration import conformal, contamination, recalibrate, reference, selection
from scpconf._calibration.deltas import ContaminationOptions
from scpconf._calibration.methods import METHODS, IntervalOptions
from scpconf._icp import search
from scpconf._icp.options import IcpOptions
from scpconf._inference import calls, shrinkage, testing
from scpconf._model import noise
from scpconf._predictions import models
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util.arguments import KEEP
from scpconf._util.options import Options
from scpconf.core._types import Texts


def _same_options(result: Result, options: Options) -> bool:
    """Return whether the step last ran with exactly these options."""
    return options == result.options(type(options))


def _always(result: Result, options: Options) -> bool:
    return True


def _follows_from_hits_alone(result: Result, options: selection.DescendantOptions) -> bool:
    """Return whether the descendant sets follow from the hits alone, without the user's affected sets or distances."""
    is_given = "given_affected" in result.pairs if options.affected is KEEP else options.affected is not None
    return not is_given and not selection.RULES[options.rule].uses_distances


def _is_null_band(result: Result, options: IntervalOptions) -> bool:
    """Whether the intervals lie around zero, and need neither labels nor distances."""
    method = METHODS[options.method]
    return models.is_zero(options.predictions) and not (method.uses_labels or method.uses_distances)


@dataclass(frozen=True, eq=False)
class Step:
    """What the runner must know of a step."""

    options: type[Options]
    compute: Callable[[Run, Any], Output]
    writes: tuple[str, ...]  # the arrays and columns that are dropped with it; the user's `given_…` ones stay
    needs: tuple[Step, ...] = ()  # the steps that it always reads, beside the effects
    may_need: dict[Step, Callable[[Run, Any], bool]] = field(default_factory=dict)  # steps read under some options
    is_current: Callable[[Result, Any], bool] = _same_options  # whether the stored output is that of these options
    roles: Callable[[Result, Any], Texts] | None = None  # assigns roles; test rows then inform no earlier step
    # Whether the runner may leave the empty genes out. Not so where the user's own data can tell those genes apart.
    skips_empty_genes: Callable[[Result, Any], bool] = lambda result, options: False
    is_open: bool = True  # whether a call of a later step can change its options

    @property
    def name(self) -> str:
        """The name under which a result records the step."""
        return self.options.step

    def rests_on(self, run: Run, options: Options) -> set[Step]:
        """Return the steps whose output this step reads under these options."""
        return {*self.needs, *(step for step, is_needed in self.may_need.items() if is_needed(run, options))}


NOISE = Step(
    noise.NoiseOptions,
    noise.compute,
    ("guide_noise", "guide_noise_df"),
    is_current=noise.is_current,
    skips_empty_genes=_always,
)
TESTS = Step(
    testing.TestOptions,
    testing.compute,
    ("statistic", "statistic_df"),
    needs=(NOISE,),
    is_current=testing.is_current,
    skips_empty_genes=_always,
)
# The calls leave the empty genes out by themselves, once they have read the user's pairs. Their table of guides'
# means is not dropped with them, since it holds as long as the effects do.
CALLS = Step(
    calls.CallOptions,
    calls.compute,
    ("de", "n_affected", "n_other_affected", "simes_pvalue", "phenotype_pvalue", "listed_target"),
    needs=(TESTS,),
    is_current=calls.is_current,
)
SHRINKAGE = Step(
    shrinkage.ShrinkOptions,
    shrinkage.compute,
    (*shrinkage.FIELDS, "shrunk_error"),
    needs=(NOISE,),
    may_need={CALLS: lambda run, options: not options.on_average},  # a hit's interval stays off zero
    skips_empty_genes=_always,
    is_open=False,
)
LOCAL_ICP = Step(
    IcpOptions,
    search.compute,
    ("distance", "parents", "coefficient", "coefficient_error", "icp_placed", "icp_status", "icp_pvalue"),
    may_need={NOISE: lambda run, options: search.method_of(run.result, options).uses_noise},
    is_open=False,
)
EMBEDDING = Step(models.EmbeddingOptions, models.embed_genes, ("embedding",))
LABELS = Step(reference.LabelOptions, reference.line_up_labels, ())
DESCENDANTS = Step(
    selection.DescendantOptions,
    selection.compute,
    ("descendant", "n_descendants", "n_upstream"),
    needs=(CALLS,),
    may_need={LOCAL_ICP: lambda run, options: selection.RULES[options.rule].uses_distances},
    skips_empty_genes=_follows_from_hits_alone,
)
CONTAMINATION = Step(
    ContaminationOptions,
    contamination.compute,
    ("delta", "n_cal"),
    needs=(DESCENDANTS,),
    may_need={LABELS: lambda run, options: contamination.source_of(options).uses_labels},
    skips_empty_genes=lambda result, options: np.isscalar(options.delta),
)
INTERVALS = Step(
    IntervalOptions,
    conformal.compute,
    (
        *("role", "predicted", "scale", "excluded", "cell_variance", "effect_variance", "delta", "n_cal"),
        *(recalibrate.AS_PREDICTED, recalibrate.NOVELTY),
        *("lower", "upper", "pvalue", "fallback", "effective_size", "threshold", "coverage_floor"),
    ),
    needs=(CONTAMINATION,),
    may_need={
        LOCAL_ICP: lambda run, options: METHODS[options.method].uses_distances,
        LABELS: lambda run, options: METHODS[options.method].uses_labels,
        EMBEDDING: lambda run, options: models.embeds_cells(run, options.predictions),
    },
    roles=conformal.assign_roles,
    skips_empty_genes=_is_null_band,
    is_open=False,
)

STEPS = (NOISE, TESTS, CALLS, SHRINKAGE, LOCAL_ICP, EMBEDDING, LABELS, DESCENDANTS, CONTAMINATION, INTERVALS)
