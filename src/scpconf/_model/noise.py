"""The step that estimates the noise between guides or wells, and the warning where it cannot be told from effects."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from scpconf._design.design import context_positions
from scpconf._guides.guide_column import FEWEST_CONTROL_GUIDES
from scpconf._model.depth import SMALL_SHIFT
from scpconf._model.evidence import Evidence, concentration
from scpconf._result.promises import VARIANCES, check_needs
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util import findings, messages
from scpconf._util.checks import check_choice
from scpconf._util.messages import listing
from scpconf._util.options import Options
from scpconf.core import _guide_noise
from scpconf.core._moments import noise_scale
from scpconf.core._tails import nonzero_share
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Bools, Floats, Ints

Noise = Literal["auto", "controls", "quiet", "cells"]
# Where the noise can be learnt, and how a report says so
NOISES = {
    "controls": "Noise between guides was estimated from the control guides, and allowed for.",
    "quiet": "Noise between guides was estimated from the quietest perturbations, and allowed for.",
    "cells": "Cells were taken to be independent: noise between guides, clones or wells was not allowed for.",
}
_ENOUGH_COUNTS = 10  # the fit uses a sparse gene's pair only if this many of its cells are expected to be non-zero
_MOST_QUIET_ROWS = 1000
_TOLERATED_INFLATION = 1.1  # times the null variance that the quietest rows may show without a warning


@dataclass(frozen=True, kw_only=True)
class NoiseOptions(Options):
    """Where to learn the noise. `tl.affected_genes` describes the choices."""

    step = "noise"
    noise: Noise = "auto"

    def check(self) -> None:
        """Check that `noise` is one of the choices."""
        check_choice("noise", self.noise, ("auto", *NOISES))


def compute(run: Run, options: NoiseOptions) -> Output:
    """Estimate the noise between guides in each context.

    The output has the per-gene arrays `guide_noise`, in standard deviations of cells, and `guide_noise_df`. It has
    neither if cells are taken to be independent.
    """
    result, noise = run.result, choose(run.result, options.noise)
    if noise == "cells":
        return Output(notes={"noise_used": noise})
    fit = _fit_on_controls if noise == "controls" else _fit_on_quiet_rows
    fits = [fit(result, k, result.positions(rows)[run.seen[rows]]) for k, rows in enumerate(result.by_context())]
    if noise == "controls" and (lacking := _guides_by_context(result) < 2).any():
        names = listing(np.array(result.contexts)[lacking])
        text = f"There are no control guides in {names}: noise between guides is not allowed for there."
        findings.doubt("noise between guides", text, warns=False)
    ratio, df = np.stack(fits, axis=1)
    messages.log_info(f"noise between guides, from {noise} rows: median {np.sqrt(np.median(ratio)):.3f} cell SDs")
    return Output(
        per_gene={"guide_noise": np.sqrt(ratio), "guide_noise_df": df},
        notes={"noise_used": noise, "held_out": run.held_out if noise == "quiet" else None},
    )


def is_current(result: Result, options: NoiseOptions) -> bool:
    """Return whether these options choose the same source of noise as the stored estimate came from."""
    return bool(choose(result, options.noise) == result.params["noise"]["noise_used"])


def while_controls_are_held_out(result: Result, asked: Noise, are_guides: bool) -> Noise:
    """Return the `noise` option for the runs of the check, which hold out control guides.

    If the full screen uses its control guides, this is "controls". Left at "auto", a screen with just three of them
    would fall back to "cells" once one is held out. Random groups, which are no guides, show no noise.
    """
    return asked if choose(result, asked) != "controls" else "controls" if are_guides else "cells"


def choose(result: Result, asked: Noise) -> Noise:
    """Resolve `noise="auto"` for this screen, and refuse a choice that the screen cannot support."""
    most_guides = int(_guides_by_context(result).max())
    if asked == "auto":
        return "controls" if most_guides >= FEWEST_CONTROL_GUIDES and result.has_variances else "cells"
    if asked != "cells":
        check_needs(f"noise={asked!r}", [VARIANCES], result)
    if asked == "controls" and most_guides < 2:
        raise ValueError(
            f"noise='controls' needs two or more control guides or wells that reach `min_cells`, and there are "
            f"{most_guides}. Name their column in `guide_key=`, or pass noise='quiet'."
        )
    return asked


def _guides_by_context(result: Result) -> Ints:
    """Count the control guides of each context."""
    return np.bincount(context_positions(result.control_guides, result.contexts), minlength=result.n_contexts)


def _has_enough_counts(result: Result, context: int, n_cells: Floats) -> Bools:
    """Return rows × genes: whether each pair is tested, and has enough counts for its mean to be close to normal.

    `n_cells` is a column with each row's number of cells.
    """
    variance = cell_variance(result, context)
    usable = (result.per_gene["status"][context] == "ok") & (variance > 0)
    if not result.facts.non_negative:
        return np.broadcast_to(usable, (len(n_cells), len(usable)))
    share = nonzero_share(result.tested_control_mean[context], variance)
    return np.asarray(usable & ((n_cells * share >= _ENOUGH_COUNTS) | (share >= 0.5)))


def cell_variance(result: Result, context: int) -> Floats:
    """Each gene's variance among the control cells of a context."""
    if "control_variance" in result.per_gene:
        return np.asarray(result.per_gene["control_variance"][context])
    rows = result.positions(result.by_context()[context])[:100]  # against the rest, all rows have nearly the same
    return np.asarray(result["control_variance"][rows].sum(axis=0) / max(len(rows), 1))


def guide_variance_of_controls(result: Result) -> Floats:
    """Return the variance that noise between guides adds to the controls' mean.

    The array is contexts × genes, in units of each gene's variance among cells.
    """
    if not result.has_guide_noise or not len(guides := result.control_guides):
        return np.zeros((result.n_contexts, len(result.genes)))
    of_guide, n = context_positions(guides, result.contexts), guides["n_cells"].to_numpy(np.float64)
    total, squares = (np.bincount(of_guide, n**power, result.n_contexts)[:, None] for power in (1, 2))
    return np.asarray(np.nan_to_num(result.per_gene["guide_noise"]) ** 2 * squares / np.maximum(total, 1) ** 2)


def _standardised(result: Result, context: int, effect: Floats, n_cells: Floats) -> tuple[Floats, Bools]:
    """Return the effects in standard deviations of cells, and a mask of those that the fit can use."""
    with np.errstate(invalid="ignore", divide="ignore"):
        values = effect / np.sqrt(cell_variance(result, context)).astype(effect.dtype)
    return values, _has_enough_counts(result, context, n_cells) & np.isfinite(values)


def standardised_control_guides(result: Result, context: int, lines: Ints) -> tuple[Floats, Bools]:
    """Return the tested effects of some control guides of a context in standard deviations of cells, and the usable."""
    n_cells = result.control_guides["tested_n_cells" if result.asked.split_cells else "n_cells"].to_numpy(np.float64)
    name = "tested_control_effect" if "tested_control_effect" in result.features else "control_effect"
    return _standardised(result, context, result[name].T[lines], n_cells[lines, None])


def _fit_on_controls(result: Result, context: int, rows: Ints) -> tuple[Floats, Floats]:
    """Estimate one context's noise between guides from its control guides.

    Returns each gene's variance between guides over its variance among cells, and the degrees of freedom of that ratio.
    With `adjust`, a guide that seems to act off target is left out of the fit. It stays among the controls, so where it
    shifts their mean by enough to matter to the `rows`, that shift counts as noise.
    """
    guides = result.control_guides
    lines = np.flatnonzero(context_positions(guides, result.contexts) == context)
    prefix = "tested_" if result.asked.split_cells else ""
    n, n_control = (guides[prefix + name].to_numpy(np.float64)[lines, None] for name in ("n_cells", "n_control"))
    values, usable = standardised_control_guides(result, context, lines)
    if not len(lines):
        return np.zeros(len(result.genes)), np.full(len(result.genes), np.inf)
    sampling, weight = noise_scale(n, n_control) ** 2, concentration(guides)[lines]
    off_target = _guide_noise.off_target(values**2 / sampling, usable)
    if len(names := guides["guide"].iloc[lines[off_target.any(axis=1)]].tolist()):
        who = f"guide {listing(names)} stands" if len(names) == 1 else f"guides {listing(names)} stand"
        problem = (
            f"The control {who} out from the others on "
            f"{listing(result.genes.shown[off_target.any(axis=0)])}, as by an effect off its target."
        )
        remedy = f"{'It was' if len(names) == 1 else 'They were'} left out of the estimate of the noise between guides."
        findings.mendable(bool(result.asked.adjust), "control guide", problem, remedy, names)
    if not result.asked.adjust:
        return _guide_noise.fit_ratios(values**2, usable, sampling, weight, lost_df=1)

    is_out, share = off_target.any(axis=1), n / (n + n_control)
    values, left = np.nan_to_num(values, posinf=0, neginf=0) * (1 - share), 1 - share[is_out].sum()
    shift = share[is_out, 0] @ values[is_out] / left  # of the controls' mean
    values, level = (values + shift) / np.maximum(1 - share / left, 0.1), result.tested_control_mean[context]
    ratio, df = _guide_noise.fit_ratios(values**2, usable & ~is_out[:, None], sampling, weight, 1, level)
    if is_out.any() and len(rows):
        evidence = Evidence(result)
        matters = off_target.any(axis=0) & (np.abs(shift) > SMALL_SHIFT * np.median(evidence.row_scale[rows]))
        ratio += matters * shift**2 / np.median(evidence.concentration[rows])
    return ratio, df


def _fit_on_quiet_rows(result: Result, context: int, rows: Ints) -> tuple[Floats, Floats]:
    """Estimate one context's noise between guides from the third of `rows` with the smallest mean squared z-score.

    Returns each gene's variance between guides over its variance among cells, and the degrees of freedom of that ratio.
    """
    evidence = Evidence(result)

    def mean_square(block: slice) -> Floats:
        values, usable = _standardised(result, context, evidence.effect[rows[block]], evidence.n[rows[block]])
        z = values / evidence.row_scale[rows[block]].astype(values.dtype)
        return np.where(usable.any(axis=1), np.where(usable, z**2, 0).sum(axis=1) / usable.sum(axis=1).clip(1), np.inf)

    loudness = np.concatenate([np.empty(0), *map_threads(mean_square, slices(len(rows), len(result.genes)))])
    if len(rows) < 4:
        raise ValueError(
            f"noise='quiet' takes the quietest third of at least 4 perturbations, and there are {len(rows)}. "
            "Name control guides in `guide_key=`, or pass noise='cells'."
        )
    quiet = rows[np.argsort(loudness, kind="stable")[: -(-len(rows) // 3)]]
    quiet = quiet[:: -(-len(quiet) // _MOST_QUIET_ROWS)]
    values, usable = _standardised(result, context, evidence.effect[quiet], evidence.n[quiet])
    sampling = evidence.row_scale[quiet] ** 2
    return _guide_noise.fit_ratios(values**2, usable, sampling, concentration(result.rows)[quiet], lost_df=0)


def unexplained(result: Result, statistic: Floats, seen: Bools) -> list[float]:
    """Return each context's noise beyond that of the cells, as seen in the quietest tenth of its rows.

    It is in standard deviations of cells, and 0 where it is small or could be chance. Only the `seen` rows count.
    Without control guides, such noise cannot be told from effects that all perturbations have, so a doubt is reported.
    """
    evidence, noises, largest = Evidence(result), [], 1.0
    for context, rows in enumerate(result.by_context()):
        lines = result.positions(rows)[seen[rows]]
        inflation, n_genes = _inflation(evidence, statistic, context, lines)
        known = np.flatnonzero(~np.isnan(inflation))
        quietest = known[np.argsort(inflation[known], kind="stable")[: -(-len(known) // 10)]]
        noises.append(0.0)
        if len(known) < 10:
            continue
        sampling = evidence.row_scale[lines[quietest], 0] ** 2
        # Among many rows the quietest are no louder by chance, but for the error of the controls that all share.
        shared = float(np.mean(1 / evidence.n_control[lines[quietest], 0] / sampling))
        by_chance = _guide_noise.inflation_by_chance(float(n_genes[quietest].mean()), shared)
        if (factor := float(inflation[quietest].mean())) > max(_TOLERATED_INFLATION, by_chance):
            excess = (inflation[quietest] - 1) * sampling / concentration(result.rows)[lines[quietest], 0]
            noises[-1] = float(np.sqrt(max(excess.mean(), 0)))
            largest = max(largest, factor)
    if largest > 1:
        findings.doubt(
            "noise between guides",
            f"Even the quietest tenth of the perturbations varies {largest:.1f} times as much as their cells explain. "
            "Either nearly all perturbations move many genes, or guides, clones or wells differ by themselves, and "
            "then many hits are false.",
            fix="If a column has three or more control guides or wells, name it in `guide_key=`. If not, pass "
            "noise='quiet' to take the quietest perturbations as harmless. noise='cells' says the effects are real.",
        )
    return noises


def _inflation(evidence: Evidence, statistic: Floats, context: int, rows: Ints) -> tuple[Floats, Floats]:
    """Return how many times the null variance each row's statistics have, and how many genes that was read from."""

    def block(part: slice) -> Floats:
        z = statistic[rows[part]]
        usable = _has_enough_counts(evidence.result, context, evidence.n[rows[part]]) & ~np.isnan(z)
        return np.stack([_guide_noise.inflation(z, usable), usable.sum(axis=1)])

    inflation, n_genes = np.hstack([np.empty((2, 0)), *map_threads(block, slices(len(rows), statistic.shape[1]))])
    return inflation, n_genes
