"""Real cells that are dealt into two conditions at random, so that only planted effects differ between those."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

CONTROL = "non-targeting"
WELL_EXPRESSED = 1.0  # counts a cell, in the condition that has fewer


def deal(real, rng, n_halved=10, lowered_to=1 / 3, share_stim=0.5):
    """Return the screen with a column `condition`, its true differences, and which genes are well expressed.

    In "stim", half of the genes are thinned to `lowered_to` in all cells. Each perturbation also halves `n_halved`
    well-expressed genes, in one of the conditions. The differences are of log2 fold changes, stim minus rest.
    """
    counts, labels = real.X.toarray().astype(np.int64), real.obs["perturbation"].astype(str).to_numpy()
    is_stim = rng.random(real.n_obs) < share_stim
    level = np.where(rng.permutation(real.n_vars) % 2, lowered_to, 1)
    is_well_expressed = counts[labels == CONTROL].mean(axis=0) * level > WELL_EXPRESSED
    kept = np.where(is_stim[:, None], level, 1.0)
    truth = pd.DataFrame(0.0, sorted(set(labels) - {CONTROL}), real.var_names)
    for name in truth.index:
        for gene in rng.choice(np.flatnonzero(is_well_expressed), n_halved, replace=False):
            in_stim = rng.random() < 0.5
            kept[(labels == name) & (is_stim == in_stim), gene] /= 2
            truth.loc[name, real.var_names[gene]] = -1 if in_stim else 1
    obs = real.obs.assign(condition=pd.Categorical(np.where(is_stim, "stim", "rest")))
    adata = ad.AnnData(sparse.csr_matrix(rng.binomial(counts, kept).astype(np.float32)), obs=obs, var=real.var)
    return adata, truth, pd.Series(is_well_expressed, real.var_names)


def true_differences(table, truth):
    """Return the true difference of each line of a table of pairs."""
    return truth.to_numpy()[truth.index.get_indexer(table["perturbation"]), truth.columns.get_indexer(table["gene"])]


def with_donors(real, rng, shares, n_conditions=1, are_paired=True, spread=0.5, n_cells=400, n_active=20, n_inactive=0):
    """Deal real cells to guides, to donors by their `shares`, and to conditions. Return the screen and its truth.

    Each donor has its own level of every gene. Under each active perturbation, 10 well-expressed genes are halved or
    doubled on average, and 10 others stay as they are on average. The log2 fold changes of all 20 vary between the
    donors with the standard deviation `spread`. In the condition "stim", the first five are not moved on average. The
    truth is the mean log2 fold change in new donors, as perturbations × genes, in each condition.
    """
    n_perturbations = n_active + n_inactive
    names, conditions = [f"P{k}" for k in range(n_perturbations)], ["rest", "stim"][:n_conditions]
    row = np.repeat(np.arange(n_perturbations + 1), np.multiply([n_cells] * n_perturbations + [3000], n_conditions))
    cells = real[rng.choice(real.n_obs, len(row), replace=False)]
    counts, condition = cells.X.toarray().astype(np.int64), rng.integers(n_conditions, size=len(row))
    donor = rng.choice(len(shares), len(row), p=np.divide(shares, sum(shares)))
    donor += len(shares) * condition * (not are_paired)
    mean = np.zeros((n_conditions, n_perturbations + 1, real.n_vars))
    of_donors = np.zeros((donor.max() + 1, *mean.shape[1:]))
    for k in range(n_active):
        genes = rng.choice(np.flatnonzero(counts.mean(axis=0) > 2 * WELL_EXPRESSED), 20, replace=False)
        mean[:, k, genes[:10]] = rng.choice([-1, 1], 10)
        mean[1:, k, genes[:5]] = 0
        of_donors[:, k, genes] = rng.normal(0, spread, (len(of_donors), 20))
    level = rng.normal(0, 0.2, (len(of_donors), real.n_vars))
    fold = 2 ** (mean[condition, row] + of_donors[donor, row] + level[donor])
    # Cells are thinned so that all but the very largest rises can be planted. Those are drawn from Poisson's law.
    fold /= np.quantile(fold, 0.98, axis=0)
    counts = rng.binomial(counts, np.minimum(fold, 1)) + rng.poisson(counts.mean(axis=0) * np.maximum(fold - 1, 0))
    obs = pd.DataFrame({"perturbation": np.array([*names, CONTROL])[row]}, cells.obs_names)
    obs["guide"] = obs["perturbation"] + "_" + rng.integers(np.where(row < n_perturbations, 3, 15)).astype(str)
    obs["donor"], obs["total_umis"] = np.char.add("D", donor.astype(str)), cells.obs["gene_n_umis"]
    obs["condition"] = np.array(conditions)[condition]
    adata = ad.AnnData(sparse.csr_matrix(counts.astype(np.float32)), obs=obs, var=real.var[[]])
    return adata, {name: pd.DataFrame(mean[k, :-1], names, real.var_names) for k, name in enumerate(conditions)}
