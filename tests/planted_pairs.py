"""Real cells in which some pairs of a perturbation and a gene are lowered by a known share."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def dealt(cells, totals, rng, n_groups, n_cells, log2_changes=0.0, guide_noise=0.0):
    """Deal cells to groups of three guides each, and up to 3,000 others to twelve control guides.

    `log2_changes` is groups × genes. Each guide also changes each gene by a log2 of this `guide_noise`. Counts are only
    ever thinned, so a rise is made by thinning all other cells.
    """
    order = rng.permutation(cells.n_obs)[: n_groups * n_cells + 3000]
    group = np.minimum(np.arange(len(order)) // n_cells, n_groups)
    guide = 3 * group + np.arange(len(order)) % np.where(group < n_groups, 3, 12)
    changes = np.vstack([np.broadcast_to(log2_changes, (n_groups, cells.n_vars)), np.zeros(cells.n_vars)])
    offsets = rng.normal(0, guide_noise, (guide.max() + 1, cells.n_vars)).clip(max=3 * guide_noise)
    kept = 2 ** (changes[group] - changes.max(axis=0) + offsets[guide] - 3 * guide_noise)
    counts = rng.binomial(cells.X[order].toarray().astype(np.int64), kept.clip(max=1))
    names = np.array([*(f"P{k:02d}" for k in range(n_groups)), "control"])
    obs = pd.DataFrame({"perturbation": names[group], "guide": [f"g{k}" for k in guide]}, cells.obs_names[order])
    obs["total_counts"] = cells.obs[totals].to_numpy()[order]
    return ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)), obs=obs, var=cells.var[[]])


def gasperinis_pairs(adata):
    """Return the screen's candidate pairs and positive controls as one table."""
    return pd.concat([adata.uns["discovery_pairs"], adata.uns["positive_control_pairs"]], ignore_index=True).astype(str)


def with_links(adata, links, log2_changes, rng):
    """Return Gasperini's screen with each of the `links` lowered in the cells that have a guide against its target."""
    counts, guides = sparse.csc_matrix(adata.X, dtype="f4", copy=True), sparse.csc_matrix(adata.obsm["guide_counts"])
    for target, gene, change in zip(links["target"], links["gene"], np.resize(log2_changes, len(links)), strict=True):
        carries = (guides[:, np.flatnonzero(adata.uns["guides"]["target"] == target)] >= 3).sum(axis=1).A1 > 0
        column = slice(*counts.indptr[adata.var_names.get_loc(gene) + np.arange(2)])
        values, chosen = counts.data[column], carries[counts.indices[column]]
        values[chosen] = rng.binomial(values[chosen].astype(int), 2**change)
    counts.eliminate_zeros()
    return ad.AnnData(counts.tocsr(), adata.obs, adata.var, dict(adata.uns), obsm=dict(adata.obsm))
