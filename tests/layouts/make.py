"""Write the fixture of the current stored layout from a tiny simulation. An existing one is never replaced.

`screen.h5ad` holds several analyses that use every kind of field between them, and `result.h5ad` one on its own.
`answers.h5ad` has a list of pairs with contexts, guides' means, recalibrated predictions and a report's check, and
`readouts.h5ad` is a result of `tl.readouts`. The CSV files record what `get` returned for each when it was written.
"""

import sys
import tempfile
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd

import scpconf as sc_cp
from scpconf._result.store import LAYOUT


def write_results_without_cells(folder):
    """Write `answers.h5ad` and `readouts.h5ad`, and their tables in `tables/`."""
    rng, genes = np.random.default_rng(0), [f"G{k}" for k in range(12)]
    guide = np.arange(1920) % 24
    labels = np.array([*genes[:10], "control", "control"])[guide // 2]
    obs = {"perturbation": labels, "guide": [f"g{k}" for k in guide], "state": np.repeat(["a", "b"], 960)}
    obs |= {"donor": rng.choice(["x", "y", "z"], 1920), "phase": rng.choice(["G1", "S"], 1920)}
    counts = rng.poisson(np.where(labels[:, None] == np.array(genes), 2, 8)).astype(np.float32)
    adata = ad.AnnData(counts, pd.DataFrame(obs).rename(index=str), pd.DataFrame(index=genes))
    pairs = pd.DataFrame({"target": ["G0", "G0", "G1"], "gene": ["G0", "G5", "G1"], "state": ["a", "b", "b"], "kb": 3})
    model = pd.DataFrame(rng.normal(0, 0.1, (10, 12)) - np.eye(10, 12), genes[:10], genes)
    options = {"context_key": "state", "replicate_key": "donor", "exclude_guides": "g3", "alpha": 0.25}
    sc_cp.tl.selective_conformal(adata, pairs=pairs, predictions=model, recalibrate=True, **options)
    sc_cp.tl.readouts(adata, obs="phase", gene_sets={"set": genes[:6]}).write_h5ad(folder / "readouts.h5ad")
    with tempfile.TemporaryDirectory() as report:
        ad.read_h5ad(sc_cp.write_report(adata, report).with_name("result.h5ad")).write_h5ad(folder / "answers.h5ad")
    (folder / "tables").mkdir()
    for name in ("answers", "readouts"):
        stored = ad.read_h5ad(folder / f"{name}.h5ad")
        for function in ("effects", "intervals"):
            getattr(sc_cp.get, function)(stored).to_csv(folder / "tables" / f"{name}_{function}.csv", index=False)


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{LAYOUT}"
    if folder.exists():
        sys.exit(f"{folder.name} exists. A changed layout needs a new version number.")
    folder.mkdir()
    simulated = sc_cp.datasets.simulate_sem(12, 10, n_cells=24, n_control=60, shift=-3)
    adata = type(simulated)(simulated.X.astype(np.float32), obs=simulated.obs, var=simulated.var)
    adata.obs["type"] = np.where(np.arange(adata.n_obs) % 2, "α/1", "β")
    genes, labels = list(adata.var_names), list(simulated.uns["truth"]["perturbations"])

    sc_cp.tl.local_icp(adata, prior=[(a, b) for a in genes[:6] for b in genes if a != b])
    sc_cp.tl.selective_conformal(adata, alpha=0.25, fallback="pooled")
    options = {"alpha": 0.4, "context_key": "type", "split_cells": True, "targets": {labels[0]: genes[0]}}
    sc_cp.tl.selective_conformal(adata, delta=0.1, key_added="contexts", **options)
    sets = {label: [label] for label in labels}
    sc_cp.tl.selective_conformal(adata, alpha=0.4, predictions="ridge", method="oracle", labels=sets, key_added="ridge")

    adata.obs["part"] = [f"{label} {k // 2 % 3}" for k, label in enumerate(adata.obs["perturbation"])]
    adata.obs["age"] = np.random.default_rng(0).normal(size=adata.n_obs)
    options = {"guide_key": "part", "covariates": ["age"], "key_added": "shrunk"}
    sc_cp.tl.selective_conformal(adata, alpha=0.25, score="adaptive", fallback="genes", **options)
    sc_cp.tl.shrink_effects(adata, key_added="shrunk")
    options = {"guides": pd.get_dummies(adata.obs["perturbation"]), "moi": "high", "key_added": "moi"}
    sc_cp.tl.selective_conformal(adata, alpha=0.25, pairs=[(label, label) for label in labels], **options)

    carried = pd.get_dummies(adata.obs["perturbation"]).add_prefix("guide of ")
    adata.obsm["umis"] = carried * 40 + np.random.default_rng(0).poisson(1, carried.shape)
    library = pd.DataFrame({"id": carried.columns, "target": carried.columns.str.removeprefix("guide of ")})
    sc_cp.tl.selective_conformal(adata, alpha=0.25, guides="umis", targets=library, key_added="called")

    means = np.exp(0.4 * adata.X + 2.5) * np.where(adata.obs["perturbation"] == labels[0], 0.5, 1)[:, None]
    adata.layers["counts"] = np.random.default_rng(0).poisson(means).astype(np.float32)
    sc_cp.tl.selective_conformal(adata, alpha=0.25, layer="counts", guide_key="part", key_added="counts")
    sc_cp.tl.shrink_effects(adata, key_added="counts")

    adata.layers["gaps"] = adata.layers["counts"] * ~np.isin(genes, [gene for gene in genes if gene not in labels])
    options = {"layer": "gaps", "guide_key": "part", "batch_key": "type", "covariates": "age", "key_added": "gaps"}
    sc_cp.tl.selective_conformal(adata, alpha=0.25, **options)

    # One guide raises a gene by itself, and one perturbation's cells are mostly of a kind that has more of another.
    rng = np.random.default_rng(1)
    adata.obs["kind"] = np.where(
        rng.random(adata.n_obs) < np.where(adata.obs["perturbation"] == labels[2], 1, 0.3), "x", "y"
    )
    means = np.full(adata.shape, 5.0) * np.where(adata.obs["perturbation"] == labels[0], 0.5, 1)[:, None]
    adata.obs["half"] = [f"{label} {k % 2}" for k, label in enumerate(adata.obs["perturbation"])]
    means[adata.obs["half"] == f"{labels[1]} 0", -1] *= 6
    means[adata.obs["kind"] == "x", -2] *= 3
    adata.layers["caveats"] = rng.poisson(means).astype(np.float32)
    sc_cp.tl.selective_conformal(adata, alpha=0.25, layer="caveats", guide_key="half", key_added="caveats")
    hits = sc_cp.get.affected_genes(adata, key="caveats")
    assert hits[["rests_on", "explained_by"]].notna().any().all()
    assert "caveats_count_effect" in adata.varm
    hits.to_csv(folder / "caveats_affected_genes.csv", index=False)

    adata.write_h5ad(folder / "screen.h5ad")
    sc_cp.get.result(adata).write_h5ad(folder / "result.h5ad")
    for key in ("scpconf", "contexts", "ridge", "shrunk", "moi", "called", "counts", "gaps", "caveats"):
        sc_cp.get.intervals(adata, key=key).to_csv(folder / f"{key}_intervals.csv", index=False)
        sc_cp.get.genes(adata, key=key).to_csv(folder / f"{key}_genes.csv", index=False)
    sc_cp.get.cells(adata, key="called").to_csv(folder / "called_cells.csv", index=False)
    sc_cp.get.parents(adata).to_csv(folder / "scpconf_parents.csv", index=False)
    write_results_without_cells(folder)
