"""Kernels that read cells: the sums of a tally, library sizes, the genes in use, and a checksum.

A tile is `data`, `indices` and `starts`, as in CSR; a dense one has no `indices`. Positions that index an array in a
hot loop are unsigned, which spares numba a test for negative ones.
"""

from __future__ import annotations

import math

import numpy as np
from numpy import float32, uint64

from scpconf.core._compile import helper, kernel, summing_helper
from scpconf.core._moments import TARGET_SUM
from scpconf.core._types import Array, Bools, Floats, Ints
from scpconf.core._vectors import WIDTH, add_four_with_squares, add_multiple, add_pair, add_with_squares, prefetch

TABLE = 32  # counts below this get their logarithm from a table, filled once per cell
_EPS = float(np.finfo(np.float64).eps)
COLUMN_TABLE = 4  # the same for a matrix of columns, where the table is held for all cells


@helper
def _is_increasing(indices: Array, start: uint64, stop: uint64) -> bool:
    descends = False
    for k in range(start + uint64(1), stop):
        descends |= indices[k] <= indices[k - uint64(1)]
    return not descends


@helper
def _total(data: Array, start: uint64, stop: uint64) -> float:
    """Sum the finite values in a range. A broken gene must not change the size factor of the others."""
    even, odd = 0.0, 0.0  # two sums do not wait for each other
    for k in range(start, stop):
        even, odd = odd, even + (data[k] if abs(data[k]) < np.inf else 0.0)
    return even + odd


@helper
def _expm1(log: float, unlog: float) -> np.float32:
    """Return exp(log × unlog) − 1, to five digits for any log expression.

    It is a series at a 64th of the value, then six doublings, in plain float32, since that vectorises.
    """
    y = float32(log) * float32(unlog / 64)
    y *= float32(1) + y * (float32(1 / 2) + y * (float32(1 / 6) + y * (float32(1 / 24) + y * float32(1 / 120))))
    for _ in range(6):
        y *= y + float32(2)
    return y


@helper
def _unlog(values: Array, counts: Array, unlog: float) -> None:
    """Fill the float32 `counts` with what the logs in `values` were taken of. Loops from zero vectorise."""
    for k in range(values.size):
        counts[k] = _expm1(values[k], unlog)


@helper
def _normalise(values: Array, logs: Floats, counts: Floats, factor: float, table: Floats) -> None:
    """Fill `counts` with a cell's values times `factor`, and `logs` with their log1p.

    Small whole values get their logs from `table`, in a loop without branches. The others are done afterwards.
    """
    largest, n_others = np.int32(0), 0
    for k in range(values.size):
        counts[k] = values[k] * factor
        small = np.int32(values[k] if 0 <= values[k] < TABLE else TABLE)
        n_others += (small != values[k]) | (small == TABLE)
        largest = max(largest, small)
    for count in range(min(int(largest) + 1, TABLE)):
        table[count] = math.log1p(count * factor)
    for k in range(values.size):
        logs[k] = table[np.uint32(np.int32(values[k] if 0 <= values[k] < TABLE else 0))]
    for k in range(values.size if n_others else 0):
        if not (0 <= values[k] < TABLE and np.int32(values[k]) == values[k]):
            logs[k] = math.log1p(counts[k])


@helper
def _add_both_scales(
    sums: Floats,
    line: int,
    genes: Array,
    logs: Floats,
    counts: Floats,
    data: Array,
    indices: Array,
    following: np.int64,
) -> None:
    """Add one cell's logs and counts, with their squares, to its unit's `line` of the sums.

    Meanwhile the next cell is fetched, which starts at `following` in the tile. A unit's cells lie far apart.
    """
    in_fours = logs.size // 4 * 4
    for k in range(0, in_fours, 4):
        prefetch(data, int(following) + k)
        prefetch(indices, int(following) + k)
        add_four_with_squares(sums, line, genes, logs, counts, k)
    for k in range(in_fours, logs.size):
        add_with_squares(sums, line + 4 * int(np.int64(genes[k])), logs[k], counts[k])


@helper
def _add_to(sums: Floats, genes: Array, values: Array) -> None:
    for k in range(values.size):
        sums[uint64(genes[k])] += float32(values[k])


@kernel
def add_rows(
    data: Array,
    indices: Array,
    starts: Array,
    cells: Array,
    units: Ints,
    sizes: Floats,
    unlog: float,
    column_of_gene: Array | None,
    baseline: Floats | None,
    blocks: Ints,
    regressors: Floats | None,
    slots: Ints,
    first: int,
    sums: Floats,
    products: Floats,
    parts: tuple[Ints, Ints, Ints, Floats],
    scratch: tuple[Floats, Floats, Floats, Array, Array],
    is_unsorted: Bools,
) -> None:
    """Add each of a tile's `cells` to `sums[its unit, first + column]`, which holds a sum and a sum of squares.

    With `sizes`, values are normalised and logged first. With `unlog`, each gene has two columns: its log, then the
    value before the log. Logs times `unlog` are natural ones. With `column_of_gene`, that gives each gene's place among
    the genes that are summed. `parts` holds where each entry's parts start and stop in a list, that list, and the
    parts' sums, to which the gene's last column is added.

    With `baseline`, its line for the cell's block is subtracted: in full for a dense tile, and for a sparse one only
    the part that depends on the stored values (the caller adds the rest). A cell that has a slot is also added, times
    each of its `regressors`, to `products[its slot, column]`. Unless `is_unsorted` is empty, a cell whose columns do
    not rise, and so may repeat, is marked there and left out. `scratch` is from `row_scratch`.

    What `None` switches off is not compiled.
    """
    table, logs, counts, rough_counts, mapped = scratch
    is_dense, n_scales = indices.size == 0, 2 if unlog else 1
    for entry in range(cells.size):
        cell = cells[entry]
        start, stop = starts[cell], starts[cell + uint64(1)]
        if is_unsorted.size and not _is_increasing(indices, start, stop):
            is_unsorted[entry] = True
            continue
        values, genes, line = data[start:stop], indices[start:stop], 2 * (units[entry] * sums.shape[1] + first)
        if is_dense:
            genes = mapped
        elif column_of_gene is not None:
            for k in range(values.size):
                mapped[k] = column_of_gene[genes[k]]
            genes = mapped
        if sizes.size:
            _normalise(values, logs, counts, TARGET_SUM / sizes[cell] if sizes[cell] > 0 else 0.0, table)
        elif unlog:
            _unlog(values, rough_counts, unlog)

        for part in parts[2][parts[0][entry] : parts[1][entry]]:
            if sizes.size:
                _add_to(parts[3][part, first // n_scales :], genes, (counts if unlog else logs)[: values.size])
            elif unlog:
                _add_to(parts[3][part, first // n_scales :], genes, rough_counts[: values.size])
            else:
                _add_to(parts[3][part, first // n_scales :], genes, values)
        if baseline is None and unlog:  # the usual case
            following = np.int64(starts[cells[min(entry + 1, cells.size - 1)]])
            if sizes.size:
                _add_both_scales(sums, line, genes, logs[: values.size], counts, data, indices, following)
            else:
                _add_both_scales(sums, line, genes, values, rough_counts, data, indices, following)
            if regressors is None:
                continue
        for k in range(0 if sizes.size else values.size):
            logs[k], counts[k] = values[k], rough_counts[k]
        for scale in range(n_scales):
            y = counts if scale else logs
            if baseline is None:
                for k in range(0 if unlog else values.size):
                    add_pair(sums, line + 2 * np.int64(genes[k]), y[k], y[k] * y[k])
            else:
                expected = baseline[blocks[cell]]
                for k in range(values.size if is_dense else 0):
                    column = n_scales * np.int64(genes[k]) + scale
                    x = y[k] - expected[uint64(column)]
                    add_pair(sums, line + 2 * column, x, x * x)
                for k in range(0 if is_dense else values.size):
                    column = n_scales * np.int64(genes[k]) + scale
                    add_pair(sums, line + 2 * column, y[k], y[k] * (y[k] - 2 * expected[uint64(column)]))
            if regressors is None:
                continue
            slot, width = slots[entry], regressors.shape[1]
            for part in range(width // WIDTH if slot >= 0 else 0):
                to = (slot * products.shape[1] + scale) * width + part * WIDTH
                source = np.int64(cell) * width + part * WIDTH
                for k in range(values.size):
                    add_multiple(products, to + n_scales * np.int64(genes[k]) * width, y[k], regressors, source)


def row_scratch(column_of_gene: Array) -> tuple[Floats, Floats, Floats, Array, Array]:
    """Return the room that one call of `add_rows` works in. `column_of_gene` has the type of the tile's indices."""
    n = len(column_of_gene)
    return np.empty(TABLE), np.empty(n), np.empty(n), np.zeros(n, np.float32), column_of_gene.copy()


@kernel
def merge_rows(
    data: Array, indices: Array, starts: Array, cells: Array, zeros: Floats, out: tuple[Array, Array, Array]
) -> None:
    """Copy some rows to the tile `out`, with the entries that share a column added up, as scipy reads them."""
    n = 0
    for entry in range(cells.size):
        start, stop = starts[cells[entry]], starts[cells[entry] + uint64(1)]
        for k in range(start, stop):
            zeros[indices[k]] += data[k]
        for k in range(start, stop):
            if zeros[indices[k]] != 0:
                out[0][n], out[1][n], zeros[indices[k]] = zeros[indices[k]], indices[k], 0
                n += 1
        out[2][entry + 1] = n


@kernel
def add_columns(
    data: Array,
    indices: Array,
    starts: Array,
    stops: Array,
    units: Array,
    factors: Floats,
    logs: Floats,
    unlog: float,
    baseline: Floats,
    blocks: Ints,
    regressors: Floats,
    slots: Ints,
    part_starts: Ints,
    parts: Ints,
    sums: Floats,
    products: Floats,
    of_parts: Floats,
) -> bool:
    """Add up some columns of a CSC tile as `add_rows` adds up rows, where each cell is in one of the `units`.

    `sums` and `products` are by column, and `of_parts` by gene. `factors` normalise the cells, and `logs` holds the
    logs of their small counts; both may be empty. `baseline` is columns × blocks, or empty. Returns False, and stops,
    at a column whose cells do not rise.
    """
    width, n_scales = regressors.shape[1], 2 if unlog else 1
    for gene in range(starts.size):
        start, stop = starts[gene], stops[gene]
        if not _is_increasing(indices, start, stop):
            return False
        for scale in range(n_scales):
            column = n_scales * gene + scale
            line = 2 * column * sums.shape[1]
            for k in range(start, stop):
                cell, x = indices[k], np.float64(data[k])
                if scale:
                    x = x * factors[cell] if factors.size else np.float64(_expm1(x, unlog))
                elif factors.size:
                    is_small = 0 <= x < COLUMN_TABLE and np.int32(x) == x
                    x = logs[cell, np.uint32(x)] if is_small else np.float64(math.log1p(x * factors[cell]))
                square = x * (x - 2 * baseline[column, blocks[cell]] if baseline.size else x)
                add_pair(sums, line + 2 * np.int64(units[cell]), x, square)
                if parts.size and scale == n_scales - 1:
                    for place in range(part_starts[cell], part_starts[cell + 1]):
                        of_parts[gene, parts[place]] += float32(x)
                if width and slots[cell] >= 0:
                    for part in range(width // WIDTH):
                        to = (column * products.shape[1] + slots[cell]) * width + part * WIDTH
                        add_multiple(products, to, x, regressors, np.int64(cell) * width + part * WIDTH)
    return True


@kernel
def mark_columns(indices: Array, is_used: Bools) -> None:
    """Set `is_used` at each of a CSR tile's indices. Its last place takes those of a damaged tile that lie beyond."""
    last = uint64(is_used.size - 1)
    for k in range(indices.size):
        is_used[min(uint64(indices[k]), last)] = True


@kernel
def means_and_squares(sums: Floats, n: Floats, mean: Floats, squares: Floats) -> None:
    """Fill in each unit's means and sums of squared deviations. A spread within the rounding of the sums is none."""
    for unit in range(n.size):
        own, rounding = sums[unit].reshape(-1), 4 * _EPS * n[unit]
        for k in range(mean.shape[1]):
            mean[unit, k] = own[2 * k] / n[unit]
            spread = own[2 * k + 1] - mean[unit, k] * own[2 * k]
            squares[unit, k] = 0.0 if spread <= rounding * own[2 * k + 1] else spread


@kernel
def add_powers(
    data: Array,
    indices: Array,
    starts: Array,
    cells: Ints,
    one_count: Floats,
    unlog: float,
    powers: Floats,
    table: Floats,
    rough_counts: Floats,
) -> None:
    """Add up, for each column of some `cells` of a CSR tile, seven numbers of each value.

    They are the first three powers of its log, the same of its normalised count, and the slope of its natural log in
    the log of the depth, as molecules are lost at random. `one_count` is what a count is worth in each cell. The
    values are counts, or with `unlog` logs which that makes natural. The last two arguments are scratch: `TABLE`
    values, and a float32 for each column.
    """
    for row in range(cells.size):
        start, stop, one, n_in_table = starts[cells[row]], starts[cells[row] + 1], one_count[row], 0
        values, genes = data[start:stop], indices[start:stop]
        if unlog:
            _unlog(values, rough_counts, unlog)
        for k in range(values.size):
            log = float(np.float64(values[k]))
            count = float(np.float64(rough_counts[k])) if unlog else log * one
            n_molecules = count / one if one else 0.0
            nearest = int(n_molecules + 0.5) if 0.5 < n_molecules < TABLE - 1 else 0
            if nearest and abs(n_molecules - nearest) < 1e-3:  # most values are a few whole counts
                while n_in_table <= nearest:
                    table[n_in_table] = math.log1p(n_in_table * one)
                    n_in_table += 1
                natural, with_one_fewer = table[nearest], table[nearest - 1]
            else:
                natural = log * unlog if unlog else math.log1p(count)
                with_one_fewer = math.log1p(max(count - one, 0.0))
            log, at = log if unlog else natural, 7 * int(np.int64(genes[k]))
            add_pair(powers, at, log, log * log)
            add_pair(powers, at + 2, log * log * log, count)
            add_pair(powers, at + 4, count * count, count * count * count)
            powers[genes[k], 6] += n_molecules * (natural - with_one_fewer) - count / (1 + count)


@summing_helper
def _weighted_sum(values: Floats, genes: Array, weights: Floats) -> np.float32:
    """Return the sum of the `values` at the positions `genes`, each times its weight."""
    total = float32(0)
    for k in range(genes.size):
        total += weights[k] * values[genes[k]]
    return total


@kernel
def add_weighted(
    data: Array,
    indices: Array,
    starts: Array,
    unlog: float,
    weights: tuple[Array, Array, Floats],
    sums: Floats,
    zeros: Floats,
    rows: slice,
) -> None:
    """Add some `rows` of a tile, times the sparse genes × sums of `weights`, to `sums`. With `unlog`, undo logs first.

    `weights` is given as in CSC: where each sum's entries start, their genes, and their values. `zeros` is scratch:
    a float32 for each gene.
    """
    firsts, genes, factors = weights
    for row in range(rows.start, rows.stop):
        for k in range(starts[row], starts[row + 1]):
            gene = uint64(indices[k]) if indices.size else k - starts[row]
            zeros[gene] += _expm1(data[k], unlog) if unlog else float32(data[k])
        for column in range(sums.shape[1]):
            first, stop = firsts[column], firsts[column + 1]
            sums[row, column] += _weighted_sum(zeros, genes[first:stop], factors[first:stop])
        zeros[:] = 0


@kernel
def row_totals(data: Array, indices: Array, starts: Array, stops: Array, genes: Bools, totals: Floats) -> None:
    """Add up each row's finite values, in the columns `genes` unless that is empty."""
    for row in range(totals.size):
        if genes.size == 0:
            totals[row] = _total(data, starts[row], stops[row])
            continue
        for k in range(starts[row], stops[row]):
            if genes[uint64(indices[k]) if indices.size else k - starts[row]] and abs(data[k]) < np.inf:
                totals[row] += data[k]


@kernel
def totals_across_columns(data: Array, indices: Array, starts: Array, genes: Bools, totals: Floats) -> None:
    """Add each finite value of a CSC tile to its row's total, in the columns `genes` unless that is empty."""
    for column in range(starts.size - 1):
        if genes.size == 0 or genes[column]:
            for k in range(starts[column], starts[column + 1]):
                totals[indices[k]] += data[k] if abs(data[k]) < np.inf else 0.0


@kernel
def row_minima(words: Array, indices: Array, starts: Array, by_column: bool, genes: Bools, minima: Array) -> None:
    """Lower each row's entry of `minima` to its least word less one, which makes a zero the largest of all.

    The words are the bits of floats. Those of positive ones are in the floats' order, and comparing them vectorises.
    Only the columns `genes` count, unless that is empty.
    """
    word = words.dtype.type
    for line in range(starts.size - 1):
        if by_column or genes.size:
            for k in range(starts[line], starts[line + 1]):
                place = np.int64(indices[k]) if indices.size else np.int64(k - starts[line])
                row, gene = (place, line) if by_column else (line, place)
                if not genes.size or genes[gene]:
                    minima[row] = min(minima[row], word(words[k] - word(1)))
            continue
        least, own = minima[line], words[starts[line] : starts[line + 1]]
        for k in range(own.size):
            least = min(least, word(own[k] - word(1)))
        minima[line] = least


@helper
def _mixed(word: uint64, position: np.uint32) -> uint64:
    """Return a value's bits times a number that its position scrambles. Every step is in 32 bits, which vectorises."""
    factor = np.uint32((position + np.uint32(1)) * np.uint32(0x9E3779B1))
    factor = np.uint32(np.uint32(factor ^ (factor >> np.uint32(15))) * np.uint32(0x85EBCA6B))
    folded = np.uint32(np.uint32(word) + np.uint32(word >> uint64(32)) * np.uint32(0xC2B2AE35))
    return uint64(folded) * uint64(np.uint32(factor ^ (factor >> np.uint32(13))) | np.uint32(1))


@kernel
def line_checksums(words: Array, indices: Array, starts: Array, checksums: Array) -> tuple[uint64, bool]:
    """Write a checksum of the values of each line and their places in it.

    Returns the largest index, and whether the indices rise within each line. Sorting a line's entries, as scipy does
    in place, leaves its checksum unchanged.
    """
    largest, all_rise = uint64(0), True
    for line in range(checksums.size):
        start, stop, total = starts[line], starts[line + 1], uint64(0)
        if indices.size:
            for k in range(start, stop):
                total += _mixed(uint64(words[k]), np.uint32(indices[k]))
            rises = _is_increasing(indices, start, stop)
            for k in range(stop - uint64(1) if rises and stop > start else start, stop):
                largest = uint64(indices[k]) if indices[k] > largest else largest
            all_rise = all_rise and rises
        else:
            for k in range(start, stop):
                total += _mixed(uint64(words[k]), np.uint32(k - start))
        checksums[line] = total
    return largest, all_rise
