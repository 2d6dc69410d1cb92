"""The rows' cells split by guide or by replicate, and the means of those parts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._design.design import Design
from scpconf._design.obs_columns import Column
from scpconf._model.fit import PartSums
from scpconf._tally.columns import GeneColumns
from scpconf._tally.tally import Parts
from scpconf.core._threads import slices
from scpconf.core._types import Bools, Ints, Texts


@dataclass(frozen=True)
class Split:
    """Parts of the rows, each of the tested cells that share a guide or a level. They are in the order of the rows."""

    members: sparse.csc_array  # cells × parts
    row: Ints
    names: Texts

    @classmethod
    def of(cls, design: Design, cells: Ints, rows: Ints, codes: Ints, levels: Sequence[str]) -> Split:
        """Group a list of `cells` by their `rows` and their `codes` among `levels`. A negative one is left out."""
        is_used = (rows >= 0) & (codes >= 0) & (design.half[cells] == 0)
        part, keys = pd.factorize(rows[is_used].astype(np.int64) * len(levels) + codes[is_used], sort=True)
        marks, (row, level) = (np.ones(len(part), np.float32), (cells[is_used], part)), np.divmod(keys, len(levels))
        return cls(sparse.csc_array(marks, (len(design.row), len(keys))), row, np.array(levels, object)[level])

    @classmethod
    def by_guide(cls, design: Design) -> Split | None:
        """Split each row by its guides; `None` if the cells' guides are not known."""
        if design.members_by_guide is None:
            guides = design.guides
            return None if guides is None else cls.by_column(design, Column("guide", guides.codes, guides.names))
        members, keys = design.members_by_guide(), ["context"] * bool(design.contexts)
        rows = pd.MultiIndex.from_frame(design.rows[["perturbation", *keys]])
        row_of_guide = rows.get_indexer(pd.MultiIndex.from_frame(members.table[["guide_of", *keys]]))
        cell, guide = members.cells.nonzero()
        return cls.of(design, cell, row_of_guide[guide], guide, members.table["guide"].tolist())

    @classmethod
    def by_column(cls, design: Design, column: Column) -> Split:
        """Split each row by the levels of a column."""
        cell, row = design.cells_of_rows.nonzero()
        return cls.of(design, cell, row, column.codes[cell], column.levels)

    @classmethod
    def joined(cls, splits: Sequence[Split]) -> tuple[Split, Ints]:
        """Return the parts of several splits, in their order within each row, and the position of each one's split."""
        row, names = np.concatenate([own.row for own in splits]), np.concatenate([own.names for own in splits])
        members, order = sparse.hstack([own.members for own in splits], "csc"), np.argsort(row, kind="stable")
        origin = np.repeat(np.arange(len(splits)), [len(own.row) for own in splits])
        return cls(members, row, names).take(order), origin[order]

    def take(self, parts: Ints | Bools) -> Split:
        """Return some of the parts."""
        return Split(self.members[:, parts], self.row[parts], self.names[parts])

    @property
    def n_cells(self) -> Ints:
        """The size of each part."""
        return np.asarray(np.diff(self.members.indptr))

    @property
    def parts(self) -> Parts:
        """The parts in the form that the tally takes."""
        return Parts(sparse.csr_array(self.members), self.row)


@dataclass(frozen=True)
class PartMeans:
    """The tallied parts of a split, from which those of a few pairs can be picked."""

    sums: PartSums
    lines: Ints  # the place of each part among the `sums`
    row: Ints
    names: Texts
    columns: GeneColumns | None  # the genes that were tallied

    def __call__(self, rows: Ints, genes: Ints) -> pd.DataFrame:
        """Return a line for each part of each of a list of pairs.

        It has the `pair`'s place in the list, the part's `name` and `n_cells`, its `mean`, and the mean that is
        `expected` without any effect. Both are of normalised counts, if the values are counts or their logs.
        """
        first, stop = np.searchsorted(self.row, rows), np.searchsorted(self.row, rows, side="right")
        pair = np.repeat(np.arange(len(rows)), stop - first)
        part = np.arange(len(pair)) + (stop - np.cumsum(stop - first))[pair]
        line, gene = self.lines[part], (genes if self.columns is None else self.columns.of_gene[genes])[pair]
        needed, place = np.unique(line, return_inverse=True)
        expected, order, n_genes = np.empty(len(pair), np.float32), np.argsort(place), self.sums.sums.shape[1]
        for block in slices(len(needed), n_genes):
            own = order[slice(*np.searchsorted(place, [block.start, block.stop], sorter=order))]
            of_block = np.broadcast_to(self.sums.expected(needed[block]), (block.stop - block.start, n_genes))
            expected[own] = of_block[place[own] - block.start, gene[own]]
        n_cells = self.sums.n[line].astype(np.int32)
        mean = (self.sums.sums[line, gene] / n_cells).astype(np.float32)
        names = pd.Categorical(self.names)[part].remove_unused_categories()
        return pd.DataFrame({"pair": pair, "name": names, "n_cells": n_cells, "mean": mean, "expected": expected})
