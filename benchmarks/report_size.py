"""The report for 10,000 perturbations with three guides each: its size, and the time until it can be used."""

import tempfile
import time
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
from _common import browser_tab

import scpconf as sc_cp

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, n_targets, n_genes = np.random.default_rng(0), 10_000, 600
    target = np.append(np.repeat(np.arange(n_targets), 3), np.full(30, n_targets))
    effects = (rng.random((n_targets + 1, n_genes)) < 0.3) * rng.normal(0, 1, (n_targets + 1, n_genes))
    effects[-1] = 0
    labels = np.array([*(f"TARGET{k}" for k in range(n_targets)), "control"])[target]
    obs = pd.DataFrame(
        {"perturbation": labels, "guide": [f"{label}_sg{k}" for k, label in enumerate(labels)], "n_cells": 50}
    )
    means = (effects[target] + rng.normal(0, 50**-0.5, (len(target), n_genes))).astype(np.float32)
    adata = ad.AnnData(means, obs=obs.rename(index=str), layers={"variance": np.ones_like(means)})
    adata.var_names = [f"TARGET{k}" for k in range(n_genes)]
    with tempfile.TemporaryDirectory() as folder:
        start, page = time.perf_counter(), sc_cp.write_report(adata, folder)
        print(f"written in {time.perf_counter() - start:.0f} s")
        print(
            *(f"{path.name}: {path.stat().st_size / 1e6:.1f} MB" for path in sorted(Path(folder).iterdir())), sep="\n"
        )
        print(*(line for line in page.read_text(encoding="utf-8").splitlines() if "This page holds" in line), sep="\n")
        with browser_tab() as tab:
            start = time.perf_counter()
            tab.goto(page.as_uri())
            tab.locator("#hits td a").first.click()
            tab.locator("dialog svg").first.wait_for()
            print(f"opened, and a perturbation's view shown, in {time.perf_counter() - start:.1f} s")
