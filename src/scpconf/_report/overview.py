"""What a report tells of the perturbations that act alike: their clusters, and the map of the whole screen."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scpconf._design.design import Design
from scpconf._inference.clusters import Clusters, leading_genes, programmes, with_most_hits
from scpconf._result.result import Result
from scpconf._tally.members import as_members
from scpconf.core._types import Floats, Ints

_MOST_IN_HEATMAP, _MOST_CLUSTERS, MOST_PROGRAMMES = 50, 30, 16
_COINCIDES = 0.7  # the share of a cluster's cells that lie in a lane, and of that lane's perturbed cells that are its
_LEADING, _NEIGHBOURS = 8, 5  # genes that a cluster moves each way; perturbations that a view names


@dataclass(frozen=True, kw_only=True)
class Cluster:
    """Two or more perturbations that act alike, and what most of them do."""

    number: int
    members: list[str]  # those with most hits first
    lowered: list[str]  # genes
    raised: list[str]
    readouts: list[str]  # each after an arrow that gives its direction, the clearest first


@dataclass(frozen=True, kw_only=True)
class Overview:
    """The clusters of all perturbations that have a phenotype."""

    of_all: Clusters
    largest: list[Cluster]  # their rows come first in `of_all`
    strongest: Clusters  # the perturbations with most hits, for a heatmap
    programmes: list[list[str]]  # the genes of each
    on_programmes: Floats  # the mean effects, as the rows of `of_all` × programmes
    neighbours: dict[int, list[int]]

    @classmethod
    def of(cls, result: Result, fdr: float, readouts: pd.DataFrame | None) -> Overview:
        """Cluster the rows. `readouts` is the table of readouts.csv, indexed by the rows' positions."""
        clusters = Clusters.of(result, fdr)
        several = [rows for rows in clusters.members() if len(rows) > 1][:_MOST_CLUSTERS]
        groups, means = programmes(result, clusters.rows, MOST_PROGRAMMES)
        return cls(
            of_all=clusters,
            largest=[_describe(result, number, rows, readouts) for number, rows in enumerate(several, 1)],
            strongest=with_most_hits(result, np.flatnonzero(result["de"].any(axis=1)), _MOST_IN_HEATMAP, clusters),
            programmes=[result.genes.shown[genes].tolist() for genes in groups],
            on_programmes=means,
            neighbours=clusters.neighbours(_NEIGHBOURS),
        )


def lanes_of_clusters(design: Design, overview: Overview) -> dict[int, str]:
    """Name, for each large cluster that has one, the lane, donor or the like that it coincides with."""
    found, of_rows = {}, design.cells_of_rows
    for column in design.obs_columns.replicates:
        n_cells = (of_rows.T @ as_members(column.codes, len(column.levels))).toarray()  # rows × levels
        of_controls = np.bincount(column.codes[design.is_reference], minlength=len(column.levels))
        for cluster, rows in zip(overview.largest, overview.of_all.members(), strict=False):
            level = np.argmax(own := n_cells[rows].sum(axis=0))
            shares = own[level] / own.sum(), own[level] / n_cells[:, level].sum()
            in_context = np.isin(design.stratum, design.stratum_of(design.row_context[rows], 0)) & design.is_reference
            if min(shares) >= _COINCIDES and of_controls[level] < _COINCIDES * np.count_nonzero(in_context):
                found[cluster.number] = f"{column.levels[level]!r} of the column {column.name!r}"
    return found


def _describe(result: Result, number: int, rows: Ints, readouts: pd.DataFrame | None) -> Cluster:
    """Name a cluster's rows, and the genes and readouts that they move."""
    lowered, raised = (result.genes.shown[genes].tolist() for genes in leading_genes(result, rows, _LEADING))
    by_hits = rows[np.argsort(-np.count_nonzero(result["de"][rows], axis=1), kind="stable")]
    return Cluster(
        number=number,
        members=result.row_names[by_hits].tolist(),
        lowered=lowered,
        raised=raised,
        readouts=[] if readouts is None else _shifted(readouts.loc[rows], len(rows)),
    )


def _shifted(lines: pd.DataFrame, n_rows: int) -> list[str]:
    """Return the readouts that are hits in one direction in at least half of some rows, each after its arrow."""
    hits = lines[lines["hit"]]
    names = np.where(hits["effect"] < 0, "↓ ", "↑ ") + hits["readout"].to_numpy(object)
    evidence = pd.Series(-np.log(hits["pvalue"].to_numpy().clip(1e-300))).groupby(names).agg(["size", "sum"])
    return list(evidence[evidence["size"] >= n_rows / 2].sort_values("sum", ascending=False).index)
