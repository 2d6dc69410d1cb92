"""The model: a tally of the design's units, with the contrast applied to it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from scpconf._design.design import Design
from scpconf._design.obs_columns import Column
from scpconf._model.contrast import Blocks, Contrast
from scpconf._model.levels import LevelSlopes
from scpconf._model.slopes import Slopes
from scpconf._model.units import Units
from scpconf._tally.cells import Cells
from scpconf._tally.members import as_members
from scpconf._tally.tally import AnyTally, Baseline, Parts, Tally
from scpconf.core._moments import Moments, difference
from scpconf.core._threads import slices
from scpconf.core._types import Floats, Ints, Rows


class Compared(NamedTuple):
    """Some units beside their references, as units × columns. One line stands for units that all have the same."""

    effect: Floats
    mean: Floats  # the unit's own, unadjusted
    variance: Floats  # among its cells, around what the model expects of each
    control_mean: Floats  # of the reference cells in its batches, its own cells aside
    control_variance: Floats

    def of_columns(self, columns: slice) -> Compared:
        """Return a view of some columns."""
        return Compared(*(values[:, columns] for values in self))


@dataclass(frozen=True, kw_only=True)
class Fit:
    """All that is needed to compare any of the units with its reference."""

    units: Units
    contrast: Contrast
    tally: AnyTally
    block_means: Floats  # blocks × columns, of the reference cells
    control: Moments  # of each stratum's reference cells: the spread that the model leaves, and its df + 1 as `n`
    slopes: Slopes | None
    level_slopes: LevelSlopes | None = None
    before_levels: Fit | None = None

    @property
    def without_levels(self) -> Fit:
        """The same fit, before any levels were allowed for."""
        return self.before_levels or self

    @classmethod
    def of(cls, design: Design, units: Units, contrast: Contrast, parts: Parts | None = None) -> Fit:
        """Tally the units, and any finer `parts`, in one pass. With batches, their control means are taken first."""
        source, blocks, spread = design.source, contrast.blocks, contrast.covariates
        with np.errstate(all="ignore"):  # genes with NaN or infinity are flagged afterwards
            reference = _controls_by_batch(design, blocks) if design.batches else None
            baseline = None if reference is None else Baseline(reference.mean, blocks.of_cell)
            tally: AnyTally
            if isinstance(source, Cells) and source.shared_pass is not None:
                tally = source.shared_pass.tally(source, units.members, baseline, parts)
            elif isinstance(source, Cells):
                tally = source.tally(units.members, baseline, None if spread is None else spread.regressors, parts)
            else:
                tally = source.tally(units.members, baseline)
            reference = reference or _reference_by_stratum(design, units, blocks, tally)
            slopes = None if spread is None else Slopes.fit(spread, units, tally, reference, blocks.stratum)

            of_stratum = as_members(blocks.stratum, design.n_strata).T
            mean = (of_stratum @ (reference.n[:, None] * reference.mean)) / (of_stratum @ reference.n)[:, None]
            squares = np.maximum(of_stratum @ reference.squares - (0 if slopes is None else slopes.explained), 0)
        return cls(
            units=units,
            contrast=contrast,
            tally=tally,
            block_means=reference.mean,
            control=Moments(contrast.stratum_df + 1, mean, squares),
            slopes=slopes,
        )

    def with_levels(self, source: Cells, contrast: Contrast) -> Fit:
        """Fit the levels of `contrast` on a sample of `source`, and return that fit. `self` must have no levels yet."""
        assert contrast.levels is not None
        with np.errstate(all="ignore"):
            fitted = contrast.levels.fit(source, contrast.covariates, self.slopes)
            squares = self.control.variance() * fitted.left_share * np.maximum(contrast.stratum_df, 1)[:, None]
        control = Moments(contrast.stratum_df + 1, self.control.mean, squares)
        return replace(self, contrast=contrast, control=control, level_slopes=fitted, before_levels=self)

    def with_columns(self, design: Design, columns: list[Column]) -> Fit:
        """Return the fit that allows for these categorical columns, and for no others."""
        plain = self.without_levels
        if not columns or not isinstance(design.source, Cells):
            return plain
        return plain.with_levels(design.source, plain.contrast.with_levels(design, self.units, columns))

    @cached_property
    def all_slopes(self) -> Floats:
        """Strata × (covariates, then levels) × columns."""
        slopes = [fitted.values.swapaxes(1, 2) for fitted in (self.slopes, self.level_slopes) if fitted is not None]
        return np.concatenate([np.empty((len(self.control.n), 0, self.block_means.shape[1])), *slopes], axis=1).copy()

    def compare(self, units: slice) -> Compared:
        """Apply the contrast to a range of the perturbations, or of the control guides."""
        contrast, own, stratum = self.contrast, self.tally.moments(units), self.units.stratum[units]
        of_strata = stratum if len(self.control.n) > 1 else slice(None)
        expected = _mean_of_blocks(self.block_means, contrast.shares, units)
        effect, squares, control_squares = own.mean - expected, own.squares, self.control.squares[of_strata]
        if contrast.gap.shape[1]:
            effect -= _adjustment(self.all_slopes, contrast.gap[units], stratum)
        if self.slopes is not None:
            squares = squares * self.slopes.left_share[of_strata]
        if self.level_slopes is not None:  # a unit that lies in one level has no spread between levels to lose
            like_controls = (
                control_squares * (contrast.df[units] / np.maximum(contrast.stratum_df[stratum], 1))[:, None]
            )
            squares = np.minimum(squares, np.maximum(squares * self.level_slopes.left_share[of_strata], like_controls))
        effect[:] = difference(effect, expected)

        if self.units.are_inside[units].any():  # take the units' own cells out of their reference
            n, left = contrast.n[units, None], 1 - contrast.overlap[units, None]
            effect /= left
            # The reference's mean is that of its other cells, plus the effect times the weight of the unit's own.
            expected = difference(expected - effect * n * contrast.of_means[units, None], expected)
            # Its sum of squares is the unit's, the other cells', and what the effect explains.
            of_both = np.maximum(control_squares - effect**2 * n * left, 0)
            squares = np.minimum(squares, of_both)
            control_squares = of_both - squares
            control_df = contrast.control_df[units]
        else:
            control_df = contrast.stratum_df[of_strata]
        return Compared(
            effect=effect,
            mean=own.mean,
            variance=squares / np.maximum(contrast.df[units], 1)[:, None],
            control_mean=expected,
            control_variance=control_squares / np.maximum(control_df, 1)[:, None],
        )


class PartSums:
    """The sums of some parts of the units, such as their guides, with what each part's own reference would give."""

    def __init__(self, design: Design, fit: Fit, parts: Parts, place: slice) -> None:
        """Work out each part's weights. `place` is where the fit's tally has these parts among all its parts."""
        assert isinstance(fit.tally, Tally) and fit.tally.of_parts is not None
        self.sums, self.n = fit.tally.of_parts[place], parts.members.sum(axis=0)
        self._stratum = fit.units.stratum[parts.unit]
        self._shares, self._gap = fit.contrast.weigh(design, parts.members, self._stratum)
        n_scales = fit.block_means.shape[1] // self.sums.shape[1]
        self.columns = slice(n_scales - 1, None, n_scales)  # the parts have counts where the tally has both scales
        self._block_means = np.ascontiguousarray(fit.block_means[:, self.columns])
        self._slopes = np.ascontiguousarray(fit.all_slopes[:, :, self.columns])

    def expected(self, parts: Rows) -> Floats:
        """Return parts × genes: the means that some parts would have without any effect. One line may stand for all."""
        expected = _mean_of_blocks(self._block_means, self._shares, parts)
        if self._gap.shape[1]:
            return expected + _adjustment(self._slopes, self._gap[parts], self._stratum[parts])
        return expected


def _mean_of_blocks(block_means: Floats, shares: sparse.csr_array, units: Rows) -> Floats:
    """Return the reference's means in some units' mixes of blocks. With one block, one line stands for all."""
    return np.asarray(shares[units] @ block_means if len(block_means) > 1 else block_means)


def _adjustment(slopes: Floats, gap: Floats, stratum: Ints) -> Floats:
    """Return units × columns: what each unit's `gap` does to its means, by `slopes` like those of `Fit.all_slopes`."""
    out = np.empty((len(stratum), slopes.shape[2]))
    for start, stop in pairwise([*np.flatnonzero(np.diff(stratum, prepend=-1)), len(stratum)]):  # runs of one stratum
        np.matmul(gap[start:stop], slopes[stratum[start]], out=out[start:stop])
    return out


def _controls_by_batch(design: Design, blocks: Blocks) -> Moments:
    """Return the moments of the control cells in each block. That takes a pass unless they are all kept."""
    source, block = design.source, np.where(design.is_reference, blocks.of_cell, -1)
    if isinstance(source, Cells) and not source.matrix.in_memory and source.matrix.has_kept(block >= 0):
        source, block = source.subset(block >= 0), block[block >= 0]
    return source.tally(as_members(block, len(blocks.n))).moments(slice(0, len(blocks.n)))


def _reference_by_stratum(design: Design, units: Units, blocks: Blocks, tally: AnyTally) -> Moments:
    """Pool the reference from a tally without batches, a few units at a time. Returns its moments in each block.

    A missing value in a table is left out. Among cells it takes out the gene, as if they had been summed together.
    """
    if design.facts.against == "nothing":
        return Moments(np.ones(len(blocks.n)), *np.zeros((2, len(blocks.n), len(design.genes))))
    block = np.searchsorted(blocks.stratum, units.stratum[units.reference]).clip(max=len(blocks.n) - 1)
    first, cuts = units.reference.start, slices(len(block), len(design.genes))
    pieces = [(slice(first + cut.start, first + cut.stop), block[cut]) for cut in cuts]
    return Moments.pooled_from(tally.moments, pieces, len(blocks.n), skips_missing=design.facts.rows_are != "cells")
