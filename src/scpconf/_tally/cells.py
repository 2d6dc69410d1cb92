"""A matrix of single cells: its tally, and its normalised values for the steps that need the cells themselves."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike
from scipy import sparse

from scpconf._io.matrix import Matrix, Span, Stored, Tile, as_dense
from scpconf._io.matrix import parts as as_csr
from scpconf._tally.columns import GeneColumns
from scpconf._tally.depths import Depths
from scpconf._tally.members import as_codes, as_members, cells_in_blocks, one_group
from scpconf._tally.summing import Request, add_up
from scpconf._tally.tally import Baseline, Parts, Regressors, Tally
from scpconf.core._moments import TARGET_SUM, log_normalize
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Bools, Floats, Ints


@dataclass
class SharedPass:
    """Finer units that the next fit tallies along with its own, so that a later fit of those needs no pass."""

    members: sparse.csr_array  # cells × the finer units
    is_due: bool = True  # until the first fit
    found: Tally | None = None  # from then on, until the second

    def tally(self, cells: Cells, members: sparse.csr_array, baseline: Baseline | None, parts: Parts | None) -> Tally:
        """Return what `cells.tally` would. The first call also tallies the finer units.

        The next call returns those if its `members` are they, without any `parts`. Both must have the same baseline.
        """
        found, self.found = self.found, None
        if self.is_due:
            self.is_due = False
            found, self.found = cells.tally_with_finer_units(members, self.members, baseline, parts)
        elif found is None or members.shape != self.members.shape or (members != self.members).nnz:
            found = cells.tally(members, baseline, None, parts)
        return found


@dataclass(frozen=True)
class Cells:
    """A matrix of cells, and how its values are normalised."""

    matrix: Matrix
    normalize: bool  # whether the values are counts, which are divided by the `depths` and logged
    depths: Depths | None = None  # of counts, and of logs that may tell them
    unlog: float = 0.0  # if not 0, a tally has two columns for each gene, and this factor makes the logs natural
    columns: GeneColumns | None = None  # if given, only the genes that have a column of their own are read
    shared_pass: SharedPass | None = None

    @property
    def sizes(self) -> Floats:
        """What each cell is divided by: -1 before a pass has read it, and empty without normalisation."""
        return self.depths.known if self.depths is not None and self.normalize else np.empty(0)

    def subset(self, chosen: Bools) -> Cells:
        """Return the `chosen` cells in memory. That takes no pass if the matrix kept them as it was read."""
        matrix, depths = Matrix(self.matrix.kept(chosen)), None
        if self.depths is not None and self.normalize:
            sizes = self.sizes[chosen]
            depths = Depths(
                matrix, self.depths.reader(np.flatnonzero(chosen))(matrix.values) if (sizes < 0).any() else sizes
            )
        return replace(self, matrix=matrix, depths=depths, shared_pass=None)

    @property
    def n_cells(self) -> Floats:
        """An array with the number of cells in each row of the matrix, which here is always one."""
        return np.broadcast_to(1.0, self.matrix.shape[0])

    @property
    def n_genes(self) -> int:
        """The number of genes that have a column."""
        return self.matrix.shape[1] if self.columns is None else len(self.columns.genes)

    def tally(
        self,
        members: sparse.csr_array,
        baseline: Baseline | None = None,
        regressors: Regressors | None = None,
        parts: Parts | None = None,
    ) -> Tally:
        """Read the cells once, and add up those of each unit. `members` is cells × units."""
        n_units, baseline = members.shape[1], baseline or self._rounding_baseline()
        if regressors is None or not regressors.levels.shape[1]:
            return self._add_up(members, baseline, regressors, parts)
        # A gene's product with a level is its sum over that level's cells.
        members = sparse.csr_array(sparse.hstack([members, _levels_as_units(regressors)], format="csr"))
        tally = self._add_up(members, baseline, regressors, parts)
        of_levels = tally.moments(slice(n_units, None)).totals().reshape(regressors.n_slots, -1, tally.sums.shape[1])
        products = [tally.products] * bool(regressors.dense.shape[1]) + [of_levels.swapaxes(1, 2)]
        return replace(tally.of_units(slice(0, n_units)), products=np.concatenate(products, axis=2))

    def tally_with_finer_units(
        self, members: sparse.csr_array, finer: sparse.csr_array, baseline: Baseline | None, parts: Parts | None
    ) -> tuple[Tally, Tally]:
        """Return the tallies of some units, and of `finer` ones that each lie within one of those, in the time of one.

        No cell may be in several units of a kind, and the matrix must be read by rows, on this machine.
        """
        unit, finer_unit, n_finer = as_codes(members), as_codes(finer), finer.shape[1]
        is_left_over = (finer_unit < 0) & (unit >= 0)  # such cells get a line for each unit
        finer_unit[is_left_over] = n_finer + pd.factorize(unit[is_left_over])[0]
        lines = as_members(finer_unit, max(finer_unit.max() + 1, n_finer))
        found = self._add_up(members, baseline or self._rounding_baseline(), None, parts, lines)
        return found.pooled(sparse.csr_array(members.T @ lines > 0)), found.of_units(slice(0, n_finer))

    def _add_up(
        self,
        members: sparse.csr_array,
        baseline: Baseline | None,
        regressors: Regressors | None,
        parts: Parts | None,
        lines: sparse.csr_array | None = None,
    ) -> Tally:
        """Tally `members`, or the finer `lines` if given. Categorical regressors are left to `tally`."""
        summed = members if lines is None else lines
        request = Request(
            members=members,
            line=None if lines is None else as_codes(lines),
            n_lines=summed.shape[1],
            parts=parts or Parts(sparse.csr_array((members.shape[0], 0)), np.empty(0, dtype=np.int64)),
            depths=np.empty(0) if self.depths is None else self.depths.known,
            source_of_depths=self.depths,
            normalize=self.normalize,
            unlog=self.unlog,
            columns=self.columns,
            baseline=baseline,
            regressors=regressors if regressors is not None and regressors.dense.shape[1] else None,
        )
        sums, products, of_parts = add_up(self.matrix, request)
        n, expected = np.bincount(summed.indices, minlength=summed.shape[1]).astype(np.float64), None
        if baseline is not None:
            in_blocks = cells_in_blocks(summed, baseline.block, len(baseline.values))
            expected = in_blocks, baseline.values
            if self.matrix.is_sparse:
                _add_baseline_terms(sums, in_blocks, baseline.values)
        return Tally(n=n, sums=sums, products=products, expected=expected, of_parts=of_parts)

    def _rounding_baseline(self) -> Baseline | None:
        """Return what to subtract from a dense matrix, whose squares would lose a small spread around a large mean."""
        matrix, n_scales = self.matrix, 2 if self.unlog else 1
        if matrix.is_sparse:
            return None
        offset = np.zeros((1, n_scales * self.n_genes))
        if not (self.normalize or matrix.by_column):
            sample = self.of_tallied_genes(matrix.sample)
            low, high = sample.min(axis=0), sample.max(axis=0)
            with np.errstate(invalid="ignore"):
                offset[0, ::n_scales] = np.where(high - low < 0.1 * np.abs(low), low, 0)
        return Baseline(offset, one_group(matrix.shape[0]))

    def weighted_sums(self, weights: sparse.csr_array, unlog: float, cells: Ints, genes: Ints) -> tuple[Floats, Floats]:
        """Read the cells once, and return their normalised counts times `weights`, which is all genes × sums.

        Also returns the normalised count of each of a list of `cells`, in its own one of the `genes`.
        Logs are undone if `unlog`, which makes them natural ones, is not 0. Other values are summed as they are.
        """
        from scpconf.core._sums import add_weighted

        sums, picked = np.zeros((self.matrix.shape[0], weights.shape[1]), np.float32), np.zeros(len(cells))

        def add(tile: Tile, span: Span) -> None:
            """Add one tile to the sums of its cells, on all cores."""
            stored, own = (*as_csr(tile), 0.0 if self.normalize else unlog), sparse.csc_array(weights[span.columns])
            by_sum = own.indptr.astype(np.uint64), own.indices.astype(np.uint32), own.data.astype(np.float32)
            map_threads(
                lambda rows: add_weighted(*stored, by_sum, sums[span.rows], np.zeros(tile.shape[1], np.float32), rows),
                slices(tile.shape[0], own.nnz + tile.shape[1], 2**22),
            )

        for span, tile in self.matrix.tiles("scoring cells"):
            add(tile, span)
            row, column = cells - (span.rows.start or 0), genes - (span.columns.start or 0)
            if (is_in := (row >= 0) & (row < tile.shape[0]) & (column >= 0) & (column < tile.shape[1])).any():
                picked[is_in] = np.ravel(tile[row[is_in], column[is_in]])
            if self.normalize and self.depths is not None and (self.sizes[span.rows] < 0).any():
                self.sizes[span.rows] = self.depths.reader(span.rows)(tile)
        if not self.normalize:
            return sums, np.expm1(picked * unlog) if unlog else picked
        factor = TARGET_SUM / np.where(self.sizes > 0, self.sizes, np.inf)
        sums *= factor[:, None]
        return sums, picked * factor[cells]

    def of_tallied_genes(self, values: Stored) -> Stored:
        """Cut some cells × all the matrix's genes down to the genes that have a column."""
        return values if self.columns is None else values[:, self.columns.genes]

    def blocks(self, genes: Ints | None = None, keep: Bools | None = None) -> Iterator[tuple[Ints, Floats]]:
        """Read the cells in `keep` once. Yields their positions, and their normalised values as cells × `genes`."""
        matrix, sizes = self.matrix, self.sizes
        keep = np.ones(matrix.shape[0], dtype=bool) if keep is None else keep
        is_cached = genes is None and matrix.has_kept(keep)  # the matrix holds a copy of these cells from a pass before
        if self.columns is not None:
            genes = self.columns.genes if genes is None else self.columns.genes[genes]
        if is_cached:
            bands: Iterable[tuple[Ints, Tile]] = [(np.flatnonzero(keep), matrix.kept(keep))]
        else:
            bands = ((np.arange(rows.start, rows.stop), band) for rows, band in matrix.bands(genes, keep))
        for rows, band in bands:
            chosen = np.flatnonzero(keep[rows])
            # Cells are copied whole before they are cut down to `genes`, so the wider of the two sets the block.
            width = max(band.size // max(band.shape[0], 1), matrix.shape[1] if genes is None else len(genes))
            for part in slices(len(chosen), width, 2**19):
                cells, tile = rows[chosen[part]], band[chosen[part]]
                size = None
                if self.depths is not None and len(sizes):
                    size = self.depths.reader(cells)(tile) if (sizes[cells] < 0).any() else sizes[cells]
                if genes is not None and (is_cached or not matrix.by_column):
                    tile = tile[:, genes]
                block: Stored = tile.astype(np.float64)
                if size is not None and sparse.issparse(block):  # most values are zeros, and stay so
                    block.sum_duplicates()
                    block.data = log_normalize(block.data[:, None], np.repeat(size, np.diff(block.indptr)))[:, 0]
                    size = None
                yield cells, as_dense(block) if size is None else log_normalize(block, size)

    def dense(self, genes: Ints | None, keep: Bools, dtype: DTypeLike = np.float64) -> Floats:
        """Return the cells in `keep` × `genes`, normalised, in one array."""
        out = np.empty((np.count_nonzero(keep), self.n_genes if genes is None else len(genes)), dtype=dtype)
        position = np.cumsum(keep) - 1
        for cells, block in self.blocks(genes, keep):
            out[position[cells]] = block
        return out


def _levels_as_units(regressors: Regressors) -> sparse.csr_array:
    """Return cells × (slots · levels), whose tally gives each gene's products with the categorical covariates."""
    (cell, level), slot, n_levels = regressors.levels.nonzero(), regressors.slot, regressors.levels.shape[1]
    cell, level = cell[slot[cell] >= 0], level[slot[cell] >= 0]
    places, shape = (cell, slot[cell] * n_levels + level), (len(slot), regressors.n_slots * n_levels)
    return sparse.csr_array((np.ones(len(cell), np.float32), places), shape)


def _add_baseline_terms(sums: Floats, in_blocks: sparse.csr_array, baseline: Floats) -> None:
    """Finish Σ (y − ŷ) and Σ (y − ŷ)² in place. The kernels leave out Σ ŷ and Σ ŷ², which need no stored value."""
    with np.errstate(over="ignore", invalid="ignore"):
        squared = baseline**2
        for units in slices(*sums.shape[:2]):
            sums[units, :, 0] -= in_blocks[units] @ baseline
            sums[units, :, 1] += in_blocks[units] @ squared
