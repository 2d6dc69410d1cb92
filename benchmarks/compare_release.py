"""Run the same analyses on this checkout and on a release, and compare every array and table.

python benchmarks/compare_release.py [VERSION]

Where a default was corrected since that release, this checkout gets the option that gives the old behaviour. What
was corrected without such an option is listed in `CORRECTIONS`, and counted apart. Against release 0.3.0, whose
`adjust="auto"` was corrected as a whole, both sides run with `adjust=None`.
"""

import io
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import scpconf as sc_cp

REPOSITORY = Path(__file__).parents[1]
COMMITS = {"0.1.0": "8e16dc9", "0.2.0": "0e82cff", "0.3.0": "61c8701"}
VERSION = os.environ.get("COMPARED_RELEASE", max(COMMITS))
IS_FIRST, IS_CHECKOUT = VERSION == "0.1.0", Path(sc_cp.__file__).is_relative_to(REPOSITORY)
OLD_DEFAULTS = {
    "0.2.0": {"min_guide_umis": 5, "multiplets": "keep", "adjust": None, "fold_change": "scanpy"},
    "0.1.0": {"guide_key": None, "pseudocount": 0},
}
AS_RELEASED = {k: v for then, old in OLD_DEFAULTS.items() if IS_CHECKOUT and then >= VERSION for k, v in old.items()}
if VERSION == "0.3.0":
    AS_RELEASED |= {"adjust": None}
AS_BEFORE_0_3 = IS_CHECKOUT and VERSION < "0.3.0"
# The changelog's corrections that have no option for the old result: the analyses and the columns that each changes
CORRECTIONS = {
    "`batch_key` keeps its meaning beside `covariates`": ("covariates within batches", ".*"),
    "fold changes allow for each perturbation's depth": (
        "(?!moments|sums|table$|table in).*",
        r"(intervals|hits|shrunk|guides|perturbations)\.((target_)?log2_fold_change|knockdown)(_lower|_upper)?",
    ),
    "so a guide of a combination can show another as its least lowered target": (
        "contexts",
        r"guides\.target(_effect|_lower|_upper)?",
    ),
    "`screen_qvalue` treats the own targets as a family": (".*", r"(intervals|hits|shrunk)\.screen_qvalue"),
    "`robust_z` has Student's tails": (  # the effects and their statistics stay; the calls and all after them follow
        "moments|sums|table in batches|.*'robust_z'.*",  # scanpy 1.11 does not count an aggregate's cells
        r"de|descendant|lower|upper|pvalue|(hits|summary)\..*|rows\.(simes_pvalue|n_(affected|descendants|upstream))"
        r"|genes\.(n_cal|coverage_floor|threshold|n_affecting)"
        r"|intervals\.(de|qvalue|de_pvalue|lower|upper|pvalue|descendant|outside)",
    ),
    "the check's random groups are measured together": ("no guides", r"check\.(?!verdict).*"),
    "held-out control guides keep the variance of all controls": ("shallow perturbations", r"check\.(?!verdict).*"),
    "genes that get no test have no say in the shrinkage": ("empty genes", r"shrunk\.(shrunk.*|sign_error)"),
    "a hit's shrunk size is its size given that it is real": (".*", r"shrunk\.(shrunk.*|sign_error)"),
    "an interaction's error is that of each row's own controls": (
        "high MOI.*",
        r"interactions\.(standard_error|pvalue|qvalue)",
    ),
}
METHODS = ("corrected", "estimated", "pooled", "oracle", "distance", "coexpression", "full_graph", "observational")


def screen() -> ad.AnnData:
    adata = sc_cp.datasets.simulate_screen(60, 40, n_combinations=4)
    rng = np.random.default_rng(0)
    adata.obs["lane"] = rng.choice(["a", "b"], adata.n_obs)
    adata.obs["total"] = np.asarray(adata.X.sum(axis=1)).ravel() * 2
    return adata


def with_guides() -> ad.AnnData:
    """Three guides for each label, as a column and as UMI counts with strays; and a matrix of high MOI."""
    adata, rng = screen(), np.random.default_rng(1)
    adata.obs["guide"] = adata.obs["perturbation"].astype(str) + "_" + rng.integers(3, size=adata.n_obs).astype(str)
    adata.obs["age"] = rng.normal(size=adata.n_obs)
    own = pd.get_dummies(adata.obs["guide"])
    adata.obsm["umis"] = own * 30 + rng.poisson(0.6, own.shape)
    adata.obsm["many"] = own | (rng.random(own.shape) < 0.03)
    return adata


def with_shallow_cells() -> ad.AnnData:
    """The cells of ten perturbations keep half of their molecules."""
    adata = with_guides()
    is_shallow = adata.obs["perturbation"].isin(adata.obs["perturbation"].cat.categories.difference(["control"])[:10])
    counts = np.random.default_rng(2).binomial(adata.X.toarray().astype(int), np.where(is_shallow, 0.5, 1)[:, None])
    adata.X = sparse.csr_matrix(counts, dtype=np.float32)
    return adata


def with_empty_genes() -> ad.AnnData:
    """Forty genes without counts come first."""
    adata = with_guides()
    empty = ad.AnnData(sparse.csr_matrix((adata.n_obs, 40), dtype=np.float32), adata.obs[[]])
    return ad.concat([empty, adata], axis=1, merge="first")


def table_in_batches() -> ad.AnnData:
    return sc.get.aggregate(logged(), ["perturbation", "lane"], ["mean", "var"])


def with_matrix(convert: Callable) -> ad.AnnData:
    adata = screen()
    adata.X = convert(adata.X)
    return adata


def logged() -> ad.AnnData:
    adata = screen()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def backed() -> ad.AnnData:
    path = Path(tempfile.mkdtemp()) / "screen.h5ad"
    screen().write_h5ad(path)
    return ad.read_h5ad(path, backed="r")


def de_table() -> ad.AnnData:
    adata = logged()
    sc.tl.rank_genes_groups(adata, "perturbation", reference="control")
    table = sc.get.rank_genes_groups_df(adata, None)
    return sc_cp.pp.from_de_table(table, n_cells=adata.obs["perturbation"].value_counts())


def mudata() -> object:
    from mudata import MuData

    return MuData({"rna": screen()})


def predictions() -> pd.DataFrame:
    effect = sc_cp.get.result(sc_cp.tl.perturbation_effects(screen(), copy=True, **AS_RELEASED)).to_df("effect")
    return effect / 2 + np.random.default_rng(1).normal(0, 0.05, effect.shape)


def analyse(
    make: Callable = screen,
    *,
    effects: dict | None = None,
    hits: dict | None = None,
    rule: str | None = None,
    icp: dict | None = None,
    unmeasured: dict | None = None,
    ask_more: bool = False,
    **options: object,
) -> dict:
    """One analysis, as a mapping from name to array or table."""
    data = make()
    is_aggregate = not {"sum", "var"}.isdisjoint(getattr(data, "layers", None) or ())
    has_variances = make is not de_table and not is_aggregate
    if make is not de_table:
        sc_cp.tl.perturbation_effects(data, **AS_RELEASED, **(effects or {}))
    sc_cp.tl.affected_genes(data, **{"test": "student" if has_variances and IS_FIRST else "auto", **(hits or {})})
    if icp is None and IS_FIRST and "distance" in (options.get("method"), rule):
        icp = {}  # else it would run by itself, with the corrected default
    if icp is not None:
        sc_cp.tl.local_icp(data, **icp, **({"method": "cells"} if IS_FIRST and IS_CHECKOUT else {}))
    if rule is not None:
        sc_cp.tl.descendants(data, rule=rule)
    sc_cp.tl.selective_conformal(data, **options)
    result = sc_cp.get.result(data)
    output = {name: np.asarray(layer) for name, layer in result.layers.items() if name is not None}
    output |= {"rows": result.obs, "genes": sc_cp.get.genes(data), "intervals": sc_cp.get.intervals(data)}
    output |= {"hits": sc_cp.get.affected_genes(data), "summary": sc_cp.get.summary(data)}
    if unmeasured is not None:
        if IS_FIRST and not IS_CHECKOUT:  # it had no such argument
            unmeasured = {name: value for name, value in unmeasured.items() if name != "score"}
        output["unmeasured"] = sc_cp.tl.predict_intervals(data, **unmeasured).drop(columns=["promise", "promise_any"])
    return output | further_tables(data) if ask_more else output


def further_tables(adata: ad.AnnData) -> dict:
    """All that release 0.2.0 added."""
    check = sc_cp.tl.check_calibration(adata).replace("in doubt", "pass")  # what passed then may be in doubt now
    tables = {"check": check, "guides": sc_cp.get.guides(adata)}
    tables |= {"perturbations": sc_cp.get.perturbations(adata), "interactions": sc_cp.get.interactions(adata)}
    tables["cells needed"] = sc_cp.tl.cells_needed(adata, log2_fold_change=-1)
    label = tables["perturbations"]["perturbation"].iloc[0]
    tables["mediation"] = sc_cp.tl.mediation(
        adata, label, adata.var_names[-1], **({"strict": False} if AS_BEFORE_0_3 else {})
    )
    sc_cp.tl.shrink_effects(adata, **({"coverage": "average"} if AS_BEFORE_0_3 else {}))
    tables["shrunk"] = sc_cp.get.intervals(adata)
    sc_cp.tl.local_icp(adata)
    return tables | {"parents": sc_cp.get.parents(adata)}


def compare_methods(**options: object) -> dict:
    adata = screen()
    sc_cp.tl.perturbation_effects(adata, **AS_RELEASED)
    sc_cp.tl.affected_genes(adata, test="student")
    return {"table": sc_cp.tl.compare_methods(adata, **options)}


def analyses() -> dict[str, Callable]:
    """Each analysis by name."""
    forms = {
        "csr": screen,
        "csc": partial(with_matrix, sparse.csc_matrix),
        "dense": partial(with_matrix, lambda values: values.toarray()),
        "dask": partial(with_matrix, lambda values: da.from_array(values.toarray(), chunks=(1000, -1))),
        "logged": logged,
        "backed": backed,
        "mudata": mudata,
        "moments": lambda: sc.get.aggregate(logged(), "perturbation", ["mean", "var"]),
        "sums": lambda: sc.get.aggregate(screen(), "perturbation", "sum"),
        "table": de_table,
    }
    new = {"perturbations": ["G01+G02+G03"], "n_cells": 100, "score": "normalized"}
    variants = [
        *({"method": method, "score": score} for method in METHODS for score in ("normalized", "absolute")),
        *({"hits": {"test": test}} for test in ("student", "welch", "wilcoxon", "robust_z")),
        *({"rule": rule} for rule in ("guarded", "intersection", "own", "distance")),
        *({"stratum": stratum} for stratum in ("affected", "any")),
        *({"effects": {name: "lane"}} for name in ("batch_key", "context_key")),
        *({"predictions": name, "unmeasured": {"predictions": name, **new}} for name in ("zero", "mean", "ridge")),
        {"hits": {"top_fraction": 0.1}},
        {"icp": {"pool": "marginal", "rule": "intersection"}},
        {"effects": {"size_key": "total"}},
        {"effects": {"control": "rest"}},
        {"effects": {"effect": "lfc"}},
        {"effects": {"split_cells": True}},
        {"delta": 0.1},
        {"delta": "bound", "min_effect": 0.5},
        {"delta": "labels"},
        {"delta": "recovery", "safe_fraction": 0.9, "fnr": 0.05, "fpr": 0.01, "dependence": 0},
        {"correction": "paper", "min_alpha": 0.01, "fallback": "pooled"},
        {"split": (0.1, 0.7, 0.2)},
    ]
    runs = {name: partial(analyse, make) for name, make in forms.items()}
    runs |= {str(options): partial(analyse, **options) for options in variants}
    runs["table of predictions"] = lambda: analyse(predictions=predictions())
    runs["predictor's scale"] = lambda: analyse(predictions=predictions(), scale=predictions().abs() + 0.1)
    runs["compared over splits"] = partial(compare_methods, split=(0.1, 0.7, 0.2), n_splits=2, by_cells=True)
    runs["compared on controls"] = partial(compare_methods, negative_controls="random")
    if IS_FIRST:
        return runs
    targets = {guide: guide.rpartition("_")[0] for guide in with_guides().obs["guide"]}
    labels = with_guides().obs["perturbation"].cat.categories.difference(["control"])
    added = {
        "no options": {},
        "no guides": {"effects": {"guide_key": None}, "hits": {"test": "student"}},
        "quiet rows": {"hits": {"noise": "quiet"}, "fallback": "genes"},
        "batches": {"effects": {"batch_key": "lane"}},
        "covariates": {"effects": {"covariates": ["age", "lane"]}},
        "covariates within batches": {"effects": {"covariates": "age", "batch_key": "lane"}},
        "high MOI with covariates": {"effects": {"guides": "many", "targets": targets, "covariates": "age"}},
        "contexts": {"effects": {"context_key": "lane", "split_cells": True}},
        "robust sizes": {"effects": {"normalize": "robust"}},
        "guide counts": {"effects": {"guides": "umis", "targets": targets}},
        "high MOI": {"effects": {"guides": "many", "targets": targets}},
        "adaptive": {"predictions": "mean", "score": "adaptive", "stratum": "any"},
        "held out": {"split": (0, 0.7, 0.3), "method": "distance"},
    }
    runs |= {name: partial(analyse, with_guides, ask_more=True, **options) for name, options in added.items()}
    runs["rest with covariates"] = partial(analyse, with_guides, effects={"control": "rest", "covariates": "age"})
    runs["table in batches"] = partial(analyse, table_in_batches, effects={"batch_key": "lane"})
    runs["shallow perturbations"] = partial(analyse, with_shallow_cells, ask_more=True)
    runs["empty genes"] = partial(analyse, with_empty_genes, ask_more=True)
    runs["listed pairs"] = partial(analyse, with_guides, pairs={label: ["G01", "G02"] for label in labels})
    runs["additive"] = partial(analyse, with_guides, predictions="additive", alpha=0.4)
    return runs


def agree(then: np.ndarray | pd.Series, now: np.ndarray | pd.Series) -> bool:
    """Equal, to within the rounding of float32."""
    rtol = 1e-5 if getattr(then, "name", None) == "icp_pvalue" else 1e-6  # a tail magnifies the rounding of its means
    then, now = np.asarray(then), np.asarray(now)
    if then.shape != now.shape or then.dtype.kind != "f":
        return np.array_equal(then, now)
    return np.allclose(then, now, rtol=rtol, atol=1e-7, equal_nan=True)


def differences(then: dict, now: dict) -> Iterator[str]:
    """The names of the release's arrays and columns that this checkout does not give."""
    for name, expected in then.items():
        if isinstance(expected, pd.DataFrame):
            same = {c: c in now[name] and agree(expected[c], now[name][c]) for c in expected}
            yield from (f"{name}.{column}" for column in expected if not same[column])
        elif name not in now or not agree(expected, now[name]):
            yield name


def run_on(source: Path, version: str, folder: Path) -> dict:
    path = folder / "output.pickle"
    environment = os.environ | {"PYTHONPATH": str(source), "COMPARED_RELEASE": version}
    subprocess.run([sys.executable, __file__, "--write", path], env=environment, check=True, stderr=subprocess.DEVNULL)
    return pickle.loads(path.read_bytes())


def main(version: str = VERSION) -> None:
    commit = COMMITS[version]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", commit, "src"], cwd=REPOSITORY, capture_output=True, check=True)
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        then, now = run_on(folder / "src", version, folder), run_on(REPOSITORY / "src", version, folder)
    unexplained, n_corrected = {}, dict.fromkeys(CORRECTIONS, 0)
    for name in then:
        changed = list(differences(then[name], now[name]))
        for correction, (analyses_named, columns) in CORRECTIONS.items():
            if re.fullmatch(analyses_named, name):
                n_corrected[correction] += any(re.fullmatch(columns, column) for column in changed)
                changed = [column for column in changed if not re.fullmatch(columns, column)]
        if changed:
            unexplained[name] = changed
    for correction, n in n_corrected.items():
        print(f"Corrected in {n} analyses: {correction}")
    for name, names in unexplained.items():
        print(f"{name}: {', '.join(names)}")
    print(f"{len(then) - len(unexplained)} of {len(then)} analyses otherwise agree with those of release {version}")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--write"]:
        warnings.simplefilter("ignore")
        Path(sys.argv[2]).write_bytes(pickle.dumps({name: run() for name, run in analyses().items()}))
    else:
        main(*sys.argv[1:])
