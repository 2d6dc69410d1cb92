"""Real cells, dealt to random groups, with gene sets, cell states and a panel of antibodies of known truth."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

CONTROL = "control"
ANTIBODIES = {"CD86": 300, "PDL1": 1500, "PDL2": 20, "CD366": 60}  # mean counts; one holds most of the panel's


def correlated_sets(counts, names, n_sets=8, size=25):
    """Return sets of the genes that correlate most with each of the most variable ones, and one of the sparsest."""
    logs = np.log1p(counts / counts.sum(axis=1, keepdims=True).clip(1) * 1e3)
    correlation = np.nan_to_num(np.corrcoef(logs[:3000].T))
    seeds = np.argsort(-np.sort(correlation, axis=1)[:, -size:].sum(axis=1))[: 3 * n_sets : 3]
    sets = {f"like {names[seed]}": list(names[np.argsort(-correlation[seed])[:size]]) for seed in seeds}
    return sets | {"sparse": list(names[np.argsort(counts.mean(axis=0))[: len(names) // 2]])}


def panel(rng, n_cells):
    """Return the expected counts of four antibodies, with a shared depth and each one's own spread between cells."""
    shared, own = rng.normal(0, 0.5, (n_cells, 1)), rng.normal(0, 0.5, (n_cells, len(ANTIBODIES)))
    return np.array([*ANTIBODIES.values()]) * np.exp(shared + own - 0.25)


def groups_of(cells, totals, rng, n_groups=10, n_cells=100, depth=1.0, plant=None):
    """Deal cells to groups, whose genes and antibodies are thinned to `depth`, and to controls. Return the screen.

    `plant(kept, proteins, is_in_state, members, k)` may change, in place, the share of each count that is kept, the
    antibodies' means and the chance of the state, for the `members` of the k-th group.
    """
    order = rng.permutation(cells.n_obs)[: n_groups * n_cells + 3000]
    counts, group = cells.X[order].toarray().astype(np.int64), np.minimum(np.arange(len(order)) // n_cells, n_groups)
    of_cells = np.where(group < n_groups, depth, 1.0)[:, None]
    kept, proteins, chance = (
        of_cells * np.ones(counts.shape),
        of_cells * panel(rng, len(order)),
        np.full(len(order), 0.3),
    )
    for k in range(n_groups if plant else 0):
        plant(kept, proteins, chance, group == k, k)
    others = np.maximum(cells.obs[totals].to_numpy()[order].astype(np.int64) - counts.sum(axis=1), 0)
    counts = rng.binomial(counts, kept)
    obs = pd.DataFrame(index=cells.obs_names[order])
    obs["perturbation"] = np.array([*(f"P{k}" for k in range(n_groups)), CONTROL])[group]
    obs["total_counts"] = counts.sum(axis=1) + rng.binomial(others, of_cells[:, 0])
    obs["state"] = np.where(rng.random(len(order)) < chance, "on", "off")
    obs["phase"] = rng.choice(["G1", "S", "rare"], len(order), p=[0.7, 0.29, 0.01])
    adata = ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)), obs=obs, var=cells.var[[]])
    adata.obsm["protein"] = pd.DataFrame(rng.poisson(proteins), obs.index, list(ANTIBODIES))
    return adata


def planted_clusters(rng, sizes, n_inactive, n_genes=1000, strength=0.4, shared=0.0, private=0):
    """Return the moments of a screen whose groups of these `sizes` each move 40 genes, and each row's group.

    A member's strength is 0.6 to 1.4 times `strength`, in standard deviations of its 50 to 200 cells. All members also
    move 40 `shared` genes by that share of it, and each has `private` genes of its own.
    """
    group = np.repeat(np.arange(-1, len(sizes)), [n_inactive, *sizes])
    effects, n_cells = np.zeros((len(group) + 1, n_genes)), np.append(rng.integers(50, 200, len(group)), 5000)
    profiles = rng.choice([-1, 1], (len(sizes) + 1, 40))
    for row in np.flatnonzero(group >= 0):
        size = strength * rng.uniform(0.6, 1.4)
        effects[row, 40 * group[row] : 40 * group[row] + 40] = size * profiles[group[row]]
        effects[row, -40:] = size * shared * profiles[-1]
        effects[row, rng.choice(n_genes, private, replace=False)] += size * rng.choice([-1, 1], private)
    means = effects + rng.normal(size=effects.shape) / np.sqrt(n_cells)[:, None]
    names = [*(f"P{k:04d}" for k in range(len(group))), CONTROL]
    obs = pd.DataFrame({"perturbation": names, "n_cells": n_cells}, names)
    var = pd.DataFrame(index=[f"G{k}" for k in range(n_genes)])
    return ad.AnnData(means, obs=obs, var=var, layers={"variance": np.ones(means.shape)}), group
