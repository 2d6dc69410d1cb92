"""Small screens of counts, each with one fault that a report must tell. Perturbation GENEk lowers the gene GENEk."""

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse


def with_fault(fault, n_targets=24, n_genes=200, fold=0.25, seed=0):
    """`fault` is "lane", "cell type", "control guide", "clones" or `None`. Three targets also move ten genes."""
    rng, genes = np.random.default_rng(seed), np.array([f"GENE{k + 1}" for k in range(n_genes)], object)
    target = np.append(np.repeat(np.arange(n_targets), 2), np.full(12, -1))
    guide = rng.permutation(np.repeat(np.arange(len(target)), 50))
    own, labels = target[guide], np.append(genes[:n_targets], "non-targeting")[target]
    means = np.tile(rng.lognormal(0.7, 0.6, n_genes), (len(guide), 1))
    means[own >= 0, own[own >= 0]] *= fold
    means[np.isin(own, range(3)), -10:] *= 0.4
    obs = pd.DataFrame({"perturbation": labels[guide], "guide": [f"{labels[k]}_g{k}" for k in guide]})
    is_touched, shift = np.isin(own, range(10, 16)), rng.lognormal(0, 0.4, n_genes)
    if fault == "lane":  # six targets lie alone in a lane without controls
        obs["lane"] = np.where(is_touched, "L3", rng.choice(["L1", "L2"], len(guide)))
        means[is_touched] *= shift
    elif fault == "cell type":  # six targets are mostly in one of two kinds of cell
        is_b = rng.random(len(guide)) < np.where(is_touched, 0.9, 0.2)
        obs["cell_type"] = np.where(is_b, "B", "T")
        means[is_b] *= shift
    elif fault == "control guide":
        means[guide >= len(target) - 4] *= rng.lognormal(0, 0.4, (4, n_genes))[guide[guide >= len(target) - 4] % 4]
    elif fault == "clones":  # every guide's cells differ by themselves
        means *= rng.lognormal(0, 0.25, (len(target), n_genes))[guide]
    var = pd.DataFrame({"gene_symbols": genes}, [f"ENSG{k:011d}" for k in range(n_genes)])
    return ad.AnnData(sparse.csr_matrix(rng.poisson(means), dtype="f4"), obs.rename(index="cell{}".format), var)
