"""The one contrast: the weights that compare each unit with its reference. They follow from the design alone.

The reference cells lie in *blocks*: one for each batch of each stratum. A unit with the shares w of its cells in the
blocks has the weights L = (1 on itself, −w on the blocks), and

    effect = L · (means − z̄ · slopes) ÷ (1 − overlap)

A control guide, and any unit at high MOI or against the rest, is a part of its own reference. Its `overlap` is the
weight of its own cells there, and dividing by 1 − overlap takes them out exactly (Frisch and Waugh, 1933).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from scpconf._design.design import Design
from scpconf._design.obs_columns import Column
from scpconf._design.replicates import without_controls
from scpconf._model.levels import Levels
from scpconf._model.slopes import CovariateSpread
from scpconf._model.units import Units
from scpconf._tally.members import as_shares, cells_in_blocks
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats, Ints

_MOST_OVERLAP = 1 - 1e-6  # so that a control guide which is all of its reference divides by no zero
_ALONE_IN_ITS_LEVELS = 0.9  # a unit with this much of the reference in its levels has too little to be compared with


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """The batches of each stratum that have reference cells."""

    of_cell: Ints  # -1 where the cell's batch has none
    stratum: Ints  # of each block
    batch: Ints  # of each block
    n: Floats  # reference cells in each block

    @classmethod
    def of(cls, design: Design) -> Blocks:
        """Count the reference cells in each batch of each stratum, and leave out the blocks that have none.

        Values that are effects already are compared with a zero as exact as infinitely many cells.
        """
        n_batches, is_reference = max(len(design.batches), 1), design.is_reference
        n: Floats = np.zeros(design.n_strata * n_batches) + (np.inf if design.facts.against == "nothing" else 0)
        n += np.bincount(design.block[is_reference], design.source.n_cells[is_reference], len(n))
        stratum, batch = np.divmod(np.flatnonzero(n), n_batches)
        position = np.where(n > 0, np.cumsum(n > 0) - 1, -1)
        return cls(of_cell=position[design.block], stratum=stratum, batch=batch, n=n[n > 0])


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """The weights of each unit, and how precise they make its effect."""

    blocks: Blocks
    n: Floats  # cells in each unit
    shares: sparse.csr_array  # units × blocks: w
    covariates: CovariateSpread | None
    levels: Levels | None = None
    gap: Floats  # units × (covariates, then levels): L · z̄, scaled so that each slope has the error of one cell
    of_means: Floats  # Σ w²/n over the blocks: the variance of the reference's mean, in variances of one cell
    overlap: Floats  # 0 for a unit outside its reference
    df: Floats  # of each unit's own variance
    control_df: Floats  # of the variance of each unit's reference
    stratum_df: Floats  # of the variance among all reference cells of each stratum

    @classmethod
    def of(cls, design: Design, units: Units) -> Contrast:
        """Work out the weights. A perturbation that has no reference, or that the covariates explain, is refused."""
        if design.facts.rows_are != "cells" and (design.covariates is not None or design.members is not None):
            raise ValueError(
                "`covariates` and high MOI need single cells, and these rows are groups. Start from the cells."
            )
        blocks, own = Blocks.of(design), units.perturbations
        _refuse_batches_without_controls(design, blocks)
        stratum_df = np.bincount(blocks.stratum, blocks.n - 1, design.n_strata).astype(np.float64)
        _refuse_too_few_controls(design, np.setdiff1d(units.stratum[own], blocks.stratum))  # those with none at all

        in_blocks = cells_in_blocks(units.members, blocks.of_cell, len(blocks.n), design.source.n_cells)
        n, shares = in_blocks.sum(axis=1), as_shares(in_blocks)
        of_means = shares.power(2) @ (1 / blocks.n)
        gap: Floats = np.empty((len(n), 0))
        covariates, is_unknown = None, np.zeros(len(n), dtype=bool)
        if design.covariates is not None:
            covariates = CovariateSpread.of(design, units, np.where(design.is_reference, blocks.of_cell, -1))
            gap, is_unknown = covariates.whiten(covariates.of_units - shares @ covariates.of_blocks, units.stratum)
            if design.facts.against != "control":  # the reference cells alone pay for the slopes
                stratum_df = stratum_df - covariates.rank
        overlap = np.where(units.are_inside, np.where(n > 0, n * (of_means + (gap**2).sum(axis=1)), 1), 0)
        if design.covariates is not None or design.members is not None:
            _refuse_confounded(design, (is_unknown | (overlap > 1 - 1e-9))[own])
        control_df = stratum_df[units.stratum] - n * units.are_inside
        _refuse_too_few_controls(design, units.stratum[own][control_df[own] + 1 < _fewest_controls(design)])

        return cls(
            blocks=blocks,
            n=n,
            shares=shares,
            covariates=covariates,
            gap=gap,
            of_means=of_means,
            overlap=np.minimum(overlap, _MOST_OVERLAP),
            # The spread around the blocks' means holds the error of those means too. Its expectation is σ² times
            # n − 1 + Σ n·w/c − n Σ w²/c, for blocks of c reference cells.
            df=n - 1 + (in_blocks @ (1 / blocks.n) - n * of_means if design.batches else 0),
            control_df=control_df,
            stratum_df=stratum_df,
        )

    @cached_property
    def n_control(self) -> Floats:
        """As many cells as would give each unit a reference that is as precise, the error of the slopes included."""
        with np.errstate(divide="ignore"):  # rounding keeps a whole number of cells whole
            return np.asarray(np.round((1 - self.overlap) / (self.of_means + (self.gap**2).sum(axis=1)), 8))

    @cached_property
    def variance(self) -> Floats:
        """The variance of each unit's effect, in variances of one cell."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / self.n + 1 / self.n_control)

    def with_levels(self, design: Design, units: Units, columns: list[Column]) -> Contrast:
        """Return the contrast that also allows for some categorical columns. This one must have none.

        A unit that is nearly alone in its levels stays unadjusted.
        """
        levels = Levels.of(design, columns, np.where(design.is_reference, self.blocks.of_cell, -1))
        gap = replace(self, levels=levels).weigh(design, units.members, units.stratum)[1][:, self.gap.shape[1] :]
        overlap = (units.members.T @ levels.fitted.astype(np.float64)) * (gap**2).sum(axis=1)
        can_compare = overlap < _ALONE_IN_ITS_LEVELS * (1 - self.overlap)
        return replace(
            self,
            levels=levels,
            gap=np.hstack([self.gap, gap * can_compare[:, None]]),
            overlap=self.overlap + overlap * can_compare,
            control_df=self.control_df - levels.rank[units.stratum],
            stratum_df=self.stratum_df - levels.rank,
        )

    def weigh(self, design: Design, members: sparse.csr_array, stratum: Ints) -> tuple[sparse.csr_array, Floats]:
        """Return the `shares` and the `gap` of any sets of cells, each in one stratum. `members` is cells × sets."""
        in_blocks = cells_in_blocks(members, self.blocks.of_cell, len(self.blocks.n))
        shares = as_shares(in_blocks)
        raw: Floats = np.empty((len(stratum), 0))
        gap = raw
        if self.covariates is not None and design.covariates is not None:
            means = design.covariates.sums(members) / np.maximum(in_blocks.sum(axis=1), 1)[:, None]
            gap = self.covariates.whiten(raw := means - shares @ self.covariates.of_blocks, stratum)[0]
        if (levels := self.levels) is not None:
            gap = np.hstack([gap, levels.whiten(levels.shares(members) - shares @ levels.of_blocks, raw, stratum)])
        return shares, gap

    def reference_errors(self, units: slice) -> Floats:
        """Split the error of some units' references into independent parts: units × (batches, covariates, levels).

        For two units of one stratum, the product of their lines is the covariance of those errors, in variances of
        one cell. It is zero for units that were compared with different control cells.
        """
        blocks = self.blocks
        by_batch = sparse.csr_array((blocks.n**-0.5, (np.arange(len(blocks.n)), blocks.batch)))
        return np.hstack([(self.shares[units] @ by_batch).toarray(), self.gap[units]])


def _refuse_batches_without_controls(design: Design, blocks: Blocks) -> None:
    if not design.batches or not (is_bare := (design.row >= 0) & (blocks.of_cell < 0)).any():
        return
    names = listing(design.batches[k] for k in np.unique(design.batch[is_bare]))
    context = " in some context" if design.contexts else ""
    half = " in one half" if design.asked.split_cells else ""
    fix = "Leave out its cells, merge it with a similar batch, or drop `batch_key`."
    if is_bare[design.row >= 0].all():
        fix = f"{without_controls(others_have_both=False)} To go on all the same, drop `batch_key`."
    raise ValueError(
        f"The batch {names} of `.obs[{design.asked.batch_key!r}]` has no control cells{context}{half}. {fix}"
    )


def _fewest_controls(design: Design) -> int:
    """Return the number of reference cells that it takes for a mean, and for a variance where there are variances."""
    return 2 if design.facts.has_variance else 1


def _refuse_too_few_controls(design: Design, strata: Ints) -> None:
    """Raise an error that names the contexts of these strata, if any, for having too few reference cells."""
    short = np.unique(strata % (design.n_strata // design.n_halves))
    if not len(short):
        return
    has_own = design.contexts and not design.facts.shares_control
    where = f" in the context {listing(design.contexts[k] for k in short)}" if has_own else ""
    needed = _fewest_controls(design) * design.n_halves
    within = " in one batch" if design.batches else ""
    doses = " Doses can share controls that have a value of their own, such as 0, in the column of contexts."
    raise ValueError(
        f"Too few control cells{where}: it takes at least {needed}{within}. Check `control`, or leave out the cells "
        f"that have no controls.{doses if has_own else ''}"
    )


def _refuse_confounded(design: Design, is_confounded: Bools) -> None:
    """Refuse the perturbations whose effects cannot be told from those of the covariates, or from the mean."""
    if not is_confounded.any():
        return
    names = listing(design.rows["perturbation"].iloc[np.flatnonzero(is_confounded) % len(design.rows)].unique())
    if design.covariates is None:
        raise ValueError(f"Every cell has {names}, so there are none to compare with. Leave out those guides.")
    raise ValueError(
        f"The covariates ({listing(design.covariates.names)}) are collinear with {names}: they tell which cells have "
        "it, so its effects cannot be told from theirs. Drop that covariate, or leave out those cells."
    )
