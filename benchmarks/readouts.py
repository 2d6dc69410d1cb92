"""Gene sets, cell states, antibodies and clusters, with a known truth: python benchmarks/readouts.py [part ...]."""

import argparse
import sys
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from _common import Line, public, show
from sklearn.metrics import adjusted_rand_score

import scpconf as sc_cp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_readouts import ANTIBODIES, correlated_sets, groups_of, planted_clusters

N_DRAWS = 30


def real_cells() -> Iterator[tuple[str, ad.AnnData, str, dict[str, list[str]]]]:
    """Yield each screen's name, its harmless cells, their column of totals, and sets of correlated genes."""
    papalexi = public("papalexi2021")
    screens = {
        "Papalexi's controls": (papalexi[papalexi.obs["perturbation"] == "non-targeting"].copy(), "total_umis"),
        "Gasperini": (public("gasperini2019"), "gene_n_umis"),
    }
    for name, (cells, totals) in screens.items():
        yield name, cells, totals, correlated_sets(cells.X[:5000].toarray(), cells.var_names)


def analysed(adata: ad.AnnData, sets: dict[str, list[str]]) -> ad.AnnData:
    sc_cp.tl.perturbation_effects(adata, size_key="total_counts")
    return sc_cp.tl.readouts(adata, ["state", "phase"], sets, "protein")


def nulls(rng: np.random.Generator) -> Iterator[Line]:
    """The share of random groups that get a hit: among all readouts, and among those of each kind."""
    for (name, cells, totals, sets), (n_cells, depth) in product(
        real_cells(), ((100, 1), (100, 0.7), (25, 1), (100, 0.3))
    ):
        results = [analysed(groups_of(cells, totals, rng, 10, n_cells, depth), sets) for _ in range(N_DRAWS)]
        hits = pd.concat([one.to_df("de") for one in results]).fillna(False).astype(bool)
        kind = pd.concat([one.var["kind"] for one in results]).groupby(level=0).first()
        by_kind = hits.T.groupby(kind).any().mean(axis=1)
        yield {"cells": name, "a group": n_cells, "depth": depth, "any": hits.any(axis=1).mean(), **by_kind}


def power(rng: np.random.Generator) -> Iterator[Line]:
    """Groups of 100 cells, each with one change: how often it is found, and how often another antibody is a hit."""
    for name, cells, totals, sets in real_cells():
        of_set = [cells.var_names.get_indexer(genes) for genes in sets.values()][:4]

        def plant(kept, proteins, chance, members, k, of_set=of_set) -> None:  # noqa: ANN001
            if k < 4:
                kept[np.ix_(members, of_set[k])] *= 0.75
            elif k < 8:
                proteins[members, k - 4] *= 0.1
            else:
                chance[members] = 0.6

        results = [analysed(groups_of(cells, totals, rng, plant=plant), sets) for _ in range(N_DRAWS)]
        of_sets, of_proteins = (
            np.array([one.to_df("de").loc[[f"P{k}" for k in rows], names] for one in results])
            for rows, names in ((range(4), list(sets)[:4]), (range(4, 8), list(ANTIBODIES)))
        )
        changes = pd.concat(
            [sc_cp.get.intervals(one, f"P{4 + k}", protein) for one in results for k, protein in enumerate(ANTIBODIES)]
        )
        yield {
            "cells": name,
            "a set lowered by a quarter": of_sets.diagonal(0, 1, 2).mean(),
            "a state from 30% to 60%": np.mean([one.to_df("de").loc[["P8", "P9"], "state=on"] for one in results]),
            "an antibody at a tenth": of_proteins.diagonal(0, 1, 2).mean(),
            "each other antibody": of_proteins[:, ~np.eye(4, dtype=bool)].mean(),
            "its log2 fold change": changes["log2_fold_change"].mean(),
            "coverage": np.mean(
                (changes["log2_fold_change_lower"] < np.log2(0.1)) & (np.log2(0.1) < changes["log2_fold_change_upper"])
            ),
        }


def clusters(rng: np.random.Generator) -> Iterator[Line]:
    """Ten planted groups of 5 to 250 among 900 perturbations. A member without a cluster counts as one by itself."""
    screens = {
        "each moves its own 40 genes": {},
        "weaker": {"strength": 0.3},
        "beside a response that all share, as large": {"shared": 1.0},
        "beside 40 genes of each member's own": {"private": 40},
    }
    for name, options in screens.items():
        adata, group = planted_clusters(rng, [250, 100, 60, 41, 30, 20, 15, 10, 8, 5], 361, 5000, **options)
        sc_cp.tl.affected_genes(adata)
        found = sc_cp.get.perturbations(adata)["cluster"][group >= 0]
        labels = np.where(found.isna(), -np.arange(len(found)), found.fillna(0))
        index = adjusted_rand_score(group[group >= 0], labels)
        yield {"groups": name, "with a phenotype": found.notna().mean(), "adjusted Rand index": index}


PARTS = {part.__name__: part for part in (nulls, power, clusters)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        show(PARTS[name].__doc__ or name, PARTS[name](np.random.default_rng(arguments.seed)))
