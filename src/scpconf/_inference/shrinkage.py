"""The step behind `tl.shrink_effects`: estimates that borrow strength, with confidence intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from scipy import special

from scpconf._inference.testing import Tests
from scpconf._io.genes import indicator
from scpconf._model.control_cells import standardised_controls
from scpconf._model.evidence import Evidence, for_listed_rows
from scpconf._result.promises import CONFIDENCE_INTERVALS, check_needs
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util import findings, messages
from scpconf._util.checks import check_choice
from scpconf._util.options import Options, Params
from scpconf.core._coherence import as_a_change, at_every_size
from scpconf.core._programmes import CellNoise
from scpconf.core._ranks import check_level
from scpconf.core._shrink import Shrunk, shrink, shrink_list
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Floats, Ints, Rows

FIELDS = ("shrunk", "shrunk_lower", "shrunk_upper", "sign_error")
_SHRUNK_ATTRIBUTES = ("estimate", "lower", "upper", "sign_error")  # their names in `Shrunk`
# At this z, an estimate lies halfway between the shrunk effect and the measured one. Larger effects are left nearly as
# measured, because the programmes fit them only to within a few standard errors.
_HALF_UNSHRUNK_Z = 7.0
_FEWEST_LISTED = 1000  # pairs, to fit a prior to. Few of a list are real, and it takes dozens to learn their sizes
_MOST_CELLS, _FEWEST_CELLS = 4000, 40  # control cells from which to estimate how the genes' noise goes together


@dataclass(frozen=True, kw_only=True)
class ShrinkOptions(Options):
    """`tl.shrink_effects` describes each option."""

    step = "shrink_effects"
    alpha: float = 0.1
    coverage: Literal["each", "average"] = "each"

    def check(self) -> None:
        """Check `alpha` and `coverage`."""
        check_level("alpha", self.alpha, "0.1")
        check_choice("coverage", self.coverage, ("each", "average"))

    @classmethod
    def from_params(cls, params: Params) -> Self:
        """Read stored options. A record without `coverage` is from before layout 3, when intervals held on average."""
        return super().from_params({"coverage": "average"} | params if params else params)

    @property
    def on_average(self) -> bool:
        """Whether the intervals need only hold on average over pairs."""
        return self.coverage == "average"


def compute(run: Run, options: ShrinkOptions) -> Output:
    """Shrink the effects of each context, and return the estimates, their intervals and their signs' errors."""
    result, alpha = run.result, float(options.alpha)
    check_needs("`tl.shrink_effects`", CONFIDENCE_INTERVALS, result)
    contexts = [result.positions(rows) for rows in result.by_context()]
    parts = [shrink_rows(run, k, rows, alpha, on_average=options.on_average) for k, rows in enumerate(contexts)]
    order, pairs = np.argsort(np.concatenate(contexts)), {}
    for name, field in zip(FIELDS, _SHRUNK_ATTRIBUTES, strict=True):
        arrays = [getattr(part, field) for part in parts]
        pairs[name] = arrays[0] if len(parts) == 1 else np.concatenate(arrays)[order]
    notes: Params = {}
    if not options.on_average:
        notes = {"hits_are_real": True} | (
            _shrink_listed(result, pairs, alpha) if "given_pairs" in result.pairs else {}
        )
        pairs["shrunk_error"] = _hold_at_every_size(result, pairs, alpha)
    n_programmes = [part.n_programmes for part in parts]
    messages.log_info(f"{1 - alpha:.1%} confidence intervals, from {sum(n_programmes)} programmes; promise: estimate")
    if not run.has_cells:
        findings.note(
            "confidence intervals",
            "Without cells, it is not known which genes' noise goes together. The estimates assume that none does, "
            "and the intervals are widened by as much of each programme as even the quietest perturbations show.",
            is_loud=True,
        )
    source = "cells" if run.has_cells else "assumed independent"
    notes |= {"alpha": alpha, "promise": "estimate", "n_programmes": n_programmes, "noise_from": source}
    return Output(pairs=pairs, notes=notes)


def _shrink_listed(result: Result, pairs: dict[str, Floats], alpha: float) -> Params:
    """Give the listed pairs in `pairs`, in place, a prior of their own; or none if they are few. Say which.

    They were chosen for being likely to move, so the rest of the screen would shrink them far too much.
    """
    rows, genes = np.nonzero((result["given_pairs"] == 1) & np.isfinite(pairs["shrunk"]))
    error, evidence = np.empty(len(rows)), Evidence(result)

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        error[lines] = evidence.standard_error(block)[places, genes[lines]]

    for_listed_rows(result, rows, fill)
    z = result["effect"][rows, genes] / error
    own, has_prior = shrink_list(z, result["de"][rows, genes], alpha), len(z) >= _FEWEST_LISTED
    if not has_prior:
        own = replace(own, estimate=z, lower=z + special.ndtri(alpha / 2), upper=z - special.ndtri(alpha / 2))
    for name, field in zip(FIELDS, _SHRUNK_ATTRIBUTES, strict=True):
        pairs[name][rows, genes] = getattr(own, field) * (1 if name == "sign_error" else error)
    return {"listed_prior": "own" if has_prior else "none"}


def _hold_at_every_size(result: Result, pairs: dict[str, Floats], alpha: float) -> Floats:
    """Widen the posterior intervals in `pairs`, in place, so that they cover effects of every size.

    Large effects are moved back towards their measured values, and the intervals are made to agree with the hits.
    Returns each pair's posterior standard deviation, read from its interval before the widening.
    """
    tests, spread = Tests(result), np.empty(result.shape, dtype=np.float32)
    two_sided, one_sided = -float(special.ndtri(alpha / 2)), -float(special.ndtri(alpha))

    def widen(rows: slice) -> None:
        estimate, lower, upper, sign_error = (pairs[name][rows] for name in FIELDS)
        effect, error, is_hit = result["effect"][rows], tests.standard_error(rows), result["de"][rows]
        with np.errstate(all="ignore"):
            as_measured = 1 - 1 / (1 + np.square(np.square(effect / (_HALF_UNSHRUNK_Z * error))))
        for values, offset in ((estimate, 0), (lower, -two_sided), (upper, two_sided)):
            values += as_measured * (effect + offset * error - values)
        # A hit's posterior follows its own cells, so it is no fixed guess, and needs their two-sided bounds.
        spread[rows], reach = (upper - lower) / (2 * two_sided), error * np.where(is_hit, two_sided, one_sided)
        side = np.sign(np.where(is_hit, tests.statistic(rows), estimate))
        is_sure, before, hits = is_hit | (sign_error < alpha / 2), np.sign(estimate), np.nonzero(is_hit)
        plain = effect[hits] - two_sided * error[hits], effect[hits] + two_sided * error[hits]
        estimate[hits], (lower[hits], upper[hits]) = as_a_change(
            estimate[hits], (lower[hits], upper[hits]), plain, side[hits]
        )
        lower[:], upper[:] = at_every_size((lower, upper), (effect - reach, effect + reach), side, is_sure)
        sign_error[before * np.clip(estimate, lower, upper) < 0] = 0.5  # the hit overrules the programmes
        np.clip(estimate, lower, upper, out=estimate)

    map_threads(widen, slices(*result.shape))
    return spread


def _cell_noise(run: Run, context: int, genes: Rows, n_genes: int, most: int | None) -> CellNoise:
    """Estimate how the noise of some genes goes together, from at most `most` control cells.

    Where there are too few control cells, or none, the genes' noise is treated as independent.
    """
    if run.has_cells and len(cells := standardised_controls(run, most, context)) >= _FEWEST_CELLS:
        return CellNoise.of(np.ascontiguousarray(cells[:, genes]), np.random.default_rng(0).permutation(len(cells)))
    return CellNoise.independent(n_genes)


def shrink_rows(run: Run, context: int, rows: Ints, alpha: float, *, on_average: bool) -> Shrunk:
    """Shrink some rows of one context, in the units of the effects. A pair without a standard error gets NaN.

    No other row has a say, and nor has any gene that is not tested.
    """
    result, evidence = run.result, Evidence(run.result)
    varies, targets = result.per_gene["status"][context] == "ok", result.targets()
    genes: Rows = slice(None) if varies.all() else np.flatnonzero(varies)
    z = np.empty((len(rows), np.count_nonzero(varies)), dtype=np.float32)
    if not z.size:
        unknown = np.full((4, len(rows), len(varies)), np.nan, dtype=np.float32)
        return Shrunk(**dict(zip(_SHRUNK_ATTRIBUTES, unknown, strict=True)), n_programmes=0)

    def usable_errors(block: slice) -> Floats:
        error = evidence.standard_error(rows[block])
        return np.where((error > 0) & np.isfinite(error + result["effect"][rows[block]]), error, np.nan)[:, genes]

    def standardise(block: slice) -> None:
        z[block] = np.nan_to_num(result["effect"][rows[block]][:, genes] / usable_errors(block))

    map_threads(standardise, slices(*z.shape))
    is_target = indicator([targets[row] for row in rows], len(varies))[:, genes].astype(bool).toarray()
    noise = _cell_noise(run, context, genes, z.shape[1], _MOST_CELLS if on_average else None)
    is_real = None if on_average else result["de"][rows][:, genes]
    shrunk = shrink(z, is_target, evidence.control_share[rows], noise, alpha, is_real)

    def to_effects(block: slice) -> None:
        error = usable_errors(block)
        for values in (shrunk.estimate, shrunk.lower, shrunk.upper):
            values[block] *= error
        shrunk.sign_error[block][np.isnan(error)] = np.nan

    map_threads(to_effects, slices(*shrunk.estimate.shape))
    if varies.all():
        return shrunk
    arrays, n_programmes = {name: getattr(shrunk, name) for name in _SHRUNK_ATTRIBUTES}, shrunk.n_programmes
    for name in _SHRUNK_ATTRIBUTES:
        of_all_genes = np.full((len(rows), len(varies)), np.nan, dtype=np.float32)
        of_all_genes[:, genes] = arrays[name]
        arrays[name] = of_all_genes
    return Shrunk(**arrays, n_programmes=n_programmes)
