"""Published models beside the mean effect: python benchmarks/predictors.py [part ...]."""

import argparse
import warnings
from collections.abc import Iterator

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from _common import Line, public, show

import scpconf as sc_cp
from scpconf._questions.adds_to_mean import skill
from scpconf._result import store

SCREENS = {"Frangieh": "frangieh2021_predictions", "B cells": "op3_b_cells_predictions"}


def screens() -> Iterator[tuple[str, ad.AnnData, dict[str, pd.DataFrame]]]:
    """Yield each screen's name, its effects, and its models' predictions."""
    for name, file in SCREENS.items():
        adata = public(file)
        labels = adata.obs["perturbation"].astype(str)
        sc_cp.tl.perturbation_effects(adata, control=False)
        yield (
            name,
            adata,
            {one: pd.DataFrame(adata.layers[one], labels, adata.var_names) for one in adata.layers if one},
        )


def published(rng: np.random.Generator) -> Iterator[Line]:
    """Each fifth is hidden in turn. Widths are over those around the mean effect."""
    for name, adata, models in screens():
        seed = int(rng.integers(2**31))
        plain, adaptive = (
            sc_cp.tl.compare_predictors(adata, models, score=one, rng=seed) for one in (None, "adaptive")
        )
        for line, other in zip(plain.itertuples(), adaptive.itertuples(), strict=True):
            strong = line.recalibrated_coverage_strong, other.recalibrated_coverage_strong
            yield {
                "screen": name,
                "model": line.model,
                "adds to the mean": "yes" if line.adds_to_mean else "no",
                "width as predicted": f"{line.width:.2f}",
                "recalibrated": f"{line.recalibrated_width:.2f} / {other.recalibrated_width:.2f}",
                "coverage": f"{line.recalibrated_coverage:.3f} / {other.recalibrated_coverage:.3f}",
                "of the strongest": "{:.2f} / {:.2f}".format(*strong),
            }


def shuffled(rng: np.random.Generator) -> Iterator[Line]:
    """The share of 400 shuffles of each screen's models that add to the mean, on all and on 20 perturbations."""
    for name, adata, models in screens():
        result, line = store.read(adata, store.DEFAULT_KEY, None), {"screen": name}
        own = [table.loc[result.rows["perturbation"]].to_numpy() for table in models.values()]
        for n_rows in (len(result.rows), 20):
            found = [
                skill(
                    result,
                    rng.permutation(own[k % len(own)]),
                    rng.permutation(len(own[0])) < n_rows,
                    np.arange(0, 2000, 4),
                    k,
                )
                for k in range(400)
            ]
            line["all" if n_rows > 20 else "20"] = np.mean([one.adds_to_mean for one in found])
        yield line


def simulated(rng: np.random.Generator) -> Iterator[Line]:
    """A good model, and the same with an offset for each gene and three times its scale, in ten simulated screens."""
    tables = []
    for seed in rng.integers(2**31, size=10).tolist():
        adata = sc_cp.datasets.simulate_screen(300, 150, degree=8, rng=seed)
        truth = pd.DataFrame(adata.varm["true_effect"].T, adata.uns["truth"]["perturbations"], adata.var_names)
        good = truth + rng.normal(0, 0.02, truth.shape)
        tables.append(
            sc_cp.tl.compare_predictors(adata, {"good": good, "distorted": 3 * good + rng.normal(0, 0.3, 300)})
        )
    columns = ["adds_to_mean", "width", "recalibrated_width", "recalibrated_coverage"]
    yield from pd.concat(tables).groupby("model", sort=False)[columns].mean().reset_index().to_dict("records")


PARTS = {part.__name__: part for part in (published, shuffled, simulated)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        show(PARTS[name].__doc__ or name, PARTS[name](np.random.default_rng(arguments.seed)))
