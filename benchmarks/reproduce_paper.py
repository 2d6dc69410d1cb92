"""Print the paper's tables beside ours, and exit with 1 if a figure is outside its tolerance.

The real-data protocol reads replogle2020_moments.h5ad and papalexi2021.h5ad from the folder in SCPCONF_DATA.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import _paper_published as published
import _paper_real as real
import _paper_synthetic as synthetic
import anndata as ad
import pandas as pd

import scpconf as sc_cp

COVERAGE_TOLERANCE = 0.01
WIDTH_TOLERANCE = 0.03  # relative
DELTAS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7)
SIZES = (40, 80, 160, 320, 640)
COLUMNS = ["coverage", "width", "finite", "n_cal", "delta"]
Checks = Iterator[tuple[str, bool]]


def show(title: str, ours: pd.DataFrame, paper: pd.DataFrame | None = None) -> None:
    columns = {}
    for name in ours:
        columns[name] = ours[name]
        if paper is not None and name in paper:
            columns[f"(paper {name})"] = paper[name].reindex(ours.index)
    print(f"\n{title}\n{pd.DataFrame(columns).to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)


def mean(tables: Iterator[pd.DataFrame], *by: str) -> pd.DataFrame:
    lines = pd.concat(tables)
    means = lines.groupby(list(by), sort=False)[[name for name in COLUMNS if name not in by]].mean()
    return means.loc[lines[by[0]].unique()]


def agreement(name: str, ours: pd.DataFrame, paper: pd.DataFrame, *, width: bool = True) -> Checks:
    ours = ours.loc[paper.index]
    off = (ours["coverage"] - paper["coverage"]).abs().max(skipna=False)
    yield f"{name}: coverage within {COVERAGE_TOLERANCE} (at most {off:.4f} off)", off <= COVERAGE_TOLERANCE
    if width:
        off = (ours["width"] / paper["width"] - 1).abs().max(skipna=False)
        yield f"{name}: width within {WIDTH_TOLERANCE:.0%} (at most {off:.1%} off)", off <= WIDTH_TOLERANCE


def sem_tables(n_seeds: int, n_shifted: int) -> Checks:
    linear = mean((synthetic.sem(seed) for seed in range(n_seeds)), "method")
    show(f"Table 1: linear SEM, {n_seeds} seeds", linear, published.MAIN)
    yield from agreement("linear SEM", linear, published.MAIN)

    shifted = mean((synthetic.sem(seed, shift=-3) for seed in range(n_shifted)), "method")
    show(f"The same under do(V := -3), {n_shifted} seeds", shifted)

    tanh = mean((synthetic.sem(seed, mechanism="tanh") for seed in range(n_seeds)), "score", "method")
    show(f"Table 6: tanh SEM, {n_seeds} seeds", tanh[["coverage", "width"]], published.NONLINEAR)
    for score in ("synthetic", "ridge"):
        paper = published.NONLINEAR.loc[score]
        yield from agreement(f"tanh SEM, {score} score", tanh.loc[score], paper, width=score == "synthetic")


def ablation_tables(n_seeds: int) -> Checks:
    ours = mean((synthetic.ablation(seed, DELTAS) for seed in range(n_seeds)), "method", "injected")
    show(f"Tables 3 and 5: injected contamination, {n_seeds} seeds", ours[COLUMNS[:3]], published.ABLATION)
    yield from agreement("ablation", ours, published.ABLATION)

    sharp, estimated = ours.loc["sharp"], ours.loc["estimated"]
    ratio = sharp["width"] / ours.loc["corrected", "width"]
    gaps = pd.DataFrame({"coverage": estimated["coverage"]})
    for bound in ("paper", "sharp"):
        gaps[f"{bound} floor"] = sc_cp.core.coverage_floor(synthetic.ALPHA, DELTAS, estimated["n_cal"], bound=bound)
        gaps[f"{bound} gap"] = gaps["coverage"] - gaps[f"{bound} floor"]
    show("Figure 3: the uncorrected interval against its floors", gaps)
    show("Width of the sharp rule over that of the clipped one", ratio.to_frame("ratio"))

    yield "uncorrected coverage is above the paper's floor at every δ > 0", (gaps["paper gap"].iloc[1:] >= 0).all()
    # The sharp floor is nearly attained, so a finite simulation may fall just below it.
    yield "uncorrected coverage is at most 0.005 below the sharp floor", (gaps["sharp gap"] >= -0.005).all()
    yield "the sharp rule is finite at every δ", (sharp["finite"] == 1).all()
    yield "the sharp rule covers at least 0.895 at every δ", (sharp["coverage"] >= 0.895).all()
    yield "its width is at most 0.68 of the clipped one from δ = 0.1 to 0.3", (ratio.loc[0.1:0.3] <= 0.68).all()


def real_tables(screens: dict, n_splits: int) -> Checks:
    for name, adata in screens.items():
        ours = real.methods(adata, n_splits)
        shown = ours[["coverage", "coverage_low", "coverage_high", "width", "n_cal", "finite", "delta"]]
        show(f"Table 2's protocol on {name}, {n_splits} splits (the paper's are from K562)", shown, published.K562)
        if name == "papalexi2021":  # here for the coexpression row; 20 calibration perturbations are not the protocol
            continue
        finite = ours.loc["sharp", "finite"]
        yield f"{name}: the sharp rule is finite for at least 99% of pairs ({finite:.2%})", finite >= 0.99
        sizes = mean((real.feasibility(adata, seed, SIZES) for seed in range(n_splits)), "method", "n_cal")
        show(f"Table 4's protocol on {name}, {n_splits} splits", sizes, published.K562_FEASIBILITY)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer seeds and splits, with the same tolerances")
    parser.add_argument("--k562", action="store_true", help="also run on the K562 screen, which downloads 1.5 GB")
    arguments = parser.parse_args()
    n_seeds, n_shifted, n_ablations, n_splits = (10, 3, 15, 5) if arguments.quick else (20, 20, 100, 50)

    screens = {"K562": real.k562()} if arguments.k562 else {}
    if folder := os.environ.get("SCPCONF_DATA"):
        screens["replogle2020"] = real.replogle2020(ad.read_h5ad(Path(folder) / "replogle2020_moments.h5ad"))
        screens["papalexi2021"] = real.papalexi2021(ad.read_h5ad(Path(folder) / "papalexi2021.h5ad"))
    print('"corrected" is the published rule, clipped at 0.01. Coverage is of unaffected pairs with finite intervals.')
    checks = [*sem_tables(n_seeds, n_shifted), *ablation_tables(n_ablations), *real_tables(screens, n_splits)]

    print()
    for claim, holds in checks:
        print(f"{'ok' if holds else 'FAILED':8}{claim}")
    if not folder:
        print("skipped the real-data protocol on the public screens: set SCPCONF_DATA to their folder")
    return int(not all(holds for _, holds in checks))


if __name__ == "__main__":
    sys.exit(main())
