"""Recall, false-positive rate, contamination and width of the three descendant rules, against simulated truth."""

from __future__ import annotations

import argparse
from functools import partial

import anndata as ad
import pandas as pd

import scpconf as sc_cp

RULES = ("intersection", "guarded", "own")
SCREENS = {
    "SEM, do(-3), degree 6": partial(sc_cp.datasets.simulate_sem, shift=-3, degree=6),
    "counts, degree 6": partial(sc_cp.datasets.simulate_screen, 300, 150, degree=6),
}


def measure(adata: ad.AnnData, rule: str) -> dict[str, float]:
    """The default intervals after one rule. Coverage and width are over truly unaffected pairs."""
    labels = adata.uns["truth"]["perturbations"]
    truth = pd.DataFrame(adata.varm["true_descendant"].T, labels, adata.var_names)
    sc_cp.tl.descendants(adata, rule=rule)
    called = sc_cp.get.result(adata).to_df("descendant").loc[labels].to_numpy()
    lines = sc_cp.tl.compare_methods(adata, ["corrected", "pooled", "oracle"], labels=truth).set_index("method")
    affected = truth.to_numpy()
    return {
        "affected": affected.mean(),
        "recall": called[affected].mean(),
        "fpr": called[~affected].mean(),
        "delta": ((affected & ~called).sum(axis=0) / (~called).sum(axis=0).clip(min=1)).mean(),
        **lines.loc["corrected", ["coverage", "finite", "width"]],
        "vs pooled": lines.loc["corrected", "width"] / lines.loc["pooled", "width"],
        "vs oracle": lines.loc["corrected", "width"] / lines.loc["oracle", "width"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    lines = []
    for seed in range(parser.parse_args().seeds):
        for name, simulate in SCREENS.items():
            adata = simulate(rng=seed)
            lines += [{"screen": name, "rule": rule} | measure(adata, rule) for rule in RULES]
    table = pd.DataFrame(lines).groupby(["screen", "rule"], sort=False).mean()
    print(table.to_string(float_format="{:.3f}".format, formatters={"fpr": "{:.5f}".format}))


if __name__ == "__main__":
    main()
