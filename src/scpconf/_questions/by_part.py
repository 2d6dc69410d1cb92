"""Pairs split up: the effect of each guide, or in each replicate, against the controls that its own cells call for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from scpconf._design.design import Design
from scpconf._design.obs_columns import Column
from scpconf._inference import guide_means
from scpconf._inference.fold_changes import Counts, Estimates, has_fold_changes, stored_alpha
from scpconf._io.names import factorize
from scpconf._model import measure
from scpconf._model.counts import has_means
from scpconf._model.evidence import Evidence, for_listed_rows
from scpconf._model.splits import Split
from scpconf._questions.answers import answers, size_name
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._util import findings, messages
from scpconf._util.messages import listing
from scpconf.core._types import Floats, Ints

_OF_THE_PAIR = ("detectable", "qvalue", "screen_qvalue", "rests_on", "explained_by")  # columns that no part has


def split_up(run: Run, whole: pd.DataFrame, rows: Ints, genes: Ints, by: str, negligible: float) -> pd.DataFrame:
    """Return a line for each guide or replicate of each pair. `whole` is the table of those pairs."""
    result = run.result
    if result.facts.rows_are != "cells" or has_fold_changes(result) != has_means(result):
        raise ValueError(
            f"by={by!r} needs an analysis of single cells, with the default `effect` and `fold_change`. Run "
            "`sc_cp.tl.selective_conformal` so, or drop `by`."
        )
    means = _by_guide(run, rows, genes) if by == "guide" else _by_replicate(run, rows, genes)
    pair = means["pair"].to_numpy()
    sizes, z = sizes_of_parts(result, means, rows[pair], genes[pair])
    table = whole.drop(columns=list(_OF_THE_PAIR)).iloc[pair].reset_index(drop=True)
    table = table.rename(columns={by: f"{by}_listed"})
    table.insert(table.columns.get_loc("n_cells"), by, means["name"].array)
    side = (table["answer"] == "up").to_numpy(np.int8) - (table["answer"] == "down").to_numpy(np.int8)
    shows_it = np.where(side > 0, sizes.lower > 0, sizes.upper < 0)
    return table.assign(
        n_cells=means["n_cells"].to_numpy(),
        **sizes.columns(size_name(result)),
        answer=answers(side * shows_it, sizes, negligible),
        pvalue=2 * special.ndtr(-np.abs(z)),
    )


def _by_guide(run: Run, rows: Ints, genes: Ints) -> pd.DataFrame:
    """Return the means of each guide of a list of pairs: those that are stored, or else from the cells."""
    result, no_guides = run.result, "by='guide' needs each cell's guide. Run the analysis with `guide_key` or `guides`."
    if result.facts.guide_column is None and not result.facts.high_moi:
        raise ValueError(no_guides)
    means = guide_means.at_hand(result, rows, genes)
    if not len(missing := np.setdiff1d(np.arange(len(rows)), means["pair"])) and len(rows):
        return means
    examples = listing([f"{result.row_names[rows[k]]}, {result.genes.shown[genes[k]]}" for k in missing[:2]])
    design = _design_of_cells(
        run,
        f"by='guide' needs the cells for {len(missing):,} of these pairs, such as {examples}. A result keeps each "
        "guide's effect only for hits, own targets and listed pairs.",
    )
    if (split := Split.by_guide(design)) is None:
        raise ValueError(no_guides)
    return measure.part_means(design, split, rows)(rows, genes)


def _by_replicate(run: Run, rows: Ints, genes: Ints) -> pd.DataFrame:
    """Return the means in each replicate of a list of pairs, with the `control_share` of each line's replicate."""
    design = _design_of_cells(run, "by='replicate' needs the cells.")
    column = _replicates(design)
    means = measure.part_means(design, Split.by_column(design, column), rows)(rows, genes)
    is_counted = design.is_reference & (design.half == 0) & (column.codes >= 0)
    n_control = np.zeros((design.n_strata, len(column.levels)))
    np.add.at(n_control, (design.stratum[is_counted], column.codes[is_counted]), 1)
    stratum = design.stratum_of(design.row_context[rows[means["pair"]]], 0)
    own = n_control[stratum, pd.Index(column.levels).get_indexer(means["name"])]
    return means.assign(control_share=np.where(own > 0, own / n_control.sum(axis=1)[stratum], 1))


def _replicates(design: Design) -> Column:
    """Return the column in `replicate_key` or `batch_key`, or else the coarsest of lanes, donors and the like."""
    asked = design.asked
    if (key := asked.replicate_key or asked.batch_key) is not None:
        return Column(str(key), *factorize(design.cells.screen.obs(key, "replicate_key")))
    if not design.obs_columns.replicates:
        raise ValueError("by='replicate' found no replicates. Run the analysis with their column in `replicate_key`.")
    column = min(design.obs_columns.replicates, key=lambda own: len(own.levels))
    messages.log_info(f"the replicates are the values of {column.name!r}")
    return column


def _design_of_cells(run: Run, need: str) -> Design:
    """Return the design that the stored effects came from. If its cells are gone, raise an error with `need`."""
    if not run.holds_values:
        raise ValueError(f"{need} This object holds no cells: pass the screen, or ask for less.")
    trial = replace(run)
    with findings.collecting():  # they were told with the analysis
        runner.update_effects(trial, {})
    if trial.result.pairs["effect"] is not run.result.pairs["effect"]:
        raise ValueError(f"{need} They have changed since the analysis: run `sc_cp.tl.selective_conformal` again.")
    return trial.cells("`by`")[1]


def sizes_of_parts(result: Result, means: pd.DataFrame, rows: Ints, genes: Ints) -> tuple[Estimates, Floats]:
    """Return each part's size with its interval, and its z-score. `rows` and `genes` are those of the lines of `means`.

    A part's cells are taken to vary as its whole row's do. The interval allows for the cells' noise alone, since how
    far guides or replicates differ beyond that is what the parts are to show.
    """
    found, reach = np.empty((4, len(means))), -special.ndtri(stored_alpha(result) / 2)
    evidence = Counts(result) if has_means(result) else Evidence(result)
    n, own, expected = (means[name].to_numpy(np.float64) for name in ("n_cells", "mean", "expected"))
    n_of_row, n_control = result.numbers_of_cells(rows)
    own = own / result.rows.reindex(columns=["composition"], fill_value=1.0).to_numpy(np.float64)[rows, 0]
    overlap = n_of_row / (n_of_row + n_control) * (result.facts.against == "rest")  # of the reference with the row
    n_control = n_control * (means["control_share"].to_numpy() if "control_share" in means else 1)

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        """Write the parts at `lines`, whose rows are `block[places]`."""
        with np.errstate(all="ignore"):
            if isinstance(evidence, Counts):
                of_row = evidence.means(block, places, genes[lines])
                control = np.maximum(expected[lines] - overlap[lines] * (of_row.own - of_row.control), 0)
                part = of_row.of_part(own[lines], n[lines], control, n_control[lines])
                found[:, lines] = part.log2_ratio(), *part.bounds(reach), part.z()
                return
            samples, pairs = evidence.samples(block), (places, genes[lines])
            effect = (own - expected)[lines] * (-1 if result.facts.flipped else 1)
            effect = effect + overlap[lines] * evidence.effect[block[places], genes[lines]]
            of_controls = np.broadcast_to(samples.control_variance, samples.variance.shape)[pairs]
            error = np.sqrt(np.fmax(samples.variance[pairs], of_controls) / n[lines] + of_controls / n_control[lines])
            found[:, lines] = effect, effect - reach * error, effect + reach * error, effect / error

    for_listed_rows(result, rows, fill)
    return Estimates(*found[:3]), found[3]
