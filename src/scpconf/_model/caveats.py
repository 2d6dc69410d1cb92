"""What an effect needs beside the perturbation: one of its guides or replicates, or an uneven mix of some column.

Both are settled as the effects are measured, for every pair that could become a hit, and stored as small codes.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from scpconf._design.design import Design
from scpconf._model.fit import Compared, Fit, PartSums
from scpconf._result.result import Result
from scpconf._tally.tally import COUNTS, Parts
from scpconf._util import findings
from scpconf._util.messages import quoted
from scpconf.core._types import Array, Bools, Floats, Ints

# A part is looked at if it has this share of its row's cells, and if both it and the rest have this many.
_LEAST_SHARE, _FEWEST_CELLS = 0.08, 5
_MOST_PARTS = 16  # for the average row. Each takes four bytes a gene while the cells are read
KINDS = _ONE_PART, _EXPLAINED = "one guide or replicate", "explained"  # of the findings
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

    parts: Parts
    names: list[str]
    column: Ints  # for a part that is in levels without controls, the code of their examined column; else 0

    @classmethod
    def of(cls, design: Design) -> RowParts | None:
        """List the parts of the tested cells that are large enough to look at; `None` if there are none."""
        cell, row = design.cells_of_rows.nonzero()
        kinds = [
            (cell, row, own.codes[cell], [f"{own.name} {level}" if level.isdigit() else level for level in own.levels])
            for own in design.obs_columns.replicates
        ]
        kinds.sort(key=lambda kind: len(kind[3]))
        examined = design.obs_columns.examined if design.facts.against == "control" else []
        if design.members_by_guide is not None:
            guides, keys = design.members_by_guide(), ["context"] * bool(design.contexts)
            rows = pd.MultiIndex.from_frame(design.rows[["perturbation", *keys]])
            row_of_guide = rows.get_indexer(pd.MultiIndex.from_frame(guides.table[["guide_of", *keys]]))
            carrier, guide = guides.cells.nonzero()
            kinds.insert(0, (carrier, row_of_guide[guide], guide, guides.table["guide"].tolist()))
        elif design.guides is not None:
            kinds.insert(0, (cell, row, design.guides.codes[cell], design.guides.names))

        for own in examined:  # such levels cannot be adjusted for, but the row's other cells can be looked at
            is_bare = np.bincount(own.codes[design.fitted], minlength=len(own.levels)) < _FEWEST_CELLS
            kinds.append((cell, row, np.where(is_bare[own.codes[cell]], 0, -1), [own.name]))

        n_cells = np.bincount(row[design.half[cell] == 0], minlength=len(design.rows))
        columns, units, names, of_columns = [], [], list[str](), []
        for code, (cells, rows, codes, levels) in enumerate(kinds, 1 + len(examined) - len(kinds)):
            is_used = (rows >= 0) & (codes >= 0) & (design.half[cells] == 0)
            part, keys = pd.factorize(rows[is_used].astype(np.int64) * len(levels) + codes[is_used], sort=True)
            n, (unit, level) = np.bincount(part, minlength=len(keys)), np.divmod(keys, len(levels))
            kept = (n >= _LEAST_SHARE * n_cells[unit]) & (np.minimum(n, n_cells[unit] - n) >= _FEWEST_CELLS)
            if len(names) + kept.sum() <= _MOST_PARTS * len(design.rows):
                marks = np.ones(len(part), np.float32), (cells[is_used], part)
                columns.append(sparse.csc_array(marks, (len(design.row), len(keys)))[:, kept])
                units.append(unit[kept])
                of_columns += [max(code, 0)] * kept.sum()
                names += [levels[k] for k in level[kept]]
        if not names:
            return None
        order = np.argsort(unit := np.concatenate(units), kind="stable")
        members = sparse.csr_array(sparse.hstack(columns, "csc")[:, order])
        return cls(Parts(members, unit[order]), [names[k] for k in order], np.array(of_columns, np.int8)[order])

    def names_by_row(self, n_rows: int) -> Array:
        """Return the names of each row's parts as one text of JSON, which any file can store."""
        starts = np.searchsorted(self.parts.unit, np.arange(n_rows + 1))
        return np.array([json.dumps(self.names[starts[k] : starts[k + 1]]) for k in range(n_rows)], dtype=object)


class RestsOn:
    """Finds the part that an effect rests on, by comparing each part and the rest of its row with their references."""

    def __init__(self, design: Design, fit: Fit, row_parts: RowParts) -> None:
        """The first sums of parts in the fit's tally must be of these parts."""
        self.fit, self.unit, self.column = fit, row_parts.parts.unit, row_parts.column
        self.parts = PartSums(design, fit, row_parts.parts, slice(0, len(self.unit)))

    def codes(self, units: slice, z: Floats, whole: Compared, composition: Floats) -> tuple[Array, Array]:
        """Return the codes of `rests_on` and `explained_by` for some units × genes, with 0 where no part is needed.

        The first is the place of a guide or replicate among its row's parts, counted from 1.
        `z` is the effects in standard errors, and `whole` the units' comparison on the scale of the parts' sums.
        """
        fit, own = self.fit, slice(*np.searchsorted(self.unit, [units.start, units.stop]))
        unit, codes = self.unit[own], np.zeros((2, *z.shape), np.int8)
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
        part, column = part[found], self.column[own][part[found]]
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
        problem = f"{n_hits.sum():,} hits rest on a single guide or replicate, such as {examples}. See 'rests_on'."
        findings.adjusted(_ONE_PART, problem, told.unique("row"))
    for column, own in hits.groupby("explained_by", observed=True)["row"]:
        problem = f"{len(own):,} of {len(hits):,} hits do not survive adjusting for the column {column!r}."
        problem += " See 'explained_by'."
        fix = (
            "If it was set before the perturbation, name it in `batch_key=`. If perturbations change it, they are real."
        )
        if len(own) >= _MANY_HITS and hits["explained_by"].count() >= _MANY_OF_ALL * len(hits):
            findings.doubt(_EXPLAINED, problem, own.unique(), fix=fix)
        elif len(own) >= _SEVERAL_HITS:
            findings.adjusted(_EXPLAINED, problem, own.unique(), fix=fix)
