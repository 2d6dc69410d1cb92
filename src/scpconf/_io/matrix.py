"""A matrix in memory, on disk or in Dask, as a stream of tiles that the kernels can read."""

from __future__ import annotations

import hashlib
import sys
import traceback
import zlib
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from copy import copy
from functools import cached_property, partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import h5py
import numpy as np
from scipy import sparse

from scpconf._io.hdf5 import row_reader
from scpconf._io.sparse_checks import (
    DamagedError,
    check_largest_index,
    check_sparse,
    check_starts,
    check_structure,
    damaged,
    unsigned,
)
from scpconf._util import messages
from scpconf.core._threads import map_threads, n_threads, slices
from scpconf.core._types import Array, Bools, Floats, Ints

IN_MEMORY = "memory "  # starts the fingerprint of a matrix whose values were all read
TILE_VALUES = 2**21  # stored values read at a time
_TILES = 16  # tiles of matrix rows are made larger only if that leaves at least this many
WAVE_BYTES = 2**28  # results of Dask tasks held at a time, unless the workers need more to stay busy
# The sample has up to `_SAMPLE` matrix rows (or columns). On Dask they lie in `_PLACES` runs, since each costs a chunk.
_SAMPLE, _PLACES = 128, 4


Tile: TypeAlias = "Array | sparse.csr_matrix"  # in memory, as the kernels read it
Stored: TypeAlias = Any  # a matrix as anndata holds it: NumPy, SciPy, HDF5, Zarr or Dask share no type
Output = TypeVar("Output")


class Span(NamedTuple):
    """The matrix rows and columns that a tile covers."""

    rows: slice
    columns: slice

    @property
    def start(self) -> tuple[int, int]:
        """The tile's first matrix row and first column."""
        return self.rows.start, self.columns.start


def as_tile(block: Stored, keep_csc: bool = False) -> Tile:
    """Convert a block to a C-ordered array or a CSR matrix, of float32 or float64, that holds its values exactly.

    With `keep_csc`, a CSC matrix stays CSC.
    """
    if not (keep_csc and is_csc(block)):
        block = block.tocsr() if sparse.issparse(block) else np.asarray(block)
    values = block.data if sparse.issparse(block) else block
    are_counts = (
        values.dtype.kind in "iu" and -(2**24) < int(values.min(initial=0)) <= int(values.max(initial=0)) < 2**24
    )
    dtype = np.float32 if are_counts or block.dtype == np.float32 or block.dtype.itemsize <= 2 else np.float64
    if not sparse.issparse(block):
        return np.ascontiguousarray(block, dtype=dtype)
    if block.dtype == dtype:
        return block
    return type(block)((block.data.astype(dtype), block.indices, block.indptr), shape=block.shape)


def is_csc(tile: Stored) -> bool:
    """Whether this is a sparse matrix of columns."""
    return getattr(tile, "format", None) == "csc"


def is_dask(values: Stored) -> bool:
    """Return whether this is a Dask array, without importing Dask: whoever has such an array has imported it."""
    return isinstance(values, getattr(sys.modules.get("dask.array"), "Array", ()))


def as_dense(block: Stored) -> Array:
    """Return a block, sparse or not, as a NumPy array."""
    return block.toarray() if sparse.issparse(block) else np.asarray(block)


def parts(tile: Tile) -> tuple[Array, Array, Array]:
    """Return a tile's values, its unsigned column indices (none if it is dense) and where each matrix row starts."""
    if not isinstance(tile, np.ndarray):
        return np.ascontiguousarray(tile.data), unsigned(tile.indices), tile.indptr.astype(np.uint64)
    return tile.reshape(-1), np.empty(0, dtype=np.uint32), np.arange(len(tile) + 1, dtype=np.uint64) * tile.shape[1]


def tile_totals(tile: Tile, genes: Bools | None = None) -> Floats:
    """Return the sum of each matrix row's finite values, over all genes or those marked in `genes`."""
    from scpconf.core._sums import row_totals, totals_across_columns

    (data, indices, starts), among = parts(tile), np.empty(0, dtype=bool) if genes is None else genes
    if not is_csc(tile):
        totals = np.zeros(tile.shape[0])
        map_threads(
            lambda cut: row_totals(data, indices, starts[cut], starts[1:][cut], among, totals[cut]), _row_blocks(tile)
        )
        return totals

    def of_columns(cut: slice) -> Floats:
        totals_across_columns(
            data, indices, starts[cut.start : cut.stop + 1], among[cut], part := np.zeros(tile.shape[0])
        )
        return part

    return np.asarray(sum(map_threads(of_columns, slices(tile.shape[1], 1, -(-tile.shape[1] // n_threads())))))


def tile_minima(tile: Tile, genes: Bools) -> Floats:
    """Return each matrix row's smallest value above zero among the marked `genes`; infinity where it has none."""
    from scpconf.core._sums import row_minima

    data, indices, starts = parts(tile)
    minima = np.full(tile.shape[0], np.inf, data.dtype)
    words, least = (array.view(f"u{data.itemsize}") for array in (data, minima))
    least, genes = np.subtract(least, 1, out=least), genes[:0] if genes.all() else genes
    if is_csc(tile):
        row_minima(words, indices, starts, True, genes, least)
    else:
        blocks = _row_blocks(tile)
        map_threads(
            lambda cut: row_minima(words, indices, starts[cut.start : cut.stop + 1], False, genes, least[cut]), blocks
        )
    least += 1
    return minima.astype(np.float64)


def _row_blocks(tile: Tile) -> list[slice]:
    """Cut a tile's rows into ranges that are each worth a thread."""
    return slices(tile.shape[0], tile.size // max(tile.shape[0], 1), 4 * TILE_VALUES)


def _checked(block: Stored) -> Stored:
    """Return a Dask chunk unchanged, after checking that it is no damaged sparse matrix."""
    check_sparse(block)
    return block


def _check_stored(values: Stored) -> None:
    """Check the `indptr` of a sparse matrix on disk. Its indices are checked as they are read."""
    n_values, n_indices = values.group["data"].shape[0], values.group["indices"].shape[0]
    check_starts(np.asarray(values.group["indptr"][...]), values.shape[values.format == "csc"], n_values, n_indices)


def _on_tile(work: Callable[..., Output], block: Stored, *arguments: object) -> Output:
    """Convert a Dask chunk to a tile, and call `work` on it."""
    return work(as_tile(block), *arguments)


class Matrix:
    """A screen's matrix, whose rows are cells or groups of cells, and whose columns are genes.

    Tiles span all columns, except in a matrix that is stored by column.
    """

    def __init__(self, values: Stored, file: Stored = None) -> None:
        """Check and wrap `values`. If they are a Dask array that only reads a sparse matrix on disk, that is `file`."""
        if values.dtype.kind not in "fiub":
            raise TypeError(f"The matrix holds {values.dtype}, not real numbers. Convert it with `.astype('float32')`.")
        # Whether the user started a Dask client or chose a scheduler. Else chunks are summed here, which is faster.
        self.has_own_scheduler = is_dask(values) and sys.modules["dask"].config.get("scheduler", None) is not None
        if file is not None:
            _check_stored(file)
            values = values if self.has_own_scheduler else file
        self.dask = is_dask(values)
        if self.dask:  # before Dask cuts or joins any chunk
            values = values.map_blocks(_checked, meta=import_module("dask.array.utils").meta_from_array(values))
        if sparse.issparse(values) and values.format not in ("csr", "csc"):
            check_sparse(values)
            values = values.tocsr()
        if self.dask and min(values.numblocks) > 1:
            values = values.rechunk({1: -1})
        self.values = values
        # The matrix rows to keep in memory, and the pieces of them that were read so far, by the start of their tile
        self._kept: tuple[Bools, dict[tuple[int, int], sparse.csr_matrix]] | None = None
        self._all_kept: sparse.csr_matrix | None = None  # those pieces, once they are joined
        self._totals: dict[bytes, Floats] = {}  # what `row_totals` has returned, by its genes
        self._hashing: Future[str] | None = None
        self.is_known_sorted = False  # whether the indices rise, so that no entry repeats; set while hashing
        self.shape: tuple[int, int] = (int(values.shape[0]), int(values.shape[1]))
        self.in_memory = isinstance(values, np.ndarray) or sparse.issparse(values)
        self.is_file = not (self.in_memory or self.dask)
        self.by_column = values.numblocks[1] > 1 if self.dask else getattr(values, "format", None) == "csc"
        if sparse.issparse(values):
            check_structure(values)
            if values.indptr.dtype != values.indices.dtype and values.nnz <= np.iinfo(values.indices.dtype).max:
                self.values = copy(values)  # or else scipy converts all the indices whenever it takes a few lines
                self.values.indptr = values.indptr.astype(values.indices.dtype)
        elif hasattr(values, "group"):
            _check_stored(values)

    @cached_property
    def n_stored(self) -> int:
        """Number of stored values, or an upper limit."""
        if sparse.issparse(self.values):
            return int(self.values.nnz)
        group = getattr(self.values, "group", None)
        return self.shape[0] * self.shape[1] if group is None else int(group["data"].shape[0])

    @cached_property
    def spans(self) -> list[Span]:
        """The tiles' places, in order."""
        rows, columns = (slice(0, n) for n in self.shape)
        length = self.shape[self.by_column]
        if self.dask:
            cuts = [slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *self.values.chunks[self.by_column]]))]
        elif self.in_memory and not self.by_column and self._is_tile():
            return [Span(rows, columns)]
        else:
            # A tile of columns has a cost for every row, whatever it holds, so it is made larger.
            # So is one of a large matrix: each tile fetches every group's sums, from beyond the processor's cache.
            larger = 8 if self.by_column else min(max(self.n_stored // (_TILES * TILE_VALUES), 1), 4)
            cuts = slices(length, self.n_stored // max(length, 1), TILE_VALUES * larger)
        return [Span(rows, cut) if self.by_column else Span(cut, columns) for cut in cuts]

    @property
    def is_plain_csr(self) -> bool:
        """Whether the matrix is CSR in memory that the kernels can read as it is, with no entry repeated."""
        is_csr = sparse.issparse(self.values) and not self.by_column and self._is_tile()
        return is_csr and bool(self.fingerprint) and self.is_known_sorted

    def _is_tile(self) -> bool:
        """Return whether a matrix in memory has a layout and a type that the kernels read without conversion."""
        laid_out = sparse.issparse(self.values) or self.values.flags.c_contiguous
        return laid_out and self.values.dtype in (np.float32, np.float64)

    def _read(self, cut: slice) -> Stored:
        """Return a range of the rows; of the columns, in a matrix that is stored by column."""
        if sparse.issparse(self.values):
            starts = self.values.indptr[[cut.start, cut.stop]]
            if starts[1] - starts[0] > TILE_VALUES:
                _ = self.fingerprint  # which checks all indices
            elif starts[1] > starts[0]:
                largest = unsigned(self.values.indices[starts[0] : starts[1]]).max()
                check_largest_index(int(largest), self.shape[not self.by_column])
        if self.in_memory and cut == slice(0, self.shape[self.by_column]):
            return self.values
        with reading(self.is_file):
            block = self.values[:, cut] if self.by_column else self.values[cut]
        if not self.in_memory:
            check_sparse(block)
        return block

    def tiles(
        self, description: str, wanted: Callable[[Span], bool] = lambda _: True, *, keep_csc: bool = False
    ) -> Iterator[tuple[Span, Tile]]:
        """Yield the span and the values of each `wanted` tile, in order. `description` labels the progress bar.

        The next tile is read while the caller works on one. The caller must not keep a tile, whose memory may be
        reused.
        """
        for span, tile in self._tiles(description, wanted, keep_csc):
            if self._kept is not None and self._all_kept is None and not self.in_memory:
                self._kept[1][span.start] = sparse.csr_matrix(tile[np.flatnonzero(self._kept[0][span.rows])])
            yield span, tile

    def keep(self, rows: Bools) -> None:
        """Keep these matrix rows in memory when they are next read, so that `kept` takes no pass of its own."""
        if not self.has_kept(rows):
            self._kept, self._all_kept = (rows, {}), None

    def has_kept(self, rows: Bools) -> bool:
        """Return whether `keep` was asked for all of these matrix rows."""
        return self._kept is not None and not (rows & ~self._kept[0]).any()

    def kept(self, rows: Bools) -> sparse.csr_matrix:
        """Return some matrix rows as CSR without repeated entries, and read those that are not in memory yet.

        The result is shared with later calls, so nothing may write into it.
        """
        self.keep(rows)
        all_kept, parts = self._kept or (rows, {})
        if self._all_kept is None:
            if self.in_memory:
                _ = self.fingerprint  # which checks the indices
                found = sparse.csr_matrix(as_tile(self.values[np.flatnonzero(all_kept)]))
            else:
                unread = self.tiles("reading controls", lambda s: s.start not in parts and bool(all_kept[s.rows].any()))
                deque(unread, maxlen=0)
                found = (sparse.hstack if self.by_column else sparse.vstack)([parts[k] for k in sorted(parts)], "csr")
                parts.clear()
            if not self.is_known_sorted:
                found.sum_duplicates()
            self._all_kept = found
        return self._all_kept if (rows == all_kept).all() else self._all_kept[np.flatnonzero(rows[all_kept])]

    def _tiles(self, description: str, wanted: Callable[[Span], bool], keep_csc: bool) -> Iterator[tuple[Span, Tile]]:
        """Read and yield the `wanted` tiles for `tiles`, one ahead on another thread where that is possible."""
        if self.dask:
            size = max(np.prod(self.values.chunksize) * 8, 1)
            yield from self.map_dask(lambda tile: tile, lambda span: () if wanted(span) else None, size, description)
            return
        is_one_tile = keep_csc and self.in_memory and self._is_tile()
        spans = [
            span for span in ([Span(*(slice(0, n) for n in self.shape))] if is_one_tile else self.spans) if wanted(span)
        ]
        is_hdf5_csr = isinstance(getattr(self.values, "group", None), h5py.Group) and not self.by_column
        read = row_reader(self.values, [span.rows for span in spans]) if is_hdf5_csr else self._read

        def load(span: Span) -> Tile:
            with reading(self.is_file):
                return as_tile(read(span[self.by_column]), keep_csc)

        if len(spans) <= 1 or n_threads() == 1:
            yield from ((span, load(span)) for span in messages.progress(spans, description))
            return
        with ThreadPoolExecutor(1) as reader:
            ahead = reader.submit(load, spans[0])
            for k, span in enumerate(messages.progress(spans, description)):
                tile = ahead.result()
                if k + 1 < len(spans):
                    ahead = reader.submit(load, spans[k + 1])
                yield span, tile

    def bands(self, genes: Ints | None, keep: Bools) -> Iterator[tuple[slice, Tile]]:
        """Yield the range and the values of each run of matrix rows that holds any of those marked in `keep`.

        Only a matrix that is stored by column is cut down to `genes` here. It is read once for each run.
        """
        if not self.by_column:
            yield from (
                (span.rows, tile) for span, tile in self.tiles("reading cells", lambda s: bool(keep[s.rows].any()))
            )
            return
        genes = np.arange(self.shape[1]) if genes is None else np.asarray(genes)
        ordered, asked = np.unique(genes, return_inverse=True)

        def inside(span: Span) -> Ints:
            return np.asarray(
                ordered[(ordered >= span.columns.start) & (ordered < span.columns.stop)] - span.columns.start
            )

        width = self.n_stored * len(ordered) // (self.shape[0] * self.shape[1])
        for rows in slices(self.shape[0], width, 32 * TILE_VALUES):
            if keep[rows].any():
                tiles = self.tiles("reading cells", lambda span: len(inside(span)) > 0)
                pieces = [tile[rows][:, inside(span)] for span, tile in tiles]
                yield rows, as_tile((sparse.hstack(pieces, "csr") if self.is_sparse else np.hstack(pieces))[:, asked])

    def map_dask(
        self,
        work: Callable[..., Output],
        arguments: Callable[[Span], Sequence[object] | None],
        result_bytes: int,
        description: str,
    ) -> Iterator[tuple[Span, Output]]:
        """Yield the span and `work(tile, *arguments(span))` of each Dask chunk whose arguments are not `None`.

        Chunks go in waves, so that the results held at once do not grow with the number of chunks: `result_bytes`
        is the size of one. Tasks change nothing in place: the active scheduler may run one again after losing a worker.
        """
        import dask

        chunks = zip(self.spans, self.values.to_delayed().ravel(), strict=True)
        tasks = [(span, chunk, given) for span, chunk in chunks if (given := arguments(span)) is not None]
        wave = max(_dask_threads(), WAVE_BYTES // max(int(result_bytes), 1))
        call = dask.delayed(partial(_on_tile, work), name="scpconf-tile", pure=False)
        for start in messages.progress(range(0, len(tasks), wave), description):
            now = tasks[start : start + wave]
            with reading():
                results = dask.compute(*(call(chunk, *given) for _, chunk, given in now))
            yield from zip((span for span, _, _ in now), results, strict=True)
            del results

    def row_totals(self, genes: Bools | None = None) -> Floats:
        """Return the sum of each matrix row's finite values, over all genes or some. The first call takes a pass."""

        def work_for(span: Span) -> Callable[[Tile], Floats] | None:
            among = None if genes is None else genes[span.columns]
            return partial(tile_totals, genes=among) if among is None or among.any() else None

        if (key := b"" if genes is None else genes.tobytes()) not in self._totals:
            self._totals[key] = self.per_row(work_for, np.add)
        return self._totals[key]

    def per_row(self, work_for: Callable[[Span], Callable[[Tile], Floats] | None], combine: np.ufunc) -> Floats:
        """Take a number for each matrix row from each tile, and `combine` those, starting from zero.

        `work_for` gives the function to apply to a tile, or `None` to skip it.
        """
        out = np.zeros(self.shape[0])
        if self.has_own_scheduler:
            size = 8 * self.values.chunksize[0]
            found = self.map_dask(lambda tile, work: work(tile), lambda s: (w := work_for(s)) and (w,), size, "sizes")
        else:
            tiles = self.tiles("sizes", lambda span: work_for(span) is not None, keep_csc=True)
            found = ((span, work(tile)) for span, tile in tiles if (work := work_for(span)))
        for span, part in found:
            out[span.rows] = combine(out[span.rows], part)
        return out

    @cached_property
    def _sampled_lines(self) -> list[slice]:
        """A few runs of rows from all over the matrix; of columns, in one that is stored by column."""
        length, places = self.shape[self.by_column], _PLACES if self.dask else 4 * _PLACES
        size = max(places, min(_SAMPLE, 2**22 // max(self.shape[not self.by_column], 1)))
        if length <= size:
            return [slice(0, length)]
        run = size // places
        return [slice(int(start), int(start) + run) for start in np.linspace(0, length - run, places)]

    @cached_property
    def _sampled(self) -> list[Stored]:
        """The values of each run in `_sampled_lines`, in memory."""
        blocks = [self._read(cut) for cut in self._sampled_lines]
        if self.dask:
            with reading():
                blocks = list(sys.modules["dask"].compute(*blocks))
        return blocks

    @cached_property
    def sample(self) -> Floats:
        """A dense sample of the matrix: a few runs of its rows, or of its columns if it is stored by column."""
        blocks = [as_dense(block) for block in self._sampled]
        return np.asarray(np.concatenate(blocks, axis=int(self.by_column), dtype=np.float64))

    @cached_property
    def sampled_rows(self) -> Ints:
        """The positions of the matrix rows that `sample_of_rows` holds."""
        if self.by_column:
            return np.unique(np.linspace(0, self.shape[0] - 1, _SAMPLE).astype(np.int64))
        return np.concatenate([np.arange(cut.start, cut.stop) for cut in self._sampled_lines])

    @cached_property
    def sample_of_rows(self) -> Floats:
        """A sample of matrix rows, with 0 for values that are not finite. If stored by column, of some genes only."""
        sample = self.sample[self.sampled_rows] if self.by_column else self.sample
        return sample if np.isfinite(sample.sum()) else np.nan_to_num(sample, posinf=0, neginf=0)

    def rows(self, positions: Ints) -> Floats:
        """Read the matrix rows at these positions, and return them as a dense array, in ascending order."""
        keep = np.isin(np.arange(self.shape[0]), positions)
        return np.vstack([as_dense(band[np.flatnonzero(keep[rows])]) for rows, band in self.bands(None, keep)])

    @property
    def is_sparse(self) -> bool:
        """Whether the tiles are sparse."""
        return bool(sparse.issparse(self._sampled[0]))

    @cached_property
    def has_negative(self) -> bool:
        """Whether the sample has a negative value."""
        return bool(((self.sample < 0) & np.isfinite(self.sample)).any())

    @cached_property
    def holds_whole_numbers(self) -> bool:
        """Whether the values are whole and not negative, going by the sample, or by the first tile with any value."""
        values = self.sample[self.sample != 0]
        if not values.size:
            stored = (parts(tile)[0] for _, tile in self.tiles("looking for values"))
            values = next((data[data != 0][: 2**20] for data in stored if data.any()), values)
        values = values[np.isfinite(values)]
        return bool(values.any() and (values >= 0).all() and (values == np.rint(values)).all())

    @cached_property
    def fingerprint(self) -> str:
        """A text that changes with any value or its place; empty where that would take reading a file or Dask array.

        In memory it is a hash of the values. A file that is open for reading stands for its contents while its size
        and time of change stay the same.
        """
        if self.in_memory:
            return IN_MEMORY + (self._hashing.result() if self._hashing else self._hash_and_check())
        stored = getattr(self.values, "group", self.values)
        if not isinstance(stored, h5py.Group | h5py.Dataset) or stored.file.mode != "r":
            return ""
        try:
            file = Path(stored.file.filename).stat()
        except OSError:
            return ""
        identity = (file.st_ino, file.st_size, file.st_mtime_ns, file.st_ctime_ns, stored.name, self.shape)
        return "file " + hashlib.sha1(repr(identity).encode()).hexdigest()

    def start_hashing(self) -> None:
        """Have other threads work out the fingerprint of a large matrix in memory, while this one reads the design."""
        if self.in_memory and self._hashing is None and n_threads() > 1 and self.n_stored > TILE_VALUES:
            pool = ThreadPoolExecutor(1)
            self._hashing = pool.submit(self._hash_and_check)
            pool.shutdown(wait=False)

    def _hash_and_check(self) -> str:
        """Hash a matrix in memory in one pass, which also refuses any index that lies outside it."""
        from scpconf.core._sums import line_checksums

        if sparse.issparse(self.values):
            data, indices, starts = parts(self.values)
            by_column = self.by_column
        else:
            by_column = self.values.flags.f_contiguous and not self.values.flags.c_contiguous
            data, indices, starts = parts(np.ascontiguousarray(self.values.T if by_column else self.values))
        words = data.view(f"u{data.itemsize}") if data.itemsize <= 8 else data.astype(np.float64).view(np.uint64)
        # Few, large blocks, since each must wait for the GIL.
        blocks = slices(len(starts) - 1, len(words) // len(starts), max(TILE_VALUES, len(words) // (2 * n_threads())))
        checksums = np.empty(len(starts) - 1, dtype=np.uint64)

        scans = map_threads(
            lambda b: line_checksums(words, indices, starts[b.start : b.stop + 1], checksums[b]), blocks
        )
        check_largest_index(max((int(largest) for largest, _ in scans), default=0), max(self.shape[not by_column], 1))
        self.is_known_sorted = all(all_rise for _, all_rise in scans)
        digest = hashlib.sha1(repr((self.shape, by_column, data.dtype.str)).encode())
        digest.update(checksums.tobytes())
        return digest.hexdigest()


@contextmanager
def reading(is_file: bool = False) -> Iterator[None]:
    """Turn the many ways in which libraries fail on a broken matrix into an error that names the cause."""
    try:
        yield
    except (IndexError, OverflowError, ZeroDivisionError) as cause:
        raise damaged(f"reading it failed ({cause})") from cause
    except (OSError, RuntimeError, EOFError, ValueError, zlib.error) as cause:  # of HDF5, and of Zarr's codecs
        *_, (innermost, _) = traceback.walk_tb(cause.__traceback__)
        if not is_file and innermost.f_globals.get("__name__", "").startswith("scipy.sparse"):  # as Dask reads a file
            raise damaged(f"reading it failed ({cause})") from cause
        if not is_file or isinstance(cause, DamagedError):
            raise
        raise DamagedError(f"The matrix cannot be read: its file is damaged ({cause}). Copy it again.") from cause


def _dask_threads() -> int:
    """Return the number of threads of the active Dask client, or else our own; at least 2."""
    if distributed := sys.modules.get("distributed"):
        try:
            return max(sum(distributed.get_client().nthreads().values()), 2)
        except ValueError:  # no client is active
            pass
    return max(n_threads(), 2)
