"""The paper's synthetic experiments. Each function returns the lines of `tl.compare_methods` for one seed."""

from __future__ import annotations

from collections.abc import Sequence

import anndata as ad
import numpy as np
import pandas as pd

import scpconf as sc_cp

ALPHA = 0.1
SPLIT = (15, 121, 14)  # 10%, 81% and 9% of 150 perturbations
CLIPPED = {"correction": "paper", "min_alpha": 0.01}
METHODS = {
    "oracle": {"method": "oracle"},
    "estimated": {"method": "estimated"},
    "pooled": {"method": "pooled"},
    "corrected": CLIPPED,
    "sharp": {},
}
AFFECTED_SD = 0.15  # of the scores of affected pairs: small, so that they pull thresholds down
RIDGE_PENALTY = 10.0  # the paper states none


def synthetic_scores(affected: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return np.abs(rng.normal(0, np.where(affected, AFFECTED_SD, 1)))


def ridge_scores(adata: ad.AnnData) -> np.ndarray:
    """For one cell of each perturbation, each gene's residual from a ridge fit on all other genes in control cells."""
    labels = adata.obs["perturbation"].to_numpy()
    control = adata.X[labels == "control"].astype(np.float64)
    centre = control.mean(axis=0)
    # Column i of this inverse, scaled to 1 on the diagonal, turns a cell into the residual of regression i.
    inverse = np.linalg.inv((control - centre).T @ (control - centre) + RIDGE_PENALTY * np.eye(adata.n_vars))
    cells = adata.X[[np.argmax(labels == label) for label in adata.uns["truth"]["perturbations"]]]
    return np.abs((cells - centre) @ inverse / np.diag(inverse))


def score_table(scores: np.ndarray, called: np.ndarray) -> ad.AnnData:
    """A screen whose effects are the scores and whose Ẑ is `called`.

    Its labels name no gene, so no own target is added to Ẑ. The package would add them, and the paper does not.
    """
    table = ad.AnnData(scores, obs={"perturbation": [f"row{row:03d}" for row in range(len(scores))]})
    sc_cp.tl.perturbation_effects(table, control=False, targets=dict.fromkeys(table.obs["perturbation"], ()))
    sc_cp.tl.descendants(table, rule="own", affected=called)
    return table


def draw_roles(rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.repeat(["train", "calibration", "test"], SPLIT))


def compare(table: ad.AnnData, methods: dict, roles: np.ndarray, truth: np.ndarray, delta: float | str) -> pd.DataFrame:
    split = dict(zip(table.obs["perturbation"], roles, strict=True))
    return sc_cp.tl.compare_methods(table, methods, alpha=ALPHA, split=split, labels=truth, delta=delta)


def sem(seed: int, **model: float | str) -> pd.DataFrame:
    """Select with t-tests and Algorithm 1, and calibrate on scores that the selection has not seen."""
    rng = np.random.default_rng(seed)
    adata = sc_cp.datasets.simulate_sem(**model, rng=rng)
    truth, roles = adata.varm["true_descendant"].T, draw_roles(rng)
    sc_cp.tl.descendants(adata, rule="intersection")
    # The split takes the test perturbations' vetoes out of Ẑ.
    sc_cp.tl.selective_conformal(adata, split=dict(zip(adata.uns["truth"]["perturbations"], roles, strict=True)))
    found = sc_cp.get.result(adata)[adata.uns["truth"]["perturbations"]].layers
    called = np.asarray(found["descendant"] & found["de"])  # an own target counts only where its test finds it
    scores = {"synthetic": synthetic_scores(truth, rng)}
    if model.get("mechanism") == "tanh":
        scores["ridge"] = ridge_scores(adata)
    return pd.concat(
        compare(score_table(values, called), METHODS, roles, truth, "labels").assign(score=name)
        for name, values in scores.items()
    )


def ablation(seed: int, deltas: Sequence[float]) -> pd.DataFrame:
    """Select the truly safe set, then swap a share δ of it for scores of affected pairs."""
    rng = np.random.default_rng(seed)
    truth = sc_cp.datasets.simulate_sem(n_cells=1, n_control=1, rng=rng).varm["true_descendant"].T
    roles = draw_roles(rng)
    safe = ~truth & (roles == "calibration")[:, None]
    turn = np.where(safe, rng.random(safe.shape), np.inf).argsort(axis=0).argsort(axis=0)
    clean, contaminants = synthetic_scores(truth, rng), synthetic_scores(np.ones_like(truth), rng)

    tables = []
    for delta in deltas:
        scores = np.where(turn < np.floor(delta * safe.sum(axis=0) + 1e-9), contaminants, clean)
        # Only the selected set is contaminated: the oracle and the pooled set are those of δ = 0 throughout.
        methods = METHODS if delta == 0 else {name: METHODS[name] for name in ("estimated", "corrected", "sharp")}
        tables.append(compare(score_table(scores, truth), methods, roles, truth, delta).assign(injected=delta))
    return pd.concat(tables)
