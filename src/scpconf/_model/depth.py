"""Depth and composition: the two ways in which a unit's library sizes move all its genes at once.

Cells that are shallower have lost molecules at random. That lowers a mean of logs, and leaves a mean of normalised
counts as it is. If some genes take more of the reads, all others are scaled down by one factor. So on counts the
adjustment is exact. On logs it is a shift that holds while it is small, and the other pairs are tested on counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from scpconf._design.design import Design
from scpconf._design.source import usual_totals
from scpconf._io.matrix import Matrix
from scpconf._model.control_cells import Shapes
from scpconf._model.fit import Compared, Fit
from scpconf._tally.cells import Cells
from scpconf._tally.tally import COUNTS, LOGS, Tally
from scpconf._util import findings
from scpconf.core._composition import composition, most_precise
from scpconf.core._moments import TARGET_SUM
from scpconf.core._ratios import mean_log
from scpconf.core._signs import unlogged
from scpconf.core._types import Bools, Floats, Ints

SMALL_SHIFT = 0.5  # standard errors. A pair that is shifted by more is tested on counts
_SHALLOW = -0.2  # in log depth. Below it, logs vary more than the controls' do, and all pairs are tested on counts
_DEPTHS = np.linspace(-3.125, 3.125, 26)  # the log depths at which the response to thinning is tabulated


def worth_of_one_count(design: Design, cells: Cells) -> tuple[Floats | None, bool]:
    """Return what one count is worth in each cell after normalising, and whether that is exact. Call it after a tally.

    In logs of normalised counts, it is the smallest value. Other logs have at most a column of totals to go by.
    """
    if cells.depths is None:
        return None, False
    depths, is_exact = cells.depths.known, True
    if not cells.normalize:
        logs = cells.matrix.sample_of_rows * (cells.matrix.by_column or cells.depths.counted_genes)
        counts = unlogged(logs, design.facts.log_base)
        counts = (counts := counts * depths[cells.matrix.sampled_rows, None] / TARGET_SUM)[counts > 0]
        is_exact = bool(np.count_nonzero(np.abs(counts - np.rint(counts)) < 0.01) >= 0.9 * max(len(counts), 1))
    if not is_exact:
        if (column := usual_totals(design.cells.screen)) is None:
            findings.note("depth", "These logs do not tell the cells' depths, so depth and composition were left in.")
            return None, False
        depths = column[1]
    if not (is_known := design.used & (depths > 0)).any():
        return None, False
    return TARGET_SUM / np.where(is_known, depths, np.median(depths[is_known])), is_exact


class Mended(NamedTuple):
    """Some units' comparisons after depth and composition, as units × genes, and what was found of each unit."""

    logs: Compared
    counts: Compared
    on_counts: Bools  # the pairs whose logs are shifted too far to test
    of_units: dict[str, Floats]


@dataclass(frozen=True, kw_only=True)
class DepthAdjustment:
    """Each unit's depth beside its reference's, and how each gene of the controls responds to depth."""

    fit: Fit
    is_exact: bool  # whether the values tell the cells' depths
    applies: bool  # if not, the comparisons stay as they are, and the shifts are only measured
    finds_composition: bool
    is_gene: Bools  # the features that a composition is read from
    to_natural_log: float
    gap: Floats  # each unit's mean log depth, less its reference's
    gap_error: Floats
    noise: Floats  # units × (own, its reference's, its stratum's): the mean worth of one count
    context: Ints  # of each unit
    response: Floats  # contexts × `_DEPTHS` × genes: see `_response_to_thinning`

    @classmethod
    def of(
        cls, design: Design, fit: Fit, context: Ints, one_count: Floats, is_exact: bool, shapes: Shapes
    ) -> DepthAdjustment:
        """Measure each unit's depth against its reference, by fitting log depth and one count's worth as two genes."""
        source = Cells(Matrix(np.column_stack([-np.log(one_count), one_count])), normalize=False)
        depths = Fit.of(replace(design, source=source), fit.units, fit.without_levels.contrast)
        depths = depths if fit.contrast.levels is None else depths.with_levels(source, fit.contrast)
        assert isinstance(fit.tally, Tally)
        units, is_finite = slice(0, len(context)), np.isfinite(fit.tally.sums[:, LOGS, 0].sum(axis=0))
        with np.errstate(all="ignore"):
            kinds = [depths.compare(own) for own in (fit.units.perturbations, fit.units.control_guides)]
            gap, mean = (np.vstack([getattr(own, name) for own in kinds]) for name in ("effect", "mean"))
            of_strata = depths.control.of_units(fit.units.stratum[units])
            return cls(
                fit=fit,
                is_exact=is_exact,
                applies=bool(design.asked.adjust) and is_exact,
                finds_composition=design.asked.size_key is None or not design.facts.normalized,
                is_gene=is_finite if design.genes.is_gene is None else is_finite & design.genes.is_gene,
                to_natural_log=design.facts.to_natural_log,
                gap=gap[:, 0],
                gap_error=np.sqrt(of_strata.variance()[:, 0] * fit.contrast.variance[units]) + 1e-6,
                noise=np.column_stack([mean[:, 1], (mean - gap)[:, 1].clip(one_count.min()), of_strata.mean[:, 1]]),
                context=context,
                response=_response_to_thinning(shapes, design.facts.to_natural_log),
            )

    def mend(self, logs: Compared, counts: Compared, units: slice) -> Mended:
        """Bring some units' comparisons, on both scales, to the depth and composition of their references."""
        scale, (log_factor, factor_z) = np.sqrt(self.fit.contrast.variance[units]), self._composition(counts, units)
        # Reads that other genes have gained make a cell's size larger, and its other genes no deeper.
        depth, factor = (self.gap[units] + log_factor)[:, None], np.exp(log_factor)[:, None]

        place = np.interp(depth[:, 0], _DEPTHS, np.arange(len(_DEPTHS))).clip(max=len(_DEPTHS) - 1.001)
        below, above = (self.response[self.context[units], np.nan_to_num(place).astype(int) + k] for k in (0, 1))
        by_depth = depth.astype(np.float32) * (below + (above - below) * (place % 1).astype(np.float32)[:, None])
        errors_per_log = 1 / (np.sqrt(logs.control_variance) * scale[:, None])
        shift = np.abs(by_depth) * logs.control_mean * errors_per_log
        of_units = {"depth_z": depth[:, 0] / self.gap_error[units], "depth_shift": _large_shifts(shift)}
        of_units |= {"log_factor": log_factor, "composition_z": factor_z, "composition_shift": np.zeros(len(scale))}
        mean = logs.mean
        if log_factor.any():
            of_controls = self._scaled(logs.control_mean, logs.control_variance, factor) - logs.control_mean
            of_units["composition_shift"] = _large_shifts(by_factor := np.abs(of_controls) * errors_per_log)
            mean, shift = self._scaled(mean, logs.variance, 1 / factor), shift + by_factor

        if not self.applies:
            factor, shift, depth = np.ones_like(factor), np.zeros_like(shift), np.zeros_like(depth)
        else:
            # A mean far below what depth alone would give is shifted by less, so that zero stays zero.
            expected = (at_full_depth := np.maximum(logs.control_mean, 0)) * np.exp(by_depth)
            mean = mean + (at_full_depth - expected) * np.fmin(2 * mean / expected, 1)
            mean = np.where(logs.effect == 0, logs.mean, mean)  # a column with one value in all cells holds no counts
            logs = logs._replace(effect=logs.effect + (mean - logs.mean), mean=mean)
        if (factor != 1).any():
            mean, variance = counts.mean / factor, counts.variance / factor**2
            counts = counts._replace(effect=counts.effect + (mean - counts.mean), mean=mean, variance=variance)
        of_units |= self._counting_noise(units, factor[:, 0])
        return Mended(logs, counts, (shift > SMALL_SHIFT) | (depth < _SHALLOW), of_units)

    def _composition(self, counts: Compared, units: slice) -> Floats:
        """Return 2 × units: each one's log factor and its z-score, from the genes whose counts vary least."""
        stratum, scale = self.fit.units.stratum[units], np.sqrt(self.fit.contrast.variance[units])
        found = np.zeros((2, len(stratum)))
        for k in np.unique(stratum) if self.finds_composition else ():
            control, own = self.fit.control.of_units(np.array([k])).of_columns(COUNTS), stratum == k
            precision = np.nan_to_num(control.mean[0] ** 2 / control.variance()[0], posinf=0) * self.is_gene
            genes = most_precise(precision)
            mean, effect = (values[:, genes][own] for values in (counts.mean, counts.effect))
            found[:, own] = composition(mean / (mean - effect), precision[genes], scale[own])
        return found

    def _counting_noise(self, units: slice, factor: Floats) -> dict[str, Floats]:
        """Return what fold changes and the test on counts need of some units, whose counts were divided by `factor`."""
        contrast, (own, theirs, usual) = self.fit.contrast, self.noise[units].T
        own = own / factor
        return {
            "composition": factor,
            "relative_depth": usual / own,
            "relative_control_depth": usual / theirs,
            "count_noise": (own / contrast.n[units] + theirs / contrast.n_control[units]) / contrast.variance[units],
            "count_skew": np.sqrt(np.maximum(own / usual, 1)),
        }

    def _scaled(self, mean: Floats, variance: Floats, factor: Floats) -> Floats:
        """Return the mean logs after scaling the counts by `factor`, as if the cells held zero or one other value."""
        level = np.clip((mean + variance / np.maximum(mean, 1e-30)) * self.to_natural_log, 1e-30, 50)
        return np.asarray(mean * np.log1p(factor * np.expm1(level)) / level)

    def dispersion(self, strata: Ints) -> Floats:
        """Return strata × genes: the controls' squared relative spread of counts, beyond that of counting alone."""
        control = self.fit.control.of_units(strata).of_columns(COUNTS)
        noise = np.zeros(len(self.fit.control.n))
        noise[self.fit.units.stratum[: len(self.noise)]] = self.noise[:, 2]
        beyond = np.maximum(control.variance() - control.mean * noise[strata, None], 0)
        return np.asarray(beyond / np.maximum(control.mean**2, 1e-30))


def _response_to_thinning(shapes: Shapes, to_natural_log: float) -> Floats:
    """Return contexts × `_DEPTHS` × genes: the change in the log of each gene's mean log, per unit of log depth.

    At the controls' own depth it is measured on their cells. From there it bends as it does for Poisson counts.
    """
    levels = np.log(np.maximum(np.nan_to_num(shapes.mean) * to_natural_log, 1e-30))
    elasticity, response = np.nan_to_num(shapes.thinning / shapes.mean / to_natural_log, posinf=0), []
    for level, one_count in zip(levels, shapes.one_count.clip(1e-9), strict=True):
        means = np.geomspace(1e-2, 1e3, 50) * one_count
        at_depths = np.log([mean_log(means, one_count * np.exp(-depth)) for depth in (0, *_DEPTHS)])
        slopes = (at_depths[1:] - at_depths[0]) / _DEPTHS[:, None]
        response.append(
            [np.interp(level, at_depths[0], bend) for bend in slopes / slopes[np.abs(_DEPTHS) < 0.2].mean(0)]
        )
    return np.asarray(elasticity[:, None] * response, np.float32)


def _large_shifts(shift: Floats) -> Floats:
    """Return the share of each unit's genes that are shifted by more than `SMALL_SHIFT`, of those that vary."""
    return np.asarray((shift > SMALL_SHIFT).sum(axis=1) / np.maximum(np.isfinite(shift).sum(axis=1), 1))
