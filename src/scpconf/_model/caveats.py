"""What an effect needs beside the perturbation: one of its guides or replicates, or an uneven mix of some column.

Both are settled as the effects are measured, for every pair that could become a hit, and stored as small codes.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from scpconf._design.design import Design
from scpconf._design.obs_columns import Column
from scpconf._model.fit import Compared, Fit, PartSums
from scpconf._model.splits import Split
from scpconf._result.result import Result
from scpconf._tally.tally import COUNTS
from scpconf._util import findings
from scpconf._util.messages import quoted
from scpconf.core._types import Array, Bools, Floats, Ints

# A part is looked at if it has this share of its row's cells, and if both it and the rest have this many.
_LEAST_SHARE, _FEWEST_CELLS = 0.08, 5
_MOST_PARTS = 16  # for the average row. Each takes four bytes a gene while the cells are read
KINDS = _ONE_PART, _EXPLAINED = "one guide or replicate", "an uneven mix of cells"  # of the findings
_COULD_BE_A_HIT = 1.5  # standard errors of an effect
# An effect rests on a part if the rest has under this share of the part's effect, is itself within this z of none, and
# differs from the part by this z.
_REST_SHARE, _REST_Z, _APART_Z = 1 / 3, 1.64, 3.0
_SEVERAL_HITS = 3  # with one caveat, that are worth telling
_MANY_HITS, _MANY_OF_ALL = 10, 1 / 3  # for a doubt: the hits that one column explains, and the share that all do
_SURVIVING_FDR = 0.02  # within a row. It is below the usual 0.05, as the FDR of a whole screen asks more of each row
_SHIFTED, _ROW_SHIFTED = (
    0.5,
    0.25,
)  # standard errors from which a column matters: to a pair, and to a row's typical gene


@dataclass(frozen=True)
class RowParts:
    """The cells of each guide and of each replicate within each row, in the order of the rows."""

    split: Split
    column: Ints  # for a part that is in levels without controls, the code of their examined column; else 0
    is_large: Bools  # whether a part is large enough to look at. In each row, those come first
    guides: Ints | None  # the places of the guides, if all of them are among the parts

    @classmethod
    def of(cls, design: Design) -> RowParts | None:
        """List the parts that are large enough to look at, and all guides if there is room; `None` for no parts."""
        replicates = sorted(design.obs_columns.replicates, key=lambda own: len(own.levels))
        kinds = [(0, Split.by_column(design, _with_telling_levels(own))) for own in replicates]
        if (by_guide := Split.by_guide(design)) is not None:
            kinds.insert(0, (0, by_guide))
        for code, own in enumerate(design.obs_columns.examined if design.facts.against == "control" else [], 1):
            # Levels without controls cannot be adjusted for, but the row's other cells can be looked at.
            is_bare = np.bincount(own.codes[design.fitted], minlength=len(own.levels)) < _FEWEST_CELLS
            bare = Column(own.name, np.where(is_bare[own.codes], 0, -1), [own.name])
            kinds.append((code, Split.by_column(design, bare)))

        n_cells, room = design.cells_of_rows.T @ (design.half == 0).astype(np.float64), _MOST_PARTS * len(design.rows)

        def is_large(split: Split) -> Bools:
            n, n_all = split.n_cells, n_cells[split.row]
            return np.asarray((n >= _LEAST_SHARE * n_all) & (np.minimum(n, n_all - n) >= _FEWEST_CELLS))

        kept = []
        for code, split in kinds:  # the guides are first, and a row has too few large ones to fill the room
            if len((large := split.take(is_large(split))).row) <= room:
                kept.append((code, large))
                room -= len(large.row)
        small = [] if by_guide is None else [by_guide.take(~is_large(by_guide))]
        small = [own for own in small if len(own.row) <= room]
        if not any(len(own.row) for own in (*small, *(large for _, large in kept))):
            return None
        split, kind = Split.joined([*(large for _, large in kept), *small])
        guides = np.flatnonzero((kind == 0) | (kind == len(kept))) if small else None
        return cls(split, np.array([*(code for code, _ in kept), 0], np.int8)[kind], kind < len(kept), guides)

    def names_by_row(self, n_rows: int) -> Array:
        """Return the names of each row's large parts as one text of JSON, which any file can store."""
        names = self.split.names[self.is_large].tolist()
        starts = np.searchsorted(self.split.row[self.is_large], np.arange(n_rows + 1))
        return np.array([json.dumps(names[starts[k] : starts[k + 1]]) for k in range(n_rows)], dtype=object)


def _with_telling_levels(column: Column) -> Column:
    """Return the column with its name before each level that is a bare number."""
    return replace(column, levels=[f"{column.name} {level}" if level.isdigit() else level for level in column.levels])


class RestsOn:
    """Finds the part that an effect rests on, by comparing each part and the rest of its row with their references."""

    def __init__(self, fit: Fit, row_parts: RowParts, sums: PartSums) -> None:
        """`sums` are those of all the `row_parts`."""
        self.fit, self.parts, self.lines = fit, sums, np.flatnonzero(row_parts.is_large)
        self.unit, self.column = row_parts.split.row[self.lines], row_parts.column[self.lines]

    def codes(self, units: slice, z: Floats, whole: Compared, composition: Floats) -> tuple[Array, Array]:
        """Return the codes of `rests_on` and `explained_by` for some units × genes, with 0 where no part is needed.

        The first is the place of a guide or replicate among its row's parts, counted from 1.
        `z` is the effects in standard errors, and `whole` the units' comparison on the scale of the parts' sums.
        """
        fit, of_units = self.fit, slice(*np.searchsorted(self.unit, [units.start, units.stop]))
        unit, own, codes = self.unit[of_units], self.lines[of_units], np.zeros((2, *z.shape), np.int8)
        line, n, n_all = unit - units.start, self.parts.n[own], fit.contrast.n[unit]
        mean = self.parts.sums[own] / (n * composition[line]).astype(np.float32)[:, None]
        effect = mean - self.parts.expected(own).astype(np.float32)
        # A part is as many standard errors from the rest of its row as it is from the whole row.
        of_rows = (whole.effect * (1 - fit.contrast.overlap[units, None])).astype(np.float32)
        per_error = np.copysign((np.abs(z) > _COULD_BE_A_HIT) / np.sqrt(whole.variance), z, dtype=np.float32)
        apart = (effect - of_rows[line]) * per_error[line] * ((1 / n - 1 / n_all) ** -0.5).astype(np.float32)[:, None]
        part, gene = np.divmod(np.flatnonzero(apart > _APART_Z), z.shape[1])

        # From here on, there is one value for each of these few pairs of a part and a gene.
        line, n, n_all, side = line[part], n[part], n_all[part], np.sign(z[line[part], gene])
        of_part, of_all = side * effect[part, gene], side * of_rows[line, gene]
        control_variance = np.broadcast_to(whole.control_variance, z.shape)[line, gene]
        of_controls = 1 / fit.contrast.n_control[unit[part]]
        of_rest = (n_all * of_all - n * of_part) / (n_all - n)
        is_needed = (n * of_part > n_all * of_all / 2) & (of_rest < _REST_SHARE * of_part)
        is_needed &= of_rest < _REST_Z * np.sqrt(control_variance * (1 / (n_all - n) + of_controls))
        if self.parts.columns == COUNTS:  # the same fold change is a larger difference where controls have more counts
            of_row = (whole.mean - whole.effect)[line, gene]
            expected = mean[part, gene] - effect[part, gene]
            floor = np.sqrt(control_variance * of_controls) + 1e-9
            share = np.clip(n / n_all * (np.maximum(expected, 0) + floor) / (np.maximum(of_row, 0) + floor), 0.01, 0.99)
            error = np.sqrt(whole.variance[line, gene] * n_all * share * (1 - share))
            is_needed &= n * of_part - share * n_all * of_all > _APART_Z * error
        found = np.flatnonzero(is_needed)
        found = found[np.argsort(apart[part, gene][found], kind="stable")]  # of several parts, the clearest comes last
        part, column = part[found], self.column[of_units][part[found]]
        place = part - np.searchsorted(unit, unit[part]) + 1
        codes[(column > 0) * 1, line[found], gene[found]] = np.where(column > 0, column, place)
        return codes[0], codes[1]


def explained_by(rivals: Mapping[int, Fit], units: slice, before: Floats, effect: Floats, columns: slice) -> Array:
    """Return units × genes: the code of a column that the effect does not survive adjusting for, or 0.

    `rivals` are the fits that each adjust for one more column, by its code, and last under the code 0 one for all
    of those together. `before` is the units' effects without them, and `effect` the same after depth and composition.
    """
    codes, largest, is_explained = np.zeros(effect.shape, np.int8), -np.inf, np.zeros(effect.shape, bool)
    for code, rival in rivals.items():
        after = rival.compare(units).of_columns(columns)
        error = np.sqrt(after.control_variance * rival.contrast.variance[units, None])
        shift, z = np.nan_to_num((before - after.effect) / error), np.nan_to_num(effect / error)
        lost = np.abs(z) - (left := np.maximum(np.sign(z) * (z - shift), 0))
        # False hits make the FDR of their row more lenient, and so bring on others that the column hardly moves.
        matters = (lost > _SHIFTED) | (np.median(np.abs(shift), axis=1, keepdims=True) > _ROW_SHIFTED)
        is_explained |= matters & (left < _least_surviving_z(left))
        if code:  # the column that takes most is named
            codes[lost > largest], largest = code, np.maximum(lost, largest)
    return np.asarray(codes * is_explained)


def _least_surviving_z(z: Floats) -> Floats:
    """Return a column of the z-score that a pair of each row needs to pass Benjamini–Hochberg within that row."""
    needed = -special.ndtri(_SURVIVING_FDR * np.arange(1, z.shape[1] + 1) / z.shape[1] / 2)
    return np.asarray(np.where(-np.sort(-z, axis=1) >= needed, needed, needed[0]).min(axis=1, keepdims=True))


def of_pairs(result: Result, rows: Ints, genes: Ints) -> dict[str, pd.Categorical]:
    """Return the table columns `rests_on` and `explained_by` of a list of hits, missing where a hit has none."""
    found = {name: np.full(len(rows), None) for name in ("rests_on", "explained_by")}
    if "rests_on" in result.pairs:
        codes, parts = result["rests_on"][rows, genes], result.rows["parts"].to_numpy()
        for line in np.flatnonzero(codes):
            found["rests_on"][line] = json.loads(parts[rows[line]])[codes[line] - 1]
    if "explained_by" in result.pairs:
        names = np.array([None, *result.facts.examined_columns])
        found["explained_by"] = names[result["explained_by"][rows, genes]]
    return {name: pd.Categorical(values) for name, values in found.items()}


def report(result: Result, called: Bools) -> None:
    """Report the rows that have several hits with a caveat, and a doubt if one column explains many of all hits."""
    if not result.pairs.keys() & {"rests_on", "explained_by"}:
        return
    rows, genes = np.divmod(np.flatnonzero(called), called.shape[1])
    hits = pd.DataFrame({"row": result.row_names[rows], **of_pairs(result, rows, genes)})
    n_hits = hits.groupby(["row", "rests_on"], observed=True).size().sort_values(ascending=False, kind="stable")
    if len(told := n_hits.index[n_hits >= _SEVERAL_HITS]):
        examples = ", ".join(f"{n_hits[row, part]:,} of {quoted(row)} on {quoted(part)}" for row, part in told[:3])
        problem = f"Some hits rest on a single guide or replicate, such as {examples}. They have the caveat 'rests_on'."
        findings.adjusted(_ONE_PART, problem, told.unique("row"))
    for column, own in hits.groupby("explained_by", observed=True)["row"]:
        is_doubt = len(own) >= _MANY_HITS and hits["explained_by"].count() >= _MANY_OF_ALL * len(hits)
        problem = (
            f"Some perturbations' cells differ from the controls in the column {column!r}. "
            f"{f'{len(own) / len(hits):.0%} of all' if is_doubt else 'Some'} hits do not survive adjusting for it, and "
            "have the caveat 'explained_by'."
        )
        fix = (
            f"If a cell's {column!r} was set before it was perturbed, the hits with that caveat are false: pass "
            f"batch_key={column!r}. If a perturbation can change {column!r}, they may be real effects of that change."
        )
        n_of_rows = own.value_counts(sort=False)
        touched = n_of_rows.index[n_of_rows >= min(_SEVERAL_HITS, n_of_rows.max())]
        if len(own) >= _SEVERAL_HITS:
            (findings.doubt if is_doubt else findings.adjusted)(_EXPLAINED, problem, touched, fix=fix)
