"""The groups of perturbations that act alike, and the programmes of genes that they move."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scpconf._inference.calls import Calls, count_other_hits
from scpconf._inference.similarity import scaled_effects, similarity
from scpconf._inference.whole_screen import benjamini_hochberg
from scpconf._io.genes import indicator
from scpconf._model.evidence import Evidence
from scpconf._result.result import Result
from scpconf.core._clustering import find_clusters
from scpconf.core._types import Bools, Floats, Ints

_LEAST_SIMILARITY = 0.3  # of a neighbour
_MOST_GENES = 1500  # that programmes are made of: those that most perturbations move


@dataclass(frozen=True)
class Clusters:
    """Some rows, in an order that keeps each cluster together."""

    rows: Ints
    number: Ints  # of each one's cluster, from 1, the largest first
    similarity: Floats  # between each two of them; 0 for a row that cannot be told from noise

    @classmethod
    def of(cls, result: Result, fdr: float) -> Clusters:
        """Cluster the rows that have a phenotype at this FDR. Genes that none of them moves would only add noise."""
        rows = np.flatnonzero(benjamini_hochberg(Calls(result).phenotype_pvalues(fdr)) <= fdr)
        return cls.among(result, rows, _other_hits(result, rows).any(axis=0))

    @classmethod
    def among(cls, result: Result, rows: Ints, genes: Bools | None = None) -> Clusters:
        """Cluster any rows, by their effects on the marked genes or on all."""
        matrix = np.nan_to_num(similarity(result, rows, genes), copy=False)
        order, number = find_clusters(matrix)
        return cls(rows[order], number, matrix[np.ix_(order, order)])

    def as_column(self, n_rows: int) -> pd.arrays.IntegerArray:
        """Return the number of each of the result's rows, which is missing for those that were not clustered."""
        numbers = np.zeros(n_rows, np.int64)
        numbers[self.rows] = self.number
        return pd.arrays.IntegerArray(numbers, numbers == 0)

    def members(self) -> list[Ints]:
        """Return the rows of each cluster."""
        return np.split(self.rows, np.flatnonzero(np.diff(self.number)) + 1) if len(self.rows) else []

    def neighbours(self, most: int) -> dict[int, list[int]]:
        """Return, for each row, up to `most` others that are clearly like it, the nearest first."""
        found = {}
        for place, (row, to_others) in enumerate(zip(self.rows.tolist(), self.similarity, strict=True)):
            near = np.setdiff1d(np.flatnonzero(to_others >= _LEAST_SIMILARITY), [place], assume_unique=True)
            found[row] = self.rows[near[np.argsort(-to_others[near], kind="stable")[:most]]].tolist()
        return found


def with_most_hits(result: Result, rows: Ints, most: int, of_screen: Clusters | None) -> Clusters:
    """Return up to `most` of the rows that can be told from noise, those with most hits beyond their targets.

    Their similarities are over all genes. They keep the clusters `of_screen` if those are given, and a row that is in
    none of those is then by itself.
    """
    if "de" in result.pairs:
        rows = rows[np.argsort(-count_other_hits(result, result["de"])[rows], kind="stable")]
    rows = rows[: 2 * most][~np.isnan(similarity(result, rows[: 2 * most]).diagonal())][:most]
    own = Clusters.among(result, rows)
    if of_screen is None:
        return own
    number = len(result.rows) + 1 + np.arange(len(result.rows))
    number[of_screen.rows] = of_screen.number
    order = np.argsort(number[own.rows], kind="stable")
    return Clusters(own.rows[order], number[own.rows[order]], own.similarity[np.ix_(order, order)])


def _other_hits(result: Result, rows: Ints) -> Bools:
    """Return rows × genes: the hits that are not on a row's own targets."""
    return np.asarray(result["de"][rows] & ~indicator(result.targets(), len(result.genes))[rows].toarray())


def leading_genes(result: Result, rows: Ints, most: int) -> tuple[Ints, Ints]:
    """Return the genes that a cluster of rows lowers most clearly, and those that it raises, up to `most` of each.

    Only genes that are hits in at least half of the rows, and in at least two, count. A hit on a row's own
    target does not.
    """
    evidence = Evidence(result)
    with np.errstate(all="ignore"):
        z = np.nan_to_num(evidence.effect[rows] / np.nan_to_num(evidence.standard_error(rows), nan=1.0)).mean(axis=0)
    genes = np.flatnonzero(_other_hits(result, rows).sum(axis=0) >= max(len(rows) / 2, 2))
    genes = genes[np.argsort(-np.abs(z[genes]), kind="stable")]
    return genes[z[genes] < 0][:most], genes[z[genes] > 0][:most]


def programmes(result: Result, rows: Ints, most: int) -> tuple[list[Ints], Floats]:
    """Group the genes whose effects rise and fall together over these rows, and keep the `most` groups with most hits.

    Returns each group's genes, those with most hits first; and rows × groups of mean effects, each gene's over its
    noise.
    """
    n_hits = _other_hits(result, rows).sum(axis=0)
    is_moved = np.zeros(len(n_hits), dtype=bool)
    is_moved[np.argsort(-n_hits, kind="stable")[: min(np.count_nonzero(n_hits), _MOST_GENES)]] = True
    genes, (effects, variances) = np.flatnonzero(is_moved), scaled_effects(result, rows, is_moved)
    clear = effects * (effects**2 > 4 * variances)  # the many rows that leave a gene alone would only add noise
    profiles = clear / np.maximum(np.linalg.norm(clear, axis=0), 1e-30)
    order, number = find_clusters(profiles.T @ profiles)
    groups = [order[number == k] for k in np.unique(number)]
    groups = sorted(groups, key=lambda own: -n_hits[genes[own]].sum())[:most]
    means = np.array([effects[:, own].mean(axis=1) for own in groups]).reshape(len(groups), len(rows)).T
    return [genes[own[np.argsort(-n_hits[genes[own]], kind="stable")]] for own in groups], means
