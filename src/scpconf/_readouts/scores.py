"""Each cell's score of each gene set: the weighted mean of its genes, each in standard deviations of control cells.

A score varies between cells as its genes do together, so its test allows for their correlation. The genes are taken as
normalised counts. Shallower cells have the same means of those, whereas their logs would all fall, and add up.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._io.gene_sets import read_gene_sets
from scpconf._io.genes import Genes, indicator
from scpconf._io.limits import check_size
from scpconf._io.units import STANDARD_DEVIATIONS
from scpconf._model import counts, measure
from scpconf._model.evidence import Evidence
from scpconf._model.noise import cell_variance
from scpconf._readouts.columns import Readouts, in_standard_deviations
from scpconf._result.empty_genes import narrowed
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.arguments import Pathways
from scpconf._util.messages import listing
from scpconf.core._composition import mean_of_unmoved, most_precise
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Bools, Floats

FEWEST_GENES = 5  # measured ones, that a set needs. It is decoupler's default too
# Every gene's variance is raised by that of this many counts a cell. Else one count of a very rare gene would outweigh
# the rest of its set, and genes that the controls lack by chance would lift every perturbation's score.
_LEAST_COUNTS = 0.05


def of_gene_sets(run: Run, source: Pathways) -> Readouts:
    """Read the cells once more, and return their scores. A perturbation's own targets do not count in its cells'."""
    (cells, design), result = run.cells("`gene_sets`"), run.result
    table = read_gene_sets(source, Genes.all_names(run.screen.adata, result.genes.symbol_key))
    genes = replace(
        Genes.named(run.screen.adata, result.asked.gene_symbols, table["gene"]), is_gene=result.genes.is_gene
    )
    about, weights = _measured_sets(table, genes, (result.per_gene["status"] == "ok").any(axis=0))
    check_size(1, len(design.row) * len(about), "Those are cells and gene sets: pass fewer sets.", bytes_per_pair=20)

    has_counts = result.facts.non_negative and result.facts.unit_used != "linear"
    of_genes = measure.of_counts(run.screen, design.narrowed(), narrowed(result)) if has_counts else narrowed(result)
    columns = slice(None) if result.columns is None else result.columns.genes
    variance = np.mean([cell_variance(of_genes, k) for k in range(result.n_contexts)], axis=0)
    variance += _LEAST_COUNTS * np.mean(counts.one_count(of_genes)) ** 2 if has_counts else 0
    scale = np.zeros(len(genes))
    scale[columns] = np.where(variance > 0, variance, np.inf) ** -0.5
    weights = sparse.csr_array(sparse.diags_array(scale) @ weights)

    # An activated target can vary far more than the rest of its set, so each cell gets its row's mean of it instead.
    row, target = indicator(result.targets(), len(genes)).multiply(np.diff(weights.indptr) > 0).nonzero()
    cell, pair = sparse.csc_array(design.cells_of_rows)[:, row].nonzero()
    scores, own = cells.weighted_sums(weights, result.facts.to_natural_log * has_counts, cell, target[pair])
    beyond_mean = own - (np.bincount(pair, own) / np.bincount(pair).clip(1))[pair]
    in_sets = (sparse.csr_array((beyond_mean, (cell, target[pair])), (len(scores), len(genes))) @ weights).tocoo()
    scores[in_sets.row, in_sets.col] -= in_sets.data
    scores *= -1 if result.facts.flipped else 1
    scores -= design.cells_of_rows @ _offsets_to_subtract(of_genes, weights[columns], has_counts)
    scores = in_standard_deviations(design, scores)
    return Readouts.of(scores, about.index.tolist(), "gene set", STANDARD_DEVIATIONS, **about)


def _offsets_to_subtract(of_genes: Result, weights: sparse.csr_array, has_counts: bool) -> Floats:
    """Return rows × sets: what each row's own targets and its composition add to its cells' weighted sums.

    `of_genes` has the effects on the scale that was summed, and `weights` is its genes × sets.
    """
    added, asked = np.empty((len(of_genes.rows), weights.shape[1]), np.float32), of_genes.asked
    is_target = indicator(of_genes.targets(), len(of_genes.genes))
    taken_out = of_genes.rows.reindex(columns=["composition"], fill_value=1.0).to_numpy(np.float64)
    finds_composition = "count_line" in of_genes.rows and (asked.size_key is None or not of_genes.facts.normalized)

    def fill(rows: slice) -> None:
        """Write the lines of some rows."""
        effect = np.nan_to_num(of_genes["effect"][rows])
        mean = np.nan_to_num(of_genes["linear_mean"][rows]) if has_counts else 0 * effect
        left = _composition_left(of_genes, rows) if has_counts and finds_composition else 1.0
        own_effect = (effect + mean / left - mean) * is_target[rows].toarray()
        added[rows] = (own_effect + mean * (taken_out[rows] - 1 / left)) @ weights

    map_threads(fill, slices(*of_genes.shape))
    return added


def _composition_left(of_genes: Result, rows: slice) -> Floats:
    """Return a column of the factors that all genes of some rows still share, after their own adjustment.

    That adjustment leaves a factor in that is too small to matter to one gene. Over a set's genes, it adds up.
    """
    evidence, factors = Evidence(of_genes), np.ones((rows.stop - rows.start, 1))
    with np.errstate(all="ignore"):
        ratio = of_genes["linear_mean"][rows] / (of_genes["linear_mean"][rows] - of_genes["effect"][rows])
        for context in np.unique(evidence.context[rows]):
            mean, variance = (of_genes.per_gene[f"control_{name}"][context] for name in ("mean", "variance"))
            precision = np.nan_to_num(mean**2 / variance, posinf=0) * (of_genes.per_gene["status"][context] == "ok")
            genes, own = most_precise(precision), evidence.context[rows] == context
            scale = evidence.row_scale[rows][own, 0]
            factors[own] = mean_of_unmoved(ratio[own][:, genes], precision[genes], scale)
    return factors


def _measured_sets(table: pd.DataFrame, genes: Genes, is_measured: Bools) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Return the sets that have enough measured genes, with how many, and their weights as genes × sets.

    The other sets are named. If there are only such, the sets are refused.
    """
    spelled = _in_the_screens_case(table["gene"].unique().tolist(), genes)
    found = {name: [k for k in genes.find_target(own) if is_measured[k]] for name, own in spelled.items()}
    lines = table.assign(position=table["gene"].map(found)).explode("position").dropna().query("weight != 0")
    lines = lines.drop_duplicates(["set", "position"])
    about = pd.DataFrame({"n_listed": (table["gene"] != "").groupby(table["set"], sort=False).sum()})
    about["n_genes"] = lines["set"].value_counts().reindex(about.index, fill_value=0)
    if not (is_enough := about["n_genes"] >= FEWEST_GENES).any():
        raise ValueError(
            f"No set in `gene_sets` has {FEWEST_GENES} measured genes; the most is {about['n_genes'].max()}. They list "
            f"{listing(table['gene'].unique(), 3)}, and the screen's genes look like {listing(genes.shown[:3])}. If "
            "its symbols are in a column, name that in `gene_symbols=`."
        )
    if not is_enough.all():
        names = about.index[~is_enough]
        problem = f"The gene sets {listing(names)} have fewer than {FEWEST_GENES} measured genes, and were passed over."
        findings.adjusted("gene sets", problem, names)
    column = about.index[is_enough].get_indexer(lines["set"])
    weight, position = (
        lines[name].to_numpy(kind)[column >= 0] for name, kind in (("weight", "f8"), ("position", "i8"))
    )
    return about[is_enough], sparse.csr_array((weight, (position, column[column >= 0])), (len(genes), is_enough.sum()))


def _in_the_screens_case(names: list[str], genes: Genes) -> dict[str, str]:
    """Map each name to itself, or if only its letter case keeps it from matching a gene, to that gene. Report those."""
    by_case = {str(name).casefold(): name for name in genes.shown}
    other = {name: by_case[name.casefold()] for name in names if name not in genes and name.casefold() in by_case}
    if other:
        name = next(iter(other))
        problem = (
            f"{len(other):,} genes of the sets were matched in another letter case, as {name!r} to {other[name]!r}."
        )
        findings.adjusted("gene sets", problem)
    return {name: other.get(name, name) for name in names}
