"""Whether the screen's own test would detect an effect, given its noise, and how many cells that takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from scpconf._inference.calls import CallOptions
from scpconf._inference.testing import used_test
from scpconf._model.counts import FoldChangeScale
from scpconf._model.evidence import Evidence
from scpconf._model.noise import cell_variance
from scpconf._result.result import Result
from scpconf.core._tails import Tails
from scpconf.core._types import Bools, Floats, Ints

_CELL_GRID = np.unique(np.geomspace(3, 1e6, 400).round())[:, None]  # the numbers of cells that are tried
_GUIDE_GRID = (1, 2, 3, 4, 5, 6, 8, 10, 15, 20, 30, 50, 100)  # the numbers of guides that are tried


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The arguments of `tl.cells_needed`, whose docstring describes each."""

    effect: float
    is_fold_change: bool
    power: float
    level: float | None
    n_guides: int | None
    n_control: float | None


def cells_needed(result: Result, context: int, genes: Ints, plan: Plan) -> pd.DataFrame:
    """Make the table of `tl.cells_needed` for one context, with a line for each of the `genes`.

    A line has the effect, the numbers of cells and guides that detect it, and advice on what is lacking if no number of
    cells does.
    """
    detection = _Detection(result, context, genes, plan)
    n_guides = plan.n_guides or detection.usual_guides
    n_cells = detection.fewest_cells(n_guides, detection.n_control)
    guides_needed = np.where(np.isfinite(n_cells), n_guides, np.nan)
    for more in (n for n in _GUIDE_GRID if n > n_guides and detection.guide_variance.any()):
        guides_needed[np.isnan(guides_needed) & np.isfinite(detection.fewest_cells(more, detection.n_control))] = more
    controls_would_do = np.isfinite(detection.fewest_cells(n_guides, 1e9))
    advice = np.select(
        [~detection.can_occur, np.isfinite(n_cells), ~np.isnan(guides_needed), controls_would_do],
        ["out of the gene's range", "enough", "more guides", "more control cells"],
        "more guides, and more control guides" if detection.guide_variance.any() else "a larger effect",
    )
    columns = {"effect": detection.effect, "n_cells": np.where(detection.can_occur, n_cells, np.nan)}
    return pd.DataFrame(columns | {"n_guides": n_guides, "guides_needed": guides_needed, "advice": advice})


class _Detection:
    """Predicts whether the screen's test would detect the planned effect on some genes, at each number of cells.

    For each gene, `effect` is the planned change in the unit of the analysed values. `can_occur` is false for a gene
    that does not vary, or that the effect would take below zero where values cannot be negative.
    """

    def __init__(self, result: Result, context: int, genes: Ints, plan: Plan) -> None:
        self.plan, rows = plan, result.rows.iloc[result.by_context()[context]]
        self.response, self.genes = Response(result, context), genes
        means, variances, varies = self.response.means, self.response.variances, self.response.varies
        self.effect = np.full(len(genes), plan.effect)
        if plan.is_fold_change:
            self.effect = self.response.scale.effect(genes, plan.effect)
        self.can_occur: Bools = varies[genes] & ((means[genes] + self.effect >= 0) | (not result.facts.non_negative))

        self.n_control = plan.n_control or float(rows["n_control"].median())
        self.guide_variance = np.zeros(len(genes))
        self.guide_df = None
        if result.has_guide_noise:
            self.guide_variance = result.per_gene["guide_noise"][context, genes] ** 2
            self.guide_df = result.per_gene["guide_noise_df"][context, genes]
        # A concentration is the sum of the guides' squared shares of the cells: 1/k for k equally common guides.
        sizes = result.control_guides.get("n_cells", pd.Series([1])).to_numpy(np.float64)
        self.control_concentration = float(((sizes / sizes.sum()) ** 2).sum()) if len(result.control_guides) else 0.0
        usual = float(rows["guide_concentration"].median()) if "guide_concentration" in rows else 1.0
        self.usual_guides = max(round(1 / max(usual - self.control_concentration, 0.01)), 1)

        # To be a row's only hit, a p-value must be below the FDR divided by the number of genes. Where the test
        # weights the genes, that level is scaled by the gene's weight over the mean weight.
        self.level = plan.level or result.options(CallOptions).fdr / max(int(varies.sum()), 1)
        self.mean_weight: Floats | None = None
        if plan.level is None and varies.any():
            mean, variance = means[None, varies], variances[None, varies]
            everything = self.response.planned_tails(
                mean, mean=mean, variance=variance, n=_CELL_GRID, n_control=_CELL_GRID, df=None
            )
            if (weights := everything.weights()) is not None:
                self.mean_weight = weights.mean(axis=1, keepdims=True)

    def fewest_cells(self, n_guides: int, n_control: float) -> Floats:
        """Return, for each gene, the fewest cells that detect the effect with the planned power; inf if none do."""
        n, variance = _CELL_GRID, np.where(self.response.varies, self.response.variances, np.nan)[self.genes]
        between_guides = self.guide_variance * variance * (1 / n_guides + self.control_concentration)
        groups = Groups(n, np.full(n.shape, n_control), variance, between_guides, self.guide_df)
        tails = self.response.tails(self.genes, self.effect, groups, self.plan.power)
        shape, weights = tails.statistic.shape, tails.weights()
        p = tails.pvalues(*np.indices(shape).reshape(2, -1)).reshape(shape)
        passes = p <= (
            self.level if weights is None or self.mean_weight is None else self.level * weights / self.mean_weight
        )
        return np.where(passes.any(axis=0), n[passes.argmax(axis=0), 0], np.inf)


@dataclass(frozen=True)
class Groups:
    """The perturbed cells and the controls that a test would compare. The arrays broadcast, and sizes are columns."""

    n: Floats
    n_control: Floats
    variance: Floats  # among control cells
    beyond_cells: Floats  # what guides and replicates add to the variance of an effect
    df: Floats | None  # of the noise between guides
    skewness: Floats | None = None  # among control cells

    @classmethod
    def as_measured(cls, evidence: Evidence, block: Ints, places: Ints, genes: Ints) -> Groups:
        """Return the screen's own groups, with a line for each of a list of pairs whose rows are `block[places]`."""
        samples, inflation, per_gene = evidence.samples(block), evidence.inflation(block), evidence.result.per_gene
        n, n_control, context = samples.n[places], samples.n_control[places], evidence.context[block[places]]
        variance = np.broadcast_to(samples.control_variance, samples.variance.shape)[places, genes, None]
        beyond = (0 if inflation is None else inflation[places, genes, None] - 1) * variance * (1 / n + 1 / n_control)
        df, skewness = (
            per_gene[name][context, genes, None] if name in per_gene else None
            for name in ("guide_noise_df", "control_skewness")
        )
        return cls(n, n_control, variance, beyond, df, skewness)

    @property
    def null_variance(self) -> Floats:
        """The variance of an effect where there is none."""
        return np.asarray(self.variance * (1 / self.n + 1 / self.n_control) + self.beyond_cells)


class Response:
    """What a change of each gene would do to its mean and variance in one context, and to the screen's test."""

    def __init__(self, result: Result, context: int) -> None:
        self.means, self.variances = result.tested_control_mean[context], cell_variance(result, context)
        self.varies = (result.per_gene["status"][context] == "ok") & (self.variances > 0)
        self.planned_tails, self.is_expression = used_test(result).planned_tails, result.facts.non_negative
        self.scale, self._trend = FoldChangeScale(result, context, self.means), None
        if self.is_expression and self.varies.any():
            self._trend = _VarianceTrend(self.means[self.varies], self.variances[self.varies])

    def tails(self, genes: Ints, effect: Floats, groups: Groups, power: float) -> Tails:
        """Return the tests of some effects in an unlucky experiment: one that is beaten with the chance `power`.

        There, noise takes that quantile of itself off each effect. An effect that still passes is found with `power`.
        """
        n, n_control, total, mean = groups.n, groups.n_control, groups.n + groups.n_control, self.means[genes]
        own_variance = groups.variance * (1 if self._trend is None else self._trend(mean + effect) / self._trend(mean))
        noise = np.sqrt(own_variance / n + groups.variance / n_control + groups.beyond_cells)
        seen = np.sign(effect) * np.maximum(np.abs(effect) - special.ndtri(power) * noise, 0)
        variance = (n * own_variance + n_control * groups.variance + seen**2 * n * n_control / total) / total
        sampling = variance * (1 / n + 1 / n_control)
        return self.planned_tails(
            np.nan_to_num(seen / np.sqrt(sampling + groups.beyond_cells)),
            mean=mean + seen * n / total,
            variance=variance,
            n=n,
            n_control=n_control,
            inflation=np.nan_to_num(1 + groups.beyond_cells / sampling, nan=1),
            df=groups.df,
            measured=groups.skewness,
        )


class _VarianceTrend:
    """How the variance among cells changes with a gene's mean, by the medians of genes of like expression."""

    def __init__(self, means: Floats, variances: Floats) -> None:
        bins = np.array_split(np.argsort(means), np.clip(len(means) // 10, 1, 20))
        self.is_known = len(bins) > 1
        self.means, self.variances = (np.array([0, *(np.median(v[b]) for b in bins)]) for v in (means, variances))

    def __call__(self, mean: Floats) -> Floats:
        if not self.is_known:
            return np.ones_like(mean)
        return np.asarray(np.maximum(np.interp(mean, self.means, self.variances), 1e-12))
