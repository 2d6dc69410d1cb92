"""Small made-up screens, and comparisons of results."""

import copy

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import scpconf as sc_cp

LAYERS = ("effect", "de", "descendant", "lower", "upper", "pvalue")
# For a test that passes `adjust=None`, which warns of the perturbations in `counts` that raise six genes
unadjusted = pytest.mark.filterwarnings("ignore:.*some genes hold more or less of the reads")


def frame(n, prefix, **columns):
    return pd.DataFrame(columns, index=[f"{prefix}{k:02d}" for k in range(n)])


def counts(n_perturbations=24, n_genes=40, seed=0, pairs=()):
    """Dense counts. Perturbation Gk silences gene Gk, and the first four also raise the last six genes."""
    rng = np.random.default_rng(seed)
    names = [f"G{k:02d}" for k in range(n_perturbations)] + list(pairs)
    labels = rng.permutation(np.repeat(["control", *names], [200, *rng.integers(15, 60, len(names))]))
    rate = np.tile(rng.uniform(1, 8, n_genes), (len(labels), 1))
    for name in names:
        for k in (int(part[1:]) for part in name.split("+")):
            rate[labels == name, k % n_genes] *= 0.2
            rate[labels == name, -6:] *= 1.8 if k < 4 else 1
    obs = frame(len(labels), "cell", perturbation=labels.astype(object))
    return ad.AnnData(rng.poisson(rate).astype(np.float32), obs=obs, var=frame(n_genes, "G"))


def with_a_single_count(adata):
    """The same screen with a count of 1 in every cell. The logs of a cell without one misstate its depth."""
    values = adata.X.copy()
    cells = np.flatnonzero(~(values == 1).any(axis=1))
    values[cells, values[cells].argmin(axis=1)] = 1
    return with_matrix(adata, values)


def logged(adata):
    """The same screen after normalising to 10,000 and log1p, in float64."""
    values = np.asarray(adata.X, dtype=np.float64)
    return with_matrix(adata, np.log1p(values / np.maximum(values.sum(axis=1, keepdims=True), 1) * 1e4))


def with_matrix(adata, values):
    return ad.AnnData(values, obs=adata.obs.copy(), var=adata.var.copy())


def relabelled(adata, column="perturbation", rename=lambda label: label):
    labels = np.array([rename(label) for label in adata.obs["perturbation"]], dtype=object)
    return ad.AnnData(adata.X, obs=pd.DataFrame({column: labels}, index=adata.obs_names), var=adata.var.copy())


def moments(adata, by=("perturbation",)):
    """One row per group of cells, with its mean, variance and size."""
    groups = adata.to_df().groupby([adata.obs[name] for name in by], observed=True)
    obs = groups.size().rename("n_cells").reset_index().rename(index=str)
    layers = {"variance": groups.var().to_numpy(copy=True)}
    return ad.AnnData(groups.mean().to_numpy(copy=True), obs=obs, var=adata.var.copy(), layers=layers)


def table(effects):
    """A bare table of effects, with a control row of zeros."""
    labels = [f"G{k:02d}" for k in range(len(effects))] + ["control"]
    values = np.vstack([effects, np.zeros(effects.shape[1])])
    return ad.AnnData(values, obs=frame(len(labels), "row", perturbation=labels), var=frame(effects.shape[1], "G"))


def run(adata, *args, **options):
    sc_cp.tl.selective_conformal(adata, *args, **options)
    return sc_cp.get.result(adata, **{name: options[name] for name in ("mod",) if name in options})


def assert_same(result, expected, names=True, layers=LAYERS):
    if names:
        assert list(result.obs_names) == list(expected.obs_names)
    np.testing.assert_allclose(result.obs["n_cells"], expected.obs["n_cells"])
    for name in layers:
        np.testing.assert_allclose(result.layers[name], expected.layers[name], rtol=1e-4, atol=2e-6, err_msg=name)


def covered(result):
    return (result.layers["lower"] <= result.layers["effect"]) & (result.layers["effect"] <= result.layers["upper"])


def called(result):
    return result.layers["de"] | result.layers["descendant"]


def snapshot(adata):
    """Everything in the object, in a form that `np.testing.assert_equal` compares."""

    def plain(value):
        if isinstance(value, pd.DataFrame):
            return {"index": list(value.index), "types": list(map(str, value.dtypes)), **value.to_dict("list")}
        if hasattr(value, "items") and not sparse.issparse(value):
            return {name: plain(item) for name, item in value.items()}
        return value.toarray() if sparse.issparse(value) else copy.deepcopy(np.asarray(value))

    slots = ("X", "obs", "var", "uns", "layers", "varm", "varp", "obsm")
    return {"view": adata.is_view} | {slot: plain(getattr(adata, slot)) for slot in slots}


def read_everything(data, **where):
    """Call every `get` and `pl` function that reads the result alone, draw the plots, and return the tables."""
    result = sc_cp.get.result(data, **where)
    arguments = {"intervals": [result.obs["perturbation"].iloc[0]], "upstream": [result.var_names[-1]]}
    for name in (name for name in sc_cp.pl.__all__ if name not in ("differences", "predictors")):  # they need more
        figure = getattr(sc_cp.pl, name)(data, *arguments.get(name, []), **where).figure
        figure.canvas.draw()
        plt.close(figure)
    left_out = "result", "intervals", "cells", "differences"
    names = ["intervals", *(name for name in sc_cp.get.__all__ if name not in left_out)]
    return [getattr(sc_cp.get, name)(data, **where) for name in names]


def guided(spread=0.0, n_perturbations=20, n_genes=100, n_control_guides=8, seed=0, n_cells=60):
    """Normal cells in which no perturbation does anything, and each guide has offsets of its own."""
    rng = np.random.default_rng(seed)
    names = ["control"] * n_control_guides + [f"P{k // 2:02d}" for k in range(2 * n_perturbations)]
    guide = np.repeat(np.arange(len(names)), rng.integers(n_cells, 2 * n_cells, len(names)))
    values = rng.normal(size=(len(guide), n_genes)) + rng.normal(0, spread, (len(names), n_genes))[guide]
    obs = frame(len(guide), "cell", perturbation=np.array(names, dtype=object)[guide], guide=[f"g{k}" for k in guide])
    return ad.AnnData(values, obs=obs, var=frame(n_genes, "G"))


def labelled(values, sizes, n_control, **columns):
    """These cells: first the controls, then perturbations P000, P001, … of the given sizes."""
    labels = np.repeat(["control", *(f"P{k:03d}" for k in range(len(sizes)))], [n_control, *sizes]).astype(object)
    return ad.AnnData(
        values, obs=frame(len(labels), "c", perturbation=labels, **columns), var=frame(values.shape[1], "G")
    )
