"""The answers of `get.effects`, on real cells with planted effects: python benchmarks/answers.py [part ...]."""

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
from scipy import stats

import scpconf as sc_cp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from planted_pairs import dealt, gasperinis_pairs, with_links

MARGIN, N_CELLS = 0.5, 250


def real_cells() -> Iterator[tuple[str, ad.AnnData, str, int, np.ndarray]]:
    """Yield each screen's name, harmless cells and column of totals, how many groups fit, and its expressed genes."""
    papalexi = public("papalexi2021")
    controls = papalexi[papalexi.obs["perturbation"] == "non-targeting"].copy()
    for name, cells, totals, n_groups in (
        ("Papalexi's controls", controls, "total_umis", 4),
        ("Gasperini", public("gasperini2019"), "gene_n_umis", 16),
    ):
        yield name, cells, totals, n_groups, np.flatnonzero(np.ravel((cells.X > 0).mean(axis=0)) > 0.1)


def with_hits(adata: ad.AnnData, pairs: pd.DataFrame | None = None) -> ad.AnnData:
    sc_cp.tl.perturbation_effects(
        adata, **{"size_key": "total_counts"} if pairs is None else {"guides": "guide_counts"}
    )
    sc_cp.tl.affected_genes(adata, pairs=pairs)
    return adata


def answers_of(adata: ad.AnnData) -> pd.DataFrame:
    return sc_cp.get.effects(with_hits(adata), negligible=MARGIN)


def covers(table: pd.DataFrame, truth: float | np.ndarray) -> pd.Series:
    return (table["log2_fold_change_lower"] <= truth) & (truth <= table["log2_fold_change_upper"])


def ideal(cells: ad.AnnData, totals: str, n_groups: int) -> np.ndarray:
    """Each gene's chance of "unchanged" by two one-sided z-tests that know its variance, without any effect."""
    values, n_control = cells.X.toarray() / cells.obs[[totals]].to_numpy(), min(cells.n_obs - n_groups * N_CELLS, 3000)
    error = values.std(axis=0) / values.mean(axis=0) * np.sqrt(1 / N_CELLS + 1 / n_control) / np.log(2)
    return np.maximum(2 * stats.norm.cdf(MARGIN / error - stats.norm.isf(0.05)) - 1, 0)


def margin(rng: np.random.Generator) -> Iterator[Line]:
    """The share of pairs that are "unchanged". Each group of 250 cells moves eight expressed genes by the margin."""
    for (name, cells, totals, n_groups, expressed), noise in product(real_cells(), (0, 0.05, 0.1, 0.2)):
        tables, is_common = [], np.ravel((cells.X > 0).mean(axis=0)) > 0.5
        is_counted = np.ravel(cells.X.mean(axis=0)) > 0.5
        for _ in range(240 // n_groups):
            changes = np.zeros((n_groups, cells.n_vars))
            for own in changes:
                own[rng.choice(expressed, 8, replace=False)] = MARGIN * np.array([-1] * 7 + [1])
            table = answers_of(dealt(cells, totals, rng, n_groups, N_CELLS, changes, noise))
            tables.append(table.assign(truth=changes.ravel(), place=np.tile(np.arange(cells.n_vars), n_groups)))
        table = pd.concat(tables).query("place in @expressed")
        is_unchanged, truth = table["answer"] == "unchanged", table["truth"]
        yield {
            "cells": name,
            "noise between guides, log2": noise,
            "lowered by the margin": is_unchanged[truth < 0].mean(),
            "raised": is_unchanged[truth > 0].mean(),
            "harmless, expressed": is_unchanged[truth == 0].mean(),
            "an ideal test": ideal(cells, totals, n_groups)[expressed].mean() if not noise else "–",
            "harmless, a count in two cells": is_unchanged[(truth == 0) & is_counted[table["place"]]].mean(),
            "harmless, in half of the cells": is_unchanged[(truth == 0) & is_common[table["place"]]].mean(),
        }


def power(rng: np.random.Generator) -> Iterator[Line]:
    """The share of falls of the size `detectable` that are found, where that size is below 3."""
    cases = {"no other hit": (0, 250, 0), "beside ten hits": (10, 250, 0), "60 cells": (10, 60, 0)}
    cases["with noise between guides"] = (10, 250, 0.1)
    for name, cells, totals, n_groups, expressed in real_cells():
        line: Line = {"cells": name}
        for case, (n_hits, n_cells, noise) in cases.items():
            found, common = [], np.argsort(-np.ravel(cells.X.mean(axis=0)))[10:50]
            while len(found) < 200:
                changes = np.zeros((n_groups, cells.n_vars))
                for own in changes:
                    own[rng.choice(common, n_hits, replace=False)] = -1.5
                table = answers_of(dealt(cells, totals, rng, n_groups, n_cells, changes, noise))
                sizes = table["detectable"].to_numpy().reshape(changes.shape)
                is_free = (sizes < 3) & (changes == 0) & np.isin(np.arange(cells.n_vars), expressed)
                for _ in range(10):  # other deals of the same design. One new hit to a row hardly moves the bar
                    rows = np.arange(n_groups) if n_hits else rng.integers(n_groups, size=1)
                    pairs, planted = (rows, [rng.choice(np.flatnonzero(is_free[row])) for row in rows]), changes.copy()
                    planted[pairs] = -sizes[pairs]
                    adata = with_hits(dealt(cells, totals, rng, n_groups, n_cells, planted, noise))
                    hits = sc_cp.get.affected_genes(adata).query("screen_qvalue <= 0.05")
                    hits = set(zip(hits["perturbation"], hits["gene"], strict=True))
                    found += [(f"P{row:02d}", cells.var_names[gene]) in hits for row, gene in zip(*pairs, strict=True)]
            line[case] = np.mean(found)
        yield line


def links(rng: np.random.Generator) -> Iterator[Line]:
    """Links of −0.5 among Gasperini's listed pairs, on expressed genes; and falls of the size `detectable`."""
    screen = public("gasperini2019")
    pairs, tables, found = gasperinis_pairs(screen), {"as measured": [], "after shrinking": [], "by guide": []}, []
    adata = with_hits(screen.copy(), pairs)
    plain = sc_cp.get.effects(adata).rename(columns={"perturbation": "target"}).astype({"target": str, "gene": str})
    expressed = screen.var_names[np.ravel((screen.X > 0).mean(axis=0)) > 0.1]
    free = plain[~plain["answer"].isin(["down", "up"]) & plain["gene"].isin(expressed) & ~plain["positive_control"]]
    for _ in range(12):
        chosen = free.sample(frac=1, random_state=rng).drop_duplicates("gene").groupby("target").head(2)
        sc_cp.tl.shrink_effects(adata := with_links(screen, chosen, -0.5, rng), guides="guide_counts", pairs=pairs)
        own = chosen[["target", "gene"]].rename(columns={"target": "perturbation"})
        read = sc_cp.get.effects(adata), sc_cp.get.intervals(adata), sc_cp.get.effects(adata, by="guide")
        for kind, table in zip(tables, read, strict=True):
            tables[kind].append(table.merge(own))
    for kind, table in ((kind, pd.concat(own)) for kind, own in tables.items()):
        sizes = table["log2_fold_change"]
        yield {"lines": kind, "n": len(table), "median": sizes.median(), "coverage": covers(table, -0.5).mean()}
    shuffled = free.query("detectable < 3").sample(frac=1, random_state=rng)
    for start in range(0, len(shuffled), 2):  # each pair once, since a pair keeps its own noise in every draw
        chosen = shuffled.iloc[start : start + 2]
        adata = with_hits(with_links(screen, chosen, -chosen["detectable"], rng), pairs)
        table = sc_cp.get.effects(adata).merge(chosen[["target", "gene"]].rename(columns={"target": "perturbation"}))
        found += list(table["answer"] == "down")
    print(f"\nOf {len(found)} falls of the size `detectable`, {np.mean(found):.3f} are found.")


PARTS = {part.__name__: part for part in (margin, power, links)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        show(PARTS[name].__doc__ or name, PARTS[name](np.random.default_rng(arguments.seed)))
