"""Time and peak memory of the whole call, beside scanpy, crispyx and pysceptre from the same run.

    python benchmarks/speed.py                 # everything; needs about 25 GB of disk in the temporary folder
    python benchmarks/speed.py peers import    # some parts; --help lists them

Each measurement runs in a process of its own. A time is the median of the warm calls in 10 seconds, and of at least
three, so that short and long jobs meet the same drift in the machine's speed. The peak is the process's largest
resident size, the input included where that is in memory. Files are read from the operating system's cache.
"""

import argparse
import gc
import importlib.util
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import anndata as ad
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

N_CELLS, N_GENES, N_PERTURBATIONS, BLOCK = 100_000, 5_000, 500, 5_000
COVARIATES = [f"covariate {k}" for k in range(5)]
RELEASE = "8e16dc9"  # 0.1.0


def write_screen(
    path: Path,
    n_cells: int,
    n_genes: int = N_GENES,
    n_rows: int = N_PERTURBATIONS,
    *,
    counts: bool = False,
    n_empty: int = 0,
    untidy: bool = False,
) -> Path:
    """CSR with a third of its values non-zero, a tenth of the cells controls, and each target silenced.

    A target has three guides, and the controls 30. Five columns are covariates. `n_empty` further genes have no
    counts, and lie scattered among the others. An `untidy` screen of counts has eight lanes, which differ in their
    genes and over which the perturbations are spread unevenly, and a fifth of its perturbations at 0.7 of the depth.
    """
    rng = np.random.default_rng(0)
    genes = np.array([f"G{k}" for k in range(n_genes)], dtype=object)
    places_of_genes = np.sort(np.random.default_rng(1).permutation(n_genes + n_empty)[:n_genes]).astype(np.int32)
    features = np.array([f"E{k}" for k in range(n_genes + n_empty)], dtype=object)
    features[places_of_genes] = genes
    codes = np.where(rng.random(n_cells) < 0.1, -1, rng.integers(n_rows, size=n_cells))
    obs = pd.DataFrame({"perturbation": pd.Categorical(np.where(codes < 0, "control", genes[codes]))})
    guide = np.where(codes < 0, -1 - rng.integers(30, size=n_cells), 3 * codes + rng.integers(3, size=n_cells))
    obs["guide"], obs[COVARIATES] = pd.Categorical(guide.astype(str)), rng.normal(size=(n_cells, len(COVARIATES)))
    if untidy:
        lane = np.where(codes < 0, rng.integers(8, size=n_cells), (codes + rng.binomial(7, 0.3, n_cells)) % 8)
        obs["lane"], of_lanes = pd.Categorical(lane.astype(str)), rng.uniform(0.8, 1, (8, n_genes))
    ad.AnnData(obs=obs.rename(index=str), var=pd.DataFrame(index=features)).write_h5ad(path)
    pool = rng.poisson(rng.gamma(2, 0.225, n_genes), (4 * BLOCK, n_genes)).astype(np.float32)
    pool = sparse.csr_matrix(pool if counts else np.log1p(pool * (1e4 / pool.sum(axis=1, keepdims=True))))
    places = np.int64 if n_cells * n_genes > 2**32 else np.int32
    with h5py.File(path, "a") as file:
        file.pop("X", None)
        for start in range(0, n_cells, BLOCK):
            block = pool[rng.integers(pool.shape[0], size=BLOCK)]
            block.data[block.indices == np.repeat(codes[start : start + BLOCK], np.diff(block.indptr))] = 0
            if untidy:
                cell = start + np.repeat(np.arange(BLOCK), np.diff(block.indptr))
                kept = of_lanes[lane[cell], block.indices] * np.where(codes[cell] % 5 == 0, 0.7, 1)
                block.data[:] = rng.binomial(block.data.astype(int), kept)
            block.eliminate_zeros()
            block = sparse.csr_matrix(
                (block.data, places_of_genes[block.indices], block.indptr), (BLOCK, len(features))
            )
            if start:
                ad.io.sparse_dataset(file["X"]).append(block)
            else:
                ad.io.write_elem(file, "X", block, dataset_kwargs={"indptr_dtype": places, "chunks": (2**16,)})
    return path


def timed(call: Callable[[Any], object], prepare: Callable[[], Any]) -> tuple[float, float]:
    """Seconds of the first call, and the median of the later ones. Each call gets a new input, so nothing is reused."""
    times: list[float] = []
    while len(times) < 4 or sum(times[1:]) < 10:
        data, start = prepare(), time.perf_counter()
        call(data)
        times.append(time.perf_counter() - start)
        del data
        gc.collect()  # an AnnData refers to itself, and would stay to swell the next call's peak
    return times[0], float(np.median(times[1:]))


def opener(path: Path, how: str) -> Callable[[], ad.AnnData]:
    if how not in ("memory", "csc"):
        return lambda: ad.read_h5ad(path, backed="r") if how == "backed" else ad.experimental.read_lazy(path)
    adata = ad.read_h5ad(path)
    if how == "csc":
        adata.X = adata.X.tocsc()
    return lambda: ad.AnnData(adata.X, obs=adata.obs, var=adata.var)


def ours(path: Path, how: str, covariates: bool = False) -> tuple[float, float]:
    import scpconf as sc_cp

    prepare, call = (
        opener(path, how),
        partial(sc_cp.tl.selective_conformal, covariates=COVARIATES if covariates else None),
    )
    if how in ("memory", "csc"):
        return timed(call, prepare)
    if how == "dask":  # without a scheduler, the file behind a lazy array is read directly
        importlib.import_module("dask").config.set(scheduler="threads")
    return timed(lambda _: call(prepare()), lambda: None)  # opening the file counts


def scanpy_t_test(path: Path) -> tuple[float, float]:
    import scanpy as sc

    options = {"method": "t-test", "reference": "control"}
    return timed(lambda adata: sc.tl.rank_genes_groups(adata, "perturbation", **options), opener(path, "memory"))


def crispyx_t_test(path: Path) -> tuple[float, float]:
    import crispyx

    options = {"perturbation_column": "perturbation", "control_label": "control", "verbose": False}
    return timed(lambda out: crispyx.t_test(path, output_dir=out, **options), lambda: tempfile.mkdtemp(dir=path.parent))


def sceptre_sample(path: Path) -> tuple[float, float]:
    """One call, on 20 genes × all perturbations."""
    from pysceptre import run_discovery_analysis

    adata, n_genes = ad.read_h5ad(path), 20
    cells, genes = adata.obs.groupby("perturbation", observed=True).indices, list(adata.var_names[-n_genes:])
    controls, counts = {"control": cells.pop("control")}, adata[:, genes].X.T.tocsr()
    pairs = pd.MultiIndex.from_product([genes, list(cells)], names=["response_id", "grna_target"]).to_frame(index=False)
    depth = np.column_stack([np.ones(adata.n_obs), np.log(np.asarray(adata.X.sum(axis=1)))])
    start = time.perf_counter()
    run_discovery_analysis(counts, genes, depth, cells, pairs, moi="low", ntc_grna_cells=controls, seed=0, n_jobs=-1)
    return (seconds := time.perf_counter() - start), seconds


def from_moments(n_perturbations: int, hubs: bool, n_genes: int) -> tuple[float, float]:
    """With `hubs`, a tenth of the perturbations each shift a third of the genes by 2 to 12 standard errors."""
    import scpconf as sc_cp

    rng = np.random.default_rng(0)
    n_cells = np.append(rng.integers(50, 400, n_perturbations), 20_000)
    means = rng.standard_normal((n_perturbations + 1, n_genes), dtype=np.float32)
    for row in range(0, n_perturbations if hubs else 0, 10):
        means[row] += (rng.random(n_genes) < 1 / 3) * rng.uniform(2, 12, n_genes) * rng.choice([-1, 1], n_genes)
    rows = np.arange(n_perturbations)
    means[rows, rows % n_genes] -= 12
    means /= np.sqrt(n_cells[:, None], dtype=np.float32)
    obs = pd.DataFrame({"perturbation": [*(f"P{k}" for k in rows), "control"], "n_cells": n_cells}).rename(index=str)
    parts = {
        "obs": obs,
        "var": pd.DataFrame(index=[f"G{k}" for k in range(n_genes)]),
        "layers": {"variance": np.ones_like(means)},
    }
    targets = {f"P{k}": f"G{k % n_genes}" for k in rows}
    return timed(lambda adata: sc_cp.tl.selective_conformal(adata, targets=targets), lambda: ad.AnnData(means, **parts))


def _measured(job: Callable[..., tuple[float, float]], *arguments: Any) -> tuple[float, float, float]:
    warnings.simplefilter("ignore")
    sys.stderr = sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115  progress bars
    first, warm = job(*arguments)
    status = Path("/proc/self/status")  # getrusage would count the parent's peak too
    peak = float(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9 if status.exists() else np.nan
    return first, warm, peak


def measure(name: str, job: Callable[..., tuple[float, float]], *arguments: Any) -> tuple[float, float]:
    """Print one line, and return the warm time and the peak."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        first, warm, peak = pool.submit(_measured, job, *arguments).result()
    print(f"| {name} | {warm:.2f} | {first:.1f} | {peak:.2f} |", flush=True)
    return warm, peak


def heading(title: str) -> None:
    print(f"\n{title}\n\n| | warm call, s | first call, s | peak, GB |\n|---|---|---|---|")


def peers(folder: Path) -> None:
    path, counts = (
        write_screen(folder / "log.h5ad", N_CELLS),
        write_screen(folder / "counts.h5ad", N_CELLS, counts=True),
    )
    heading(f"{N_CELLS:,} cells × {N_GENES:,} genes × {N_PERTURBATIONS} perturbations")
    scanpy, _ = measure("scanpy t-test, in memory", scanpy_t_test, path)
    memory, _ = measure("scpconf, in memory", ours, path, "memory")
    adjusted, _ = measure("scpconf, with five covariates", ours, path, "memory", True)
    by_column, _ = measure("scpconf, CSC in memory", ours, path, "csc")
    measure("scpconf, from raw counts", ours, counts, "memory")
    disk, _ = measure("scpconf, backed h5ad", ours, path, "backed")
    ratios = {
        "scanpy ÷ in memory": scanpy / memory,
        "covariates ÷ none": adjusted / memory,
        "CSC ÷ CSR": by_column / memory,
    }
    if all(importlib.util.find_spec(name) for name in ("dask", "xarray")):
        ratios["read_lazy ÷ backed"] = measure("scpconf, read_lazy", ours, path, "lazy")[0] / disk
        measure("scpconf, read_lazy on Dask's own threads, with covariates", ours, path, "dask", True)
    if importlib.util.find_spec("crispyx"):  # it and pysceptre are in the `benchmark` dependency group
        ratios["crispyx ÷ backed"] = measure("crispyx t-test, from disk", crispyx_t_test, path)[0] / disk
    if importlib.util.find_spec("pysceptre"):
        measure("pysceptre, on 20 of the genes", sceptre_sample, counts)
    print("", *(f"{name}: {ratio:.2f}" for name, ratio in ratios.items()), sep="\n")
    path.unlink()
    counts.unlink()


SCANPY_SCRIPT = """
import sys, scanpy as sc
adata = sc.read_h5ad(sys.argv[1])
if adata.n_vars > 30_000:
    sc.pp.filter_genes(adata, min_cells=1)
sc.pp.normalize_total(adata, target_sum=1e4)
sc.pp.log1p(adata)
sc.tl.rank_genes_groups(adata, "perturbation", method="t-test", reference="control")
"""
# The command, and then its peak in kB
COMMAND = """
import sys, pathlib
from scpconf._command.main import main
code = main(["run", *sys.argv[2:], "--out", sys.argv[1], "--overwrite", "--quiet"])
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
sys.exit(code)
"""


def process(*arguments: object) -> tuple[float, str]:
    """The seconds that Python takes with these arguments, and what it prints."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, check=True)
    return time.perf_counter() - start, done.stdout


def run_command(folder: Path, *arguments: Path | str) -> tuple[float, float]:
    """Seconds, and the peak in bytes."""
    seconds, printed = process("-c", COMMAND, folder / "report", *arguments)
    return seconds, 1024 * float(printed.split()[-1])


def check_after_main_call(path: Path) -> tuple[float, float]:
    import scpconf as sc_cp

    sc_cp.tl.selective_conformal(adata := ad.read_h5ad(path))
    return timed(sc_cp.tl.check_calibration, lambda: adata)


def command(folder: Path) -> None:
    for name, options in (("untidy", {"untidy": True, "n_empty": 36_601 - N_GENES}), ("tidy", {})):
        path = write_screen(folder / "counts.h5ad", N_CELLS, counts=True, **options)
        run_command(folder, path)  # which compiles
        rounds = [(run_command(folder, path)[0], process("-c", SCANPY_SCRIPT, path)[0]) for _ in range(5)]
        whole, script = np.median(rounds, axis=0)
        print(f"\n{name}: the command {whole:.1f} s, a scanpy script {script:.1f} s: {script / whole:.2f} times")
    print(f"--help: {np.median([process('-m', 'scpconf', '--help')[0] for _ in range(5)]):.2f} s")
    heading("From raw counts in memory")
    main_call, _ = measure("the main call", ours, path, "memory")
    print(f"\nthe check ÷ the main call: {measure('the check', check_after_main_call, path)[0] / main_call:.2f}")
    path.unlink()


def gene_sets(folder: Path) -> None:
    """The command with and without fifty sets of 200 genes."""
    path, sets, rng = (
        write_screen(folder / "counts.h5ad", N_CELLS, counts=True),
        folder / "sets.gmt",
        np.random.default_rng(0),
    )
    genes = ("\t".join(f"G{k}" for k in rng.choice(N_GENES, 200, replace=False)) for _ in range(50))
    sets.write_text("".join(f"set {k}\t\t{own}\n" for k, own in enumerate(genes)))
    rounds = [[run_command(folder, path, *option) for option in ((), ("--gene-sets", sets))] for _ in range(4)]
    without, with_sets = np.median(rounds[1:], axis=0) / [1, 1e9]  # the first round compiles
    print("\n| | time, s | peak, GB |\n|---|---|---|")
    for name, figures in (("without", without), ("with 50 sets", with_sets), ("ratio", with_sets / without)):
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |")
    path.unlink()


def empty_genes(folder: Path) -> None:
    """The command with and without as many empty genes as make up Cell Ranger's 36,601."""
    n_empty, found = 36_601 - N_GENES, {}
    paths = [write_screen(folder / f"{n}.h5ad", N_CELLS, counts=True, n_empty=n) for n in (0, n_empty)]
    for path in paths * 4:  # the first round compiles
        run = *run_command(folder, path), (folder / "report" / "result.h5ad").stat().st_size
        found.setdefault(path, []).append(run)
    without, with_empty = (np.median(found[path][1:], axis=0) / [1, 1e9, 1e6] for path in paths)
    print("\n| | time, s | peak, GB | result.h5ad, MB |\n|---|---|---|---|")
    for name, figures in (("without", without), ("with", with_empty), ("ratio", with_empty / without)):
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |")
    path = write_screen(paths[1], N_CELLS, n_rows=2_000, counts=True, n_empty=n_empty)
    seconds, peak = run_command(folder, path)
    print(f"\n36,601 features × 2,000 perturbations: the command takes {seconds:.0f} s and {peak / 1e9:.2f} GB")
    heading("The same screen")
    measure("the main call, backed", ours, path, "backed")
    for path in paths:
        path.unlink()


def write_lanes(folder: Path, screen: ad.AnnData, n_lanes: int) -> Path:
    """The cells dealt to Cell Ranger's HDF5 files, with 100 UMIs of their guides."""
    guide, names = pd.factorize(screen.obs["perturbation"].astype(str) + "_" + screen.obs["guide"].astype(str))
    umis = sparse.csr_matrix((np.full(len(guide), 100), (np.arange(len(guide)), guide)))
    barcodes = np.random.default_rng(0).choice(list("ACGT"), (len(guide), 16))
    barcodes = np.array(["".join(letters) + "-1" for letters in barcodes], "S")
    features = np.array([*screen.var_names, *names], "S")
    kinds = np.array(["Gene Expression"] * screen.n_vars + ["CRISPR Guide Capture"] * len(names), "S")
    folder.mkdir()
    for lane, cells in enumerate(np.array_split(np.arange(screen.n_obs), n_lanes)):
        values = sparse.hstack([screen.X[cells], umis[cells]], "csr", np.int32)
        with h5py.File(folder / f"lane{lane}.h5", "w") as file:
            matrix = file.create_group("matrix")
            matrix.update({name: getattr(values, name) for name in ("data", "indices", "indptr")})
            matrix.update({"shape": values.shape[::-1], "barcodes": barcodes[cells]})
            matrix.create_group("features").update({"id": features, "name": features, "feature_type": kinds})
    return folder


def lanes(folder: Path) -> None:
    """The command on the same cells, among Cell Ranger's 36,601 genes, in one lane and in 50."""
    screen = ad.read_h5ad(write_screen(folder / "counts.h5ad", N_CELLS, counts=True, n_empty=36_601 - N_GENES))
    places = [write_lanes(folder / f"{n} lanes", screen, n) for n in (1, 50)]
    del screen
    one, many = np.median([[run_command(folder, place) for place in places] for _ in range(3)], axis=0) / [1, 1e9]
    print("\n| | time, s | peak, GB |\n|---|---|---|")
    for name, figures in (("one lane", one), ("50 lanes", many), ("ratio", many / one)):
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |")
    for place in places:
        shutil.rmtree(place)


def replicates(folder: Path) -> None:
    """The command on cells of ten donors, which are only adjusted for, or are taken as replicates."""
    print("\n| perturbations | option | time, s | peak, GB |\n|---|---|---|---|")
    for n_rows in (N_PERTURBATIONS, 4 * N_PERTURBATIONS):
        with h5py.File(path := write_screen(folder / "counts.h5ad", N_CELLS, n_rows=n_rows, counts=True), "a") as file:
            obs = ad.io.read_elem(file["obs"])
            ad.io.write_elem(file, "obs", obs.assign(donor=np.random.default_rng(0).integers(10, size=N_CELLS)))
        for options in ([], ["--replicate-key", "donor"]):
            seconds, peak = run_command(folder, path, *options)
            print(f"| {n_rows:,} | {' '.join(options)} | {seconds:.1f} | {peak / 1e9:.2f} |", flush=True)
    path.unlink()


def pass_over_cells(path: Path, is_plain: bool) -> tuple[float, float]:
    """The effects alone. With `is_plain`, numba compiles the plain functions of `core/_vectors.py` and not its LLVM."""
    if is_plain:
        os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp(dir=path.parent)
        with mock.patch("numba.extending.is_jitted", lambda _: False):
            vectors = importlib.import_module("scpconf.core._vectors")
        for name in ("add_pair", "add_with_squares", "add_four_with_squares", "prefetch", "add_multiple"):
            importlib.import_module("numba.extending").register_jitable(getattr(vectors, name))
    return timed(importlib.import_module("scpconf").tl.perturbation_effects, opener(path, "memory"))


def vectors(folder: Path) -> None:
    heading("`tl.perturbation_effects` in memory")
    path = write_screen(folder / "log.h5ad", N_CELLS)
    for name, is_plain in (("with the LLVM of `core/_vectors.py`", False), ("with plain numba", True)):
        measure(name, pass_over_cells, path, is_plain)
    path.unlink()


def million(folder: Path) -> None:
    """The whole command from disk. Its start-up is its peak on a small simulated screen."""
    n_genes, n_rows, start_up = 8_000, 2_000, min(run_command(folder)[1] for _ in range(2))
    print(f"\n{n_genes:,} genes × {n_rows:,} perturbations, after a start-up of {start_up / 1e9:.2f} GB")
    for n_cells in (N_CELLS, 10 * N_CELLS):
        seconds, peak = run_command(folder, write_screen(folder / "cells.h5ad", n_cells, n_genes, n_rows, counts=True))
        per_pair = (peak - start_up) / (n_genes * n_rows)
        print(f"{n_cells:,} cells: {seconds:.0f} s and {peak / 1e9:.2f} GB, or {per_pair:.0f} bytes a pair", flush=True)
    (folder / "cells.h5ad").unlink()


def first_call(folder: Path) -> None:
    """On counts of the size of Papalexi 2021, with nothing compiled, beside the first release from this git history."""
    root, rng = Path(__file__).parents[1], np.random.default_rng(0)
    subprocess.run(
        ["tar", "-xC", folder],
        input=subprocess.check_output(["git", "-C", root, "archive", RELEASE, "src"]),
        check=True,
    )
    obs = pd.DataFrame({"perturbation": rng.choice(["control", *map(str, range(25))], 20_000)}).rename(index=str)
    ad.AnnData(sparse.csr_matrix(rng.poisson(0.5, (20_000, 300)), dtype=np.float32), obs=obs).write_h5ad(
        folder / "small.h5ad"
    )
    code = (
        "import sys, time, anndata, scpconf; adata = anndata.read_h5ad(sys.argv[1]); start = time.perf_counter(); "
        "scpconf.tl.selective_conformal(adata); print(time.perf_counter() - start)"
    )

    def seconds(source: Path) -> float:
        settings = os.environ | {"PYTHONPATH": str(source / "src"), "NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
        return float(subprocess.check_output([sys.executable, "-c", code, folder / "small.h5ad"], env=settings))

    now, then = np.median([[seconds(root), seconds(folder)] for _ in range(3)], axis=0)
    print(f"\nfirst call after installing: {now:.1f} s, {now / then:.2f} of the {then:.1f} s of release 0.1.0")


def growth(small: tuple[float, float], large: tuple[float, float]) -> str:
    return f"{large[0] / small[0]:.1f}× the time and {large[1] / small[1]:.2f}× the peak"


def cells(folder: Path) -> None:
    if shutil.disk_usage(folder).free < 16e9:
        sys.exit("The run on a million cells needs 16 GB of free disk. Point TMPDIR at a larger one.")
    heading(f"Backed h5ad with covariates, {N_GENES:,} genes × {N_PERTURBATIONS} perturbations")
    found = [
        measure(f"{n:,} cells", ours, write_screen(folder / "cells.h5ad", n), "backed", True)
        for n in (N_CELLS, 10 * N_CELLS)
    ]
    print(f"\nten times the cells: {growth(*found)}")


def perturbations(_: Path) -> None:
    for hubs in (False, True):
        heading("8,000 genes from moments" + ", a tenth of the perturbations affecting a third each" * hubs)
        found = [measure(f"{n:,} perturbations", from_moments, n, hubs, 8_000) for n in (1_000, 10_000)]
        print(f"\nten times the perturbations: {growth(*found)}")
    heading("18,000 genes from moments")
    measure("10,000 perturbations", from_moments, 10_000, False, 18_000)


def importing(_: Path) -> None:
    code = "import anndata, time; t = time.perf_counter(); import scpconf.tl; print(time.perf_counter() - t)"
    times = [float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5)]
    print(f"\n`import scpconf.tl` after `import anndata`: {np.median(times):.3f} s")


PARTS = {
    "peers": peers,
    "command": command,
    "empty": empty_genes,
    "lanes": lanes,
    "sets": gene_sets,
    "replicates": replicates,
    "vectors": vectors,
    "million": million,
    "first": first_call,
    "cells": cells,
    "perturbations": perturbations,
    "import": importing,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="part", help=", ".join(PARTS))
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"no part {sorted(unknown)}; choose from {list(PARTS)}")
    print(f"Python {platform.python_version()}, {os.cpu_count()} cores, {platform.machine()}")
    with tempfile.TemporaryDirectory() as scratch:
        for part in chosen:
            PARTS[part](Path(scratch))
