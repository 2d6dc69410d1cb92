"""Conditions and donors, on real cells with planted effects: python benchmarks/conditions.py [part ...]."""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from _common import Line, public, show
from scipy import stats

import scpconf as sc_cp

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from two_conditions import CONTROL, deal, true_differences, with_donors

FDR, FOLD = 0.05, "log2_fold_change"


def regrouped_gasperini(rng: np.random.Generator) -> ad.AnnData:
    """Return Gasperini's cells, dealt to 40 harmless perturbations of 300 cells and to 3,000 controls."""
    real = public("gasperini2019")
    labels = np.repeat([CONTROL, *(f"P{k}" for k in range(40))], [3000] + [300] * 40)
    cells = real[rng.choice(real.n_obs, len(labels), replace=False)]
    obs = pd.DataFrame({"perturbation": labels, "total_umis": cells.obs["gene_n_umis"]}, cells.obs_names)
    return ad.AnnData(cells.X.copy(), obs=obs, var=real.var[[]])


def all_differences(adata: ad.AnnData, replicate_key: str | None = None) -> pd.DataFrame:
    sc_cp.tl.selective_conformal(adata, size_key="total_umis", context_key="condition", replicate_key=replicate_key)
    return sc_cp.get.differences(adata, "stim", "rest", fdr=1)


def differences(rng: np.random.Generator) -> Iterator[Line]:
    """Differences at an FDR of 0.05, and the coverage of their intervals, in ten draws."""
    papalexi = public("papalexi2021")
    screens = {
        "Papalexi": lambda: deal(papalexi, rng),
        "a fifth of the cells in one condition": lambda: deal(papalexi, rng, share_stim=0.2),
        "half of the genes at a fiftieth": lambda: deal(papalexi, rng, lowered_to=0.02),
        "nothing planted": lambda: deal(papalexi, rng, n_halved=0),
        "Gasperini, 150 cells a side": lambda: deal(regrouped_gasperini(rng), rng),
    }
    for name, draw in screens.items():
        tables, n_planted = [], 0
        for adata, truth, is_well_expressed in (draw() for _ in range(10)):
            table = all_differences(adata)
            is_well_expressed = is_well_expressed[table["gene"]].to_numpy()
            tables.append(table.assign(truth=true_differences(table, truth), is_well_expressed=is_well_expressed))
            n_planted += np.count_nonzero(truth)
        pairs = pd.concat(tables)
        is_found, is_planted = pairs["qvalue"] <= FDR, pairs["truth"] != 0
        covers = pairs["truth"].between(pairs["difference_lower"], pairs["difference_upper"])
        yield {
            "screen": name,
            "differences": is_found.sum(),
            "false share": (~is_planted[is_found]).mean(),
            "power": (is_found & is_planted).sum() / n_planted if n_planted else np.nan,
            "coverage": covers.mean(),
            "of well-expressed genes": covers[pairs["is_well_expressed"]].mean(),
            "of planted pairs": covers[is_planted].mean(),
        }


def screen_wide_hits(adata: ad.AnnData, **options: str | None) -> pd.DataFrame:
    sc_cp.tl.selective_conformal(adata, size_key="total_umis", **options)
    return sc_cp.get.affected_genes(adata).query("screen_qvalue <= @FDR")


def rates(found: list[np.ndarray], n_planted: int) -> Line:
    """Return the mean share of false hits and the power, from the true sizes of the pairs found in each draw."""
    fdr = np.mean([np.mean(sizes == 0) if len(sizes) else 0.0 for sizes in found])
    return {"FDR": fdr, "power": np.count_nonzero(np.concatenate(found)) / n_planted}


DONORS = {  # their shares of the cells, and the standard deviation of the log2 fold changes between them
    "6": ([1] * 6, 0.4),
    "3": ([1] * 3, 0.4),
    "2": ([1] * 2, 0.4),
    "3, of 80%, 10% and 10%": ([8, 1, 1], 0.4),
    "3 that vary twice as much": ([1] * 3, 0.8),
    "3 that vary half as much": ([1] * 3, 0.2),
    "3 that do not vary": ([1] * 3, 0),
    "30": ([1] * 30, 0.4),
}


def donors(rng: np.random.Generator) -> Iterator[Line]:
    """Screen-wide hits with `batch_key` and with `replicate_key`, and the coverage of shared effects, in ten draws."""
    real = public("gasperini2019")
    for name, (shares, spread) in DONORS.items():
        draws = [with_donors(real, rng, shares, spread=spread) for _ in range(10)]
        for option in ("batch_key", "replicate_key"):
            found, covers = [], []
            for adata, truth in ((adata.copy(), truths["rest"]) for adata, truths in draws):
                found.append(true_differences(screen_wide_hits(adata, **{option: "donor"}), truth))
                pairs = sc_cp.get.intervals(adata)
                true = pd.Series(true_differences(pairs, truth), pairs.index)
                covers += true.between(pairs[f"{FOLD}_lower"], pairs[f"{FOLD}_upper"])[true != 0].tolist()
            yield {"donors": name, "option": option, **rates(found, len(covers)), "coverage": np.mean(covers)}


def both(rng: np.random.Generator) -> Iterator[Line]:
    """Differences between two conditions in donors whose effects vary, in ten draws."""
    real = public("gasperini2019")
    for n_donors, are_paired in product((3, 6), (True, False)):
        draws = [with_donors(real, rng, [1] * n_donors, 2, are_paired, spread=0.4) for _ in range(10)]
        screens = [(adata, truths["stim"] - truths["rest"]) for adata, truths in draws]
        n_planted = sum(np.count_nonzero(truth) for _, truth in screens)
        for key in (None, "donor"):
            found = [
                true_differences(all_differences(adata, key).query("qvalue <= @FDR"), truth) for adata, truth in screens
            ]
            yield {"donors": n_donors, "paired": are_paired, "replicate_key": key, **rates(found, n_planted)}


def papalexi(rng: np.random.Generator) -> Iterator[Line]:
    """What Papalexi's three replicates keep of the hits that two of them show by themselves."""
    adata, pair = public("papalexi2021"), ["perturbation", "gene"]
    sc_cp.tl.selective_conformal(apart := adata.copy(), size_key="total_umis", context_key="replicate")
    times_seen = sc_cp.get.affected_genes(apart).groupby(pair, observed=True).size()
    hits = pd.MultiIndex.from_frame(screen_wide_hits(adata, replicate_key="replicate")[pair])
    twice = times_seen.index[times_seen >= 2]
    yield {"seen in two": len(twice), "of those kept": twice.isin(hits).sum(), "screen-wide hits": len(hits)}


def by_pydeseq2(adata: ad.AnnData, replicate: str, by_condition: bool) -> pd.DataFrame:
    """Test each perturbation, or its interaction with the condition, on sums by replicate, at one FDR."""
    from pydeseq2.dds import DeseqDataSet
    from pydeseq2.ds import DeseqStats

    samples = [adata.obs[column].astype(str) for column in ("perturbation", "condition", replicate)]
    sums = adata.to_df().assign(total=adata.obs["total_umis"]).groupby(samples).sum()
    design = sums.index.to_frame(index=False).rename(index=str)
    names = sorted(set(design["perturbation"]) - {CONTROL})
    design["perturbation"] = pd.Categorical(design["perturbation"], [CONTROL, *names])
    model = DeseqDataSet(
        counts=sums.astype(int).set_axis(design.index),
        metadata=design,
        design=f"~{replicate} + perturbation" + " * condition" * by_condition,
        control_genes=["total"],
        quiet=True,
    )
    model.deseq2()
    tables = []
    for name in names:
        contrast = model.varm["LFC"].columns == f"perturbation[T.{name}]" + ":condition[T.stim]" * by_condition
        test = DeseqStats(model, contrast.astype(float), cooks_filter=False, independent_filter=False, quiet=True)
        test.run_wald_test()
        tables.append(test.p_values.drop("total").rename_axis("gene").reset_index(name="p").assign(perturbation=name))
    table = pd.concat(tables).dropna()
    return table[stats.false_discovery_control(table["p"]) <= FDR]


def peers(rng: np.random.Generator) -> Iterator[Line]:
    """Beside pseudobulk in PyDESeq2, in three draws."""
    conditions = [deal(public("papalexi2021"), rng)[:2] for _ in range(3)]
    tasks = {
        ("differences", "scpconf"): (conditions, lambda adata: all_differences(adata).query("qvalue <= @FDR")),
        ("differences", "PyDESeq2"): (conditions, lambda adata: by_pydeseq2(adata, "replicate", True)),
    }
    for n, n_inactive in product((3, 6), (0, 60)):
        real, task = (
            public("gasperini2019"),
            f"{n} donors" + f", {n_inactive} inactive perturbations" * (n_inactive > 0),
        )
        draws = (with_donors(real, rng, [1] * n, spread=0.4, n_inactive=n_inactive) for _ in range(3))
        own = [(adata, truths["rest"]) for adata, truths in draws]
        tasks[task, "scpconf"] = own, lambda adata: screen_wide_hits(adata, replicate_key="donor")
        tasks[task, "PyDESeq2"] = own, lambda adata: by_pydeseq2(adata, "donor", False)
    for (task, tool), (screens, analyse) in tasks.items():
        start = time.perf_counter()
        found = [true_differences(analyse(adata), truth) for adata, truth in screens]
        seconds, n_planted = time.perf_counter() - start, sum(np.count_nonzero(truth) for _, truth in screens)
        yield {"task": task, "tool": tool, **rates(found, n_planted), "seconds a screen": seconds / len(screens)}


PARTS = {part.__name__: part for part in (differences, donors, both, papalexi, peers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore")
    for name in arguments.parts or PARTS:
        show(PARTS[name].__doc__ or name, PARTS[name](np.random.default_rng(arguments.seed)))
