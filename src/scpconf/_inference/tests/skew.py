"""A permutation test of the difference of means, from its moments. Its tail has the skewness of sparse counts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from scpconf._inference.tests import HitTest, row_by_row
from scpconf._model.evidence import Evidence
from scpconf._model.variance import TwoSamples
from scpconf._result.promises import VARIANCES, Need
from scpconf.core._significance import standardise
from scpconf.core._tails import SkewTails, nonzero_share
from scpconf.core._types import Floats, Ints, Rows

_RARE = 5  # a gene is rare in a group that is expected to have fewer non-zero cells than this
_NON_NEGATIVE = Need(
    lambda result: result.facts.non_negative or result.readout_units is not None,
    "counts or log expression, and these values can be negative. Use test='student'.",
)


def _moments(evidence: Evidence, rows: Rows) -> tuple[Floats, TwoSamples, Floats, Floats | None]:
    """Return some rows' effects, their variances and sizes, the controls' mean, and the controls' measured skewness.

    For pairs that depth or composition shifts far, these are on the scale of counts instead of logs. The skewness is
    `None` where it was not measured.
    """
    result, effect, samples = evidence.result, evidence.effect[rows], evidence.samples(rows)
    mean: Floats = evidence.in_context(result.tested_control_mean, rows).astype(np.float32)
    skewness = (
        evidence.in_context(result.per_gene["control_skewness"], rows)
        if "control_skewness" in result.per_gene
        else None
    )
    if evidence.counts is None or skewness is None or not (is_off := evidence.counts[rows, 0] >= 0).any():
        return effect, samples, mean, skewness
    line, noise, weight, skew = evidence.counts[rows][is_off].T[:, :, None].astype(np.float32)
    of_controls, dispersion, of_counts = (
        evidence.in_context(result.per_gene[f"count_{name}"], result.positions(rows)[is_off]).astype(np.float32)
        for name in ("mean", "dispersion", "skewness")
    )
    change, variance = (result[f"count_{name}"].T[line[:, 0].astype(int)] for name in ("effect", "variance"))
    share = (samples.n / (samples.n + samples.n_control))[is_off].astype(np.float32) * (evidence.against == "control")
    pooled, stays = np.maximum(of_controls + share * change, 0), np.isnan(change)

    def mixed(on_logs: Floats, on_counts: Floats) -> Floats:
        values = np.array(np.broadcast_to(on_logs.astype(np.float32, copy=False), effect.shape), order="C")
        values[is_off] = np.where(stays, values[is_off], on_counts)
        return values

    at_this_depth = mixed(samples.control_variance, pooled * noise + pooled**2 * dispersion * weight)
    samples = replace(samples, variance=mixed(samples.variance, variance), control_variance=at_this_depth)
    return mixed(effect, change), samples, mixed(mean, of_controls), mixed(skewness, of_counts * skew)


def _statistic(evidence: Evidence, rows: Rows) -> Floats:
    """Return each effect over its standard error under permutation of the cells' labels."""
    effect, samples, _, _ = _moments(evidence, rows)
    error = samples.standard_error(samples.joint_variance(effect))
    if evidence.result.is_amount.any():  # no model says how much more a score varies in shallower cells
        error = np.where(evidence.result.is_amount, np.maximum(error, samples.welch_error()), error)
    return standardise(effect, error)


def _tails(evidence: Evidence, rows: Rows, statistic: Floats) -> SkewTails:
    """Return the skewed null distributions of some rows' statistics."""
    effect, samples, stored, skewness = _moments(evidence, rows)
    total = samples.n + samples.n_control
    shift = effect * (samples.n / total).astype(np.float32)
    # Against the rest, the stored mean is that of all cells.
    mean, of_controls = (stored + shift, stored) if evidence.against == "control" else (stored, stored - shift)
    variance = samples.joint_variance(effect) * (1 - 1 / total).astype(np.float32)

    share = nonzero_share(mean, variance)
    share[:, evidence.result.is_amount] = 1

    def nonzero_cells(lines: Ints, genes: Ints) -> tuple[Floats, Floats]:
        """Estimate for a list of pairs how many of the group's cells are non-zero, and how many of its controls."""

        def at(values: Floats) -> Floats:
            return np.broadcast_to(values, effect.shape)[lines, genes].astype(np.float64)

        n, n_control = at(samples.n), at(samples.n_control)
        control_mean = np.where(at(of_controls) > 1e-5 * at(mean), at(of_controls), 0)
        own_mean = control_mean + at(effect)
        own = n * nonzero_share(own_mean, at(samples.variance) * (1 - 1 / n))
        # One large value makes the controls seem to have few, so their sum is also counted in the group's values.
        by_sum = own * (n_control * control_mean) / np.maximum(n * own_mean, 1e-30)
        return own, np.maximum(n_control * nonzero_share(control_mean, at(samples.control_variance)), by_sum)

    return SkewTails(
        nonzero_cells=nonzero_cells,
        measured=skewness,
        statistic=statistic,
        share=share,
        n=samples.n,
        n_control=samples.n_control,
        inflation=evidence.guide_inflation(rows),
        df=evidence.guide_noise_df(rows),
    )


def _planned_tails(statistic: Floats, *, mean: Floats, variance: Floats, **sizes: Any) -> SkewTails:
    """Return the null distributions for a planned screen, from each gene's mean and variance among the controls."""
    return SkewTails(statistic=statistic, share=np.nan_to_num(nonzero_share(mean, variance)), **sizes)


def _band_floor(mean: Floats, variance: Floats, n_cells: Floats, alpha: float) -> Floats | None:
    """Return genes × rows: the least half-width of a null band that holds as many non-zero cells as chance gives.

    A rare gene's effect moves in steps of one cell, and how many steps are usual depends on the number of cells. Other
    genes get 0, and `None` is returned if no gene is rare.
    """
    share = nonzero_share(mean, variance)
    rare = np.flatnonzero((share > 0) & (share < 0.5) & (share * n_cells.min(initial=np.inf) < _RARE))
    if not len(rare):
        return None
    expected = share[rare, None] * n_cells
    # The Poisson means at which the upper α quantile steps up
    steps = special.gammaincinv(np.arange(1, 8 * _RARE), alpha)
    most = np.searchsorted(steps[steps < _RARE], expected)
    of_zeros = np.where(np.exp(-expected) > alpha, 1 + 1e-6, 0)  # a group without counts, where that is usual
    floor = np.zeros((len(mean), n_cells.shape[1]))
    floor[rare] = np.where(expected < _RARE, mean[rare, None] * np.maximum((most + 0.5) / expected - 1, of_zeros), 0)
    return floor


ENTRY = HitTest(
    description="a test of mean expression whose tail allows for the skewness of sparse counts",
    statistic=row_by_row(_statistic),
    of_rows=_statistic,
    tails=_tails,
    planned_tails=_planned_tails,
    band_floor=_band_floor,
    sees_counts=True,
    needs=(VARIANCES, _NON_NEGATIVE),
)
