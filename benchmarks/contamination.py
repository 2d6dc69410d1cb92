"""How often each source of δ̂ is at least the true δ in simulation, and what it costs.

Exits with 1 if "bound" or validation-subset "labels" holds less than 1 − η of the time.
"""

from __future__ import annotations

import argparse
import sys
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
from scipy.stats import poisson

import scpconf as sc_cp

ETA = 0.05
MIN_EFFECT = 0.25
VALIDATED = 0.3  # share of the perturbations that have reference labels
PROMISED = ("bound", "labels")


def boundary_screen(*, counts: bool, rng: int, adjust: str | None = "auto") -> ad.AnnData:
    """The hardest case for the equivalence test: nine pairs in ten have an effect of just `MIN_EFFECT`.

    All effects point the same way, and 40 control cells are shared by all, so their error moves the tests together.
    With `counts`, values are log1p of Poisson counts, whose mean and variance fall together.
    `adjust="auto"` takes a fall of most genes for a change of composition, and so moves the effects off the boundary.
    """
    random = np.random.default_rng(rng)
    n_genes, names = 300, np.array([f"P{row:03d}" for row in range(100)], dtype=object)
    affected = np.vstack([random.random((len(names), n_genes)) < 0.9, np.zeros(n_genes, dtype=bool)])
    groups = np.repeat(np.arange(len(affected)), [*np.rint(random.lognormal(4, 0.8, len(names)) + 10).astype(int), 40])
    means = random.uniform(0.3, 1, n_genes) - MIN_EFFECT * affected
    if counts:
        rates, count = np.linspace(0, 4, 2000), np.arange(40)[:, None]
        mean_of_rate = (np.log1p(count) * poisson.pmf(count, rates)).sum(axis=0)
        values = np.log1p(random.poisson(np.interp(means, mean_of_rate, rates)[groups]))
    else:
        values = random.normal(means[groups], 0.4)
    adata = ad.AnnData(values.astype(np.float32), obs={"perturbation": np.append(names, "control")[groups]})
    adata.varm["true_descendant"], adata.varm["true_effect"] = affected[:-1].T, -MIN_EFFECT * affected[:-1].T
    adata.uns["truth"] = {"perturbations": names}
    sc_cp.tl.perturbation_effects(adata, targets=dict.fromkeys(names, ()), adjust=adjust)
    return adata


screen = partial(sc_cp.datasets.simulate_screen, 300, 150)
SCREENS = {
    "plain": screen,
    "100 shared controls": partial(screen, n_control=100),
    "weak effects": partial(screen, strength=0.4),
    "uneven cells": partial(screen, cell_spread=1.3),
    "dense graph": partial(screen, degree=6),
    "all four": partial(screen, n_control=100, strength=0.4, cell_spread=1.3, degree=6),
    "500 cells": partial(screen, n_cells=500, n_control=5000),
    "boundary, normal": partial(boundary_screen, counts=False),
    "boundary, counts": partial(boundary_screen, counts=True),
    "boundary, counts, unadjusted": partial(boundary_screen, counts=True, adjust=None),
}


def measure(adata: ad.AnnData, seed: int) -> pd.DataFrame:
    """One line per source. δ and δ̂ are means over genes; coverage and width are over truly unaffected pairs."""
    sc_cp.tl.affected_genes(adata, noise="cells")  # in some of these screens nearly all effects are real
    sc_cp.tl.descendants(adata)
    result = sc_cp.get.result(adata)
    order = pd.Index(adata.uns["truth"]["perturbations"]).get_indexer(result.obs_names)
    affected, effect = adata.varm["true_descendant"].T[order], adata.varm["true_effect"].T[order]
    selected = ~result.layers["descendant"]
    validated = np.random.default_rng(seed).permutation(len(order)) < VALIDATED * len(order)
    rates = {
        "safe_fraction": 1 - affected.mean(),
        "fnr": selected[affected].mean(),
        "fpr": 1 - selected[~affected].mean(),
    }
    sources = {
        "none": {"delta": 0.0},
        "estimate": {"delta": "estimate"},
        "bound": {"delta": "bound", "min_effect": MIN_EFFECT, "eta": ETA},
        "labels": {"delta": "labels", "labels": np.where(validated[:, None], affected, np.nan), "eta": ETA},
        "all labels": {"delta": "labels", "labels": affected},
        "recovery": {"delta": "recovery", "eta": ETA, **rates},
    }

    lines, widths = {}, {}
    for name, options in sources.items():
        sc_cp.tl.selective_conformal(result, **options)
        found = sc_cp.get.result(result)
        contaminants = selected & (np.abs(effect) >= MIN_EFFECT if name == "bound" else affected)
        true = contaminants.sum(axis=0) / selected.sum(axis=0).clip(min=1)
        # A gene without contaminants satisfies any bound, so it is not counted.
        at_stake = true > 0
        y, lower, upper = (found.layers[layer] for layer in ("effect", "lower", "upper"))
        finite = ~affected & np.isfinite(upper)
        widths[name] = upper - lower
        lines[name] = {
            "genes": at_stake.sum(),
            "held": (found.var["delta"].to_numpy() >= true - 1e-6)[at_stake].sum(),
            "true δ": true.mean(),
            "δ̂": found.var["delta"].mean(),
            "pairs": (~affected).sum(),
            "finite": finite.sum(),
            "covered": ((lower <= y) & (y <= upper))[finite].sum(),
            "width": widths[name][finite].sum(dtype=np.float64),
            "uncorrected": widths["none"][finite].sum(dtype=np.float64),
        }
    return pd.DataFrame(lines).T.rename_axis("source")


def summarise(name: str, n_seeds: int) -> pd.DataFrame:
    total = pd.concat(measure(SCREENS[name](rng=seed), seed) for seed in range(n_seeds))
    total = total.groupby("source", sort=False).sum()
    table = {
        "genes": total["genes"].astype(int),
        "holds": total["held"] / total["genes"],
        "true δ": total["true δ"] / n_seeds,
        "δ̂": total["δ̂"] / n_seeds,
        "coverage": total["covered"] / total["finite"],
        "finite": total["finite"] / total["pairs"],
        "width vs none": total["width"] / total["uncorrected"],
    }
    return pd.DataFrame(table)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    n_seeds = parser.parse_args().seeds
    table = pd.concat({name: summarise(name, n_seeds) for name in SCREENS}, names=["screen"])
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))
    print(
        f'\n"holds" is over the genes that have a contaminant. For "bound", that is an effect of {MIN_EFFECT} or more.'
    )
    least = table["holds"].unstack()[list(PROMISED)].min()
    for source, share in least.items():
        print(f"{'ok' if share >= 1 - ETA else 'FAILED':8}{source!r} holds at least {share:.3f} of the time")
    return int(not (least >= 1 - ETA).all())


if __name__ == "__main__":
    sys.exit(main())
