"""The same analysis with a row for each guide, and how far the guides of one perturbation agree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from scpconf._design.design import Design, row_names
from scpconf._inference import activity
from scpconf._inference.testing import Tests
from scpconf._io.limits import check_size
from scpconf._model import measure
from scpconf._result.empty_genes import narrowed
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import CALLS, NOISE, TESTS
from scpconf._util import findings
from scpconf.core._types import Floats

_CLEAR_Z = 4.0  # of the siblings together, for a gene to count as one that they move
_FEWEST_GENES = 20  # that agreement is measured on
_FEW_PAIRS = 2_000_000  # more guides × genes are tested in parts, of half that size
_BYTES_PER_GUIDE_AND_GENE = 20


def describe_guides(run: Run, fdr: float, alpha: float) -> pd.DataFrame:
    """Return the table of `get.guides`."""
    tables = [_table(narrowed(result), fdr, alpha) for result in _results_by_guide(run)]
    table = pd.concat(tables, ignore_index=True).infer_objects()  # a part without any target has no type for them
    return activity.with_activity(table, fdr)


def _table(result: Result, fdr: float, alpha: float) -> pd.DataFrame:
    """Describe the guides that are a result's rows, each with how well it agrees with its siblings."""
    table = activity.describe_rows(result, fdr, alpha).rename(columns={"perturbation": "guide"})
    if "guide_of" in result.rows:
        table["guide"], family = result.rows["guide"], result.rows["guide_of"]
    else:
        family = result.rows["targets"].where(result.rows["targets"] != "", result.rows["perturbation"])
    table.insert(1, "perturbation", family)
    figures, tests = np.tile([0, np.nan, np.nan], (len(table), 1)), Tests(result)
    sizes = result.rows["n_cells"].fillna(1).to_numpy(np.float64)
    for rows in table.groupby([family, result.row_context]).indices.values():
        if len(rows) > 1:
            figures[rows] = _agreement(tests.statistic(rows), result["effect"][rows], sizes[rows])
    return table.assign(n_siblings=figures[:, 0].astype(int), agreement=figures[:, 1], relative_strength=figures[:, 2])


def _results_by_guide(run: Run) -> Iterator[Result]:
    """Yield results whose rows are the guides. That is the stored result if the guides or the cells are not known."""
    facts, run, design = run.result.facts, replace(run), None
    if facts.guide_column not in (None, facts.pert_key) or facts.high_moi:
        if run.holds_values:
            runner.update_effects(run, {})
            design = None if run.design is None else run.design.by_guide()
        else:
            findings.note(
                "guides", "This object holds no cells, so each perturbation stands for all its guides.", is_loud=True
            )
    if design is None or design.rows.empty:
        yield run.result
        return
    n_genes = len(design.narrowed().genes)
    check_size(len(design.rows), n_genes, "Those are guides: run on fewer genes.", _BYTES_PER_GUIDE_AND_GENE)
    parts = _ranges_of_guides(run.result, design, n_genes)
    middle = len(parts) // 2 if len(design.rows) * n_genes > measure.MOST_GUIDE_PAIRS else 0
    for own in filter(None, (parts[:middle], parts[middle:])):
        first, stop = own[0].start, own[-1].stop
        in_this_pass = [slice(part.start - first, part.stop - first) for part in own]
        for trial in runner.on_other_rows(run, design.of_rows(slice(first, stop)), in_this_pass):
            listed = replace(trial, result=_with_listed_pairs(trial.result, run.result))
            runner.update(listed, CALLS)
            yield listed.result


def _with_listed_pairs(of_guides: Result, whole: Result) -> Result:
    """Return the guides' result with each guide listed for the same genes as its perturbation, if there is a list."""
    if "given_pairs" not in whole.pairs or "guide_of" not in of_guides.rows:
        return of_guides
    row = whole.row_names.get_indexer(row_names(of_guides.rows.assign(perturbation=of_guides.rows["guide_of"])))
    listed = np.where(row[:, None] >= 0, whole["given_pairs"][row], np.int8(0))
    return replace(of_guides, pairs={**of_guides.pairs, "given_pairs": listed}, tables=whole.tables)


def _ranges_of_guides(result: Result, design: Design, n_genes: int) -> list[slice]:
    """Cut the guides into ranges that keep siblings together, where that saves memory and changes no test."""
    informs_others = any("held_out" in result.params.get(step.name, {}) for step in (NOISE, TESTS))
    family = pd.factorize(
        pd.MultiIndex.from_arrays([design.rows.get("guide_of", design.rows["targets"]), design.row_context])
    )[0]
    n_rows = len(design.rows)
    if n_rows * n_genes <= _FEW_PAIRS or informs_others or design.asked.split_cells or (np.diff(family) < 0).any():
        return [slice(0, n_rows)]
    ends = np.unique([*np.searchsorted(family, family[:: max(_FEW_PAIRS // 2 // n_genes, 1)]), n_rows])
    return [slice(int(start), int(stop)) for start, stop in pairwise(ends)]


def _agreement(z: Floats, effect: Floats, sizes: Floats) -> Floats:
    """Compare each guide of one perturbation with its siblings together, on the genes that those move most.

    Returns guides × (number of siblings, agreement, relative strength). A guide's own effects pick none of the genes.
    """
    z, effect = (np.where(np.isfinite(values), values, 0).astype(np.float64) for values in (z, effect))
    figures = np.full((len(sizes), 3), np.nan)
    sum_of_z, sum_of_effects = np.sqrt(sizes) @ z, sizes @ effect
    for k, size in enumerate(sizes):
        n_others = max(sizes.sum() - size, 1)
        their_z = (sum_of_z - np.sqrt(size) * z[k]) / np.sqrt(n_others)
        theirs = (sum_of_effects - size * effect[k]) / n_others
        moved = np.flatnonzero(np.abs(their_z) >= _CLEAR_Z)
        figures[k, 0] = len(sizes) - 1
        if len(moved) and theirs[moved].any():
            n_top = min(max(len(moved), _FEWEST_GENES), len(their_z))
            top = np.argpartition(-np.abs(their_z), n_top - 1)[:n_top]
            figures[k, 1] = (
                z[k, top] @ their_z[top] / max(np.linalg.norm(z[k, top]) * np.linalg.norm(their_z[top]), 1e-30)
            )
            figures[k, 2] = effect[k, moved] @ theirs[moved] / (theirs[moved] @ theirs[moved])
    return figures
