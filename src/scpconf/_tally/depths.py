"""Each cell's depth: the size that its counts are divided by, or were divided by before their logs were taken."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from scpconf._io.matrix import Matrix, Span, Tile, as_dense, tile_minima, tile_totals
from scpconf._tally.members import as_members, one_group
from scpconf.core._moments import TARGET_SUM
from scpconf.core._types import Bools, Floats, Ints, Rows

DOMINANT = 0.04  # a gene with this share of the reads, or more, can put its own noise into every other gene
_UNSTEADY = 0.02  # it does no harm unless that share has this spread among cells, beyond that of counting
_FEWEST_GENES, _LEAST_SHARE = 10, 0.1  # that must be left, of the genes and of their reads, to make a size


def without_dominant_genes(share: Floats) -> Bools | None:
    """Mark the genes that are not dominant, given each one's share of the reads; `None` if too little would be left."""
    steady = share < DOMINANT
    return steady if np.count_nonzero(share[steady]) >= _FEWEST_GENES and share[steady].sum() >= _LEAST_SHARE else None


@dataclass(frozen=True)
class Depths:
    """The rule that gives each cell's depth, and the depths that a pass over the cells has filled in so far."""

    matrix: Matrix
    sizes: Floats | None = None  # the depths, where a column gives them
    size_genes: Bools | None = None  # the genes whose sum is a cell's depth, if not all
    size_share: float = 1.0  # the share of all reads that those genes hold, by which their sum is divided
    controls: Bools | None = None  # genes that dominate the reads of these cells are left out of the sum too
    context: Ints | None = None  # of each cell, if each context has controls of its own
    to_natural_log: float = 0.0  # if not 0, the values are logs of normalised counts, and this makes them natural

    @cached_property
    def known(self) -> Floats:
        """Each cell's depth, or -1 until a pass has read the cell. A matrix of columns takes a pass of its own."""
        matrix = self.matrix
        if self.sizes is not None:
            return self.sizes
        if not matrix.by_column:
            return np.full(matrix.shape[0], -1.0)
        if self.to_natural_log:
            return matrix.per_row(lambda span: self.reader(span.rows, span.columns), np.maximum)
        totals, (dominant, share), context = matrix.row_totals(self.size_genes), self._dominant_genes, self._context

        def work_for(span: Span) -> Callable[[Tile], Floats] | None:
            own = dominant[:, span.columns]
            return partial(_of_dominant_genes, dominant=own, context=context) if own.any() else None

        return np.asarray((totals - matrix.per_row(work_for, np.add)) / share[context])

    def of_all_cells(self) -> Floats:
        """Return every cell's depth. That takes a pass if some are not `known` yet."""
        if (self.known < 0).any():
            self.known[:] = self.matrix.per_row(lambda span: self.reader(span.rows), np.add)
        return self.known

    def reader(self, cells: Rows, genes: slice = slice(None)) -> Callable[[Tile], Floats]:
        """Return the function that gives the depths of a tile which holds these cells. It can be sent to Dask."""
        if self.to_natural_log:
            return partial(_from_one_count, genes=self.counted_genes[genes], to_natural_log=self.to_natural_log)
        dominant, share = self._dominant_genes
        return partial(
            _from_counts, genes=self.size_genes, dominant=dominant, share=share, context=self._context[cells]
        )

    @cached_property
    def counted_genes(self) -> Bools:
        """The columns of logs that can hold one count: genes, but for any with one value in nearly all cells."""
        sample = self.matrix.sample_of_rows
        is_flat = False if self.matrix.by_column else ((sample == sample[-1]).mean(axis=0) > 0.9) & (sample[-1] > 0)
        return np.asarray(np.ones(self.matrix.shape[1], bool) if self.size_genes is None else self.size_genes) > is_flat

    @property
    def left_out(self) -> Bools:
        """The genes that are left out of the sizes for being dominant, in any context."""
        return np.asarray(self._dominant_genes[0].any(axis=0))

    @cached_property
    def _context(self) -> Ints:
        """Each cell's context, or 0 where all share their controls."""
        return one_group(self.matrix.shape[0]) if self.context is None else self.context.clip(0)

    @cached_property
    def _dominant_genes(self) -> tuple[Bools, Floats]:
        """Contexts × genes: those that dominate the controls' reads. And each context's share of the other reads."""
        matrix, n_contexts = self.matrix, self._context.max() + 1
        dominant, left = np.zeros((n_contexts, matrix.shape[1]), dtype=bool), np.full(n_contexts, self.size_share)

        def shares(totals: Floats) -> Floats:
            """Return each gene's share of the reads that make a size."""
            totals = np.nan_to_num(totals, posinf=0) * (True if self.size_genes is None else self.size_genes)
            return np.asarray(totals / np.maximum(totals.sum(axis=-1, keepdims=True), 1))

        # Where no gene comes near in a few cells, the controls need not be read before the other cells.
        is_unclear = matrix.by_column or n_contexts > 1 or shares(matrix.sample.sum(axis=0)).max() > DOMINANT / 2
        if self.controls is not None and self.sizes is None and not self.to_natural_log and is_unclear:
            sample, context = matrix.kept(self.controls), self._context[self.controls]
            totals, in_contexts = tile_totals(sample, self.size_genes), as_members(context, n_contexts)
            for k, share in enumerate(shares((in_contexts.T.astype(np.float64) @ sample).toarray())):
                cells, genes = np.flatnonzero((context == k) & (totals > 0)), np.flatnonzero(share >= DOMINANT)
                if len(genes) and without_dominant_genes(share) is not None:
                    of_cells = sample[:, genes][cells].toarray() / totals[cells, None]
                    # Genes that only trade reads with each other leave the other genes alone.
                    together = of_cells.sum(axis=1, keepdims=True)
                    dominant[k, genes] = _is_unsteady(of_cells, totals[cells]) & _is_unsteady(together, totals[cells])
                    left[k] = 1 - share[dominant[k]].sum()
        return dominant, left


def _is_unsteady(shares: Floats, totals: Floats) -> Bools:
    """Mark the columns of `shares`, cells × genes, that vary by `_UNSTEADY` or more beyond the noise of counting."""
    by_counting = np.mean(shares * (1 - shares) / totals[:, None], axis=0)
    return np.asarray(shares.var(axis=0) - by_counting >= _UNSTEADY**2)


def _of_dominant_genes(tile: Tile, dominant: Bools, context: Ints) -> Floats:
    """Return each cell's counts of the genes that are `dominant`, contexts × genes, in its context."""
    genes = np.flatnonzero(dominant.any(axis=0))
    counts = np.nan_to_num(as_dense(tile[:, genes]), posinf=0)
    return np.asarray(counts.sum(axis=1, where=dominant[:, genes][context], dtype=np.float64))


def _from_counts(tile: Tile, genes: Bools | None, dominant: Bools, share: Floats, context: Ints) -> Floats:
    """Return each cell's sum over the `genes` that are not dominant, divided by the `share` that its context leaves."""
    totals = tile_totals(tile, genes) - (_of_dominant_genes(tile, dominant, context) if dominant.any() else 0)
    return np.asarray(totals / share[context])


def _from_one_count(tile: Tile, genes: Bools, to_natural_log: float) -> Floats:
    """Return the depth at which each cell's smallest log is one count, or 0 for a cell without any value."""
    with np.errstate(over="ignore"):
        return TARGET_SUM / np.expm1(tile_minima(tile, genes) * to_natural_log)
