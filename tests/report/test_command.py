"""`scpconf run` on each kind of file."""

import gzip
import subprocess
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import screens
from doubtful_screens import with_fault
from scipy import io, sparse

import scpconf as sc_cp
from scpconf._command.main import _parser, main
from scpconf._io.matrix import Matrix
from scpconf._util.command_words import OPTIONS, reword_by_sentence


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_installed_command_reports_on_a_simulated_screen():
    done = subprocess.run(
        [Path(sys.executable).with_name("scpconf"), "run"], capture_output=True, text=True, check=True
    )
    assert "The check passed" in done.stdout
    assert {"report.html", "hits.csv", "perturbations.csv", "result.h5ad"} <= {
        p.name for p in Path("scpconf_report").iterdir()
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("suffix", ["h5ad", "zarr", "h5mu"])
def test_files_give_the_result_of_the_function(suffix, is_large, screen, clean, monkeypatch):
    screen.X, path = sparse.csr_matrix(screen.X), Path(f"screen.{suffix}")
    if suffix == "h5mu":
        pytest.importorskip("mudata").MuData({"rna": screen}).write(path)
    else:
        getattr(screen, f"write_{suffix}")(path)
    monkeypatch.setattr("scpconf._command.screens._LARGE", 0 if is_large else 10**9)

    def contents():
        return {file: file.read_bytes() for file in [path, *path.rglob("*")] if file.is_file()}

    before = contents()
    assert main(["run", str(path), "--out", "out"]) == 0
    screens.assert_same(ad.read_h5ad("out/result.h5ad"), clean, layers=("effect", "de"))
    assert contents() == before


@pytest.mark.parametrize("form", ["h5", "mtx"])
def test_cell_ranger_output(form, screen, clean):
    guides = pd.get_dummies(screen.obs["perturbation"]) * 20
    matrix = sparse.csc_matrix(np.hstack([screen.X, guides]).T.astype(np.int32))
    names = [*screen.var_names, *(f"{target}-guide" for target in guides)]
    kinds = ["Gene Expression"] * screen.n_vars + ["CRISPR Guide Capture"] * guides.shape[1]
    outs = Path("sample/outs")
    outs.mkdir(parents=True)
    targets = [""] * screen.n_vars + [name.replace("control", "Non-Targeting") for name in guides]
    if form == "h5":
        features = {
            "id": names,
            "name": names,
            "feature_type": kinds,
            "genome": [""] * len(names),
            "target_gene_name": targets,
        }
        with h5py.File(outs / "filtered_feature_bc_matrix.h5", "w") as file:
            for name in ("data", "indices", "indptr", "shape"):
                file[f"matrix/{name}"] = getattr(matrix, name)
            file["matrix/barcodes"] = np.array(list(screen.obs_names), dtype="S")
            for name, values in features.items():
                file[f"matrix/features/{name}"] = np.array(values, dtype="S")
    else:
        (folder := outs / "filtered_feature_bc_matrix").mkdir()
        with gzip.open(folder / "matrix.mtx.gz", "wb") as file:
            io.mmwrite(file, matrix)
        pd.DataFrame({"id": names, "name": names, "kind": kinds}).to_csv(
            folder / "features.tsv.gz", sep="\t", header=False, index=False
        )
        pd.Series(screen.obs_names).to_csv(folder / "barcodes.tsv.gz", header=False, index=False)
        (outs / "crispr_analysis").mkdir()
        reference = pd.DataFrame({"id": names, "target_gene_name": targets}).iloc[screen.n_vars :]
        reference.to_csv(outs / "crispr_analysis" / "feature_reference.csv", index=False)
    assert main(["run", "sample", "--out", "out"]) == 0
    screens.assert_same(ad.read_h5ad("out/result.h5ad")[:, screen.var_names], clean, layers=("effect", "de"))


def test_errors_take_one_line_and_leave_nothing(screen, capsys):
    screen.write_h5ad("screen.h5ad")
    Path("cut.h5ad").write_bytes(Path("screen.h5ad").read_bytes()[:5000])
    Path("table.csv").write_text("a,b\n")
    before = set(Path().iterdir())
    for arguments, cause in {
        "absent.h5ad": "no file",
        "table.csv": "not an HDF5 file",
        "cut.h5ad": "cut.h5ad' is damaged or cut short",
        "screen.h5ad --pert-key perturbaton": "perturbation",
        "screen.h5ad --control nobody": "nobody",
        "screen.h5ad --fdr 5": "--fdr must",
        "screen.h5ad --out . --overwrite": "within the other",
        "screen.h5ad --out table.csv": "is a file",
    }.items():
        assert main(["run", *arguments.split()]) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert cause in line
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--fdr", "low"])
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert set(Path().iterdir()) == before


def test_a_refused_size_is_told_apart_from_memory_that_ran_out(monkeypatch, capsys):
    monkeypatch.setattr("scpconf._io.limits.tightest_limit", lambda: (1000.0, 0.0))
    assert main(["run", "--quiet"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "GB of memory, and the limit is" in line
    assert "ran out" not in line

    def run_out(*arguments):
        raise MemoryError("Over the limit of the allocator")

    monkeypatch.setattr("scpconf._command.run.run", run_out)
    assert main(["run", "--quiet"]) == 1
    assert "The memory ran out. Over the limit of the allocator. Run on fewer genes" in capsys.readouterr().err


def test_the_cells_are_read_once_and_not_for_the_check(screen, monkeypatch):
    screen.obs["guide"] = [f"{label} {k % 4}" for k, label in enumerate(screen.obs["perturbation"])]
    screen.X = sparse.csr_matrix(screen.X)
    screen.write_h5ad("screen.h5ad")
    monkeypatch.setattr("scpconf._command.screens._LARGE", 0)
    read, tiles = [], Matrix._tiles

    def counted(matrix, *arguments):
        for span, tile in tiles(matrix, *arguments):
            if not matrix.in_memory:  # the file's, and not the model's small ones of depths and sampled controls
                read.append(tile.shape[0])
            yield span, tile

    monkeypatch.setattr(Matrix, "_tiles", counted)
    assert main(["run", "screen.h5ad", "--out", "out"]) == 0
    assert sum(read) == screen.n_obs
    sc_cp.tl.selective_conformal(backed := ad.read_h5ad("screen.h5ad", backed="r"))
    read.clear()
    assert sc_cp.tl.check_calibration(backed)["nulls"].iloc[0] == "control guides"
    assert not read


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("damage", ["lost chunk", "garbled chunk", "garbled HDF5"])
def test_damaged_files_are_named(damage, screen, capsys, monkeypatch):
    monkeypatch.setattr("scpconf._command.screens._LARGE", 0)
    screen.X, path = sparse.csr_matrix(screen.X), Path("screen.h5ad" if "HDF5" in damage else "screen.zarr")
    if "HDF5" in damage:
        screen.write_h5ad(path, compression="gzip")
        with h5py.File(path) as file:
            start = file["X/data"].id.get_chunk_info(1).byte_offset
        with path.open("r+b") as file:
            file.seek(start + 10)
            file.write(bytes(200))
    else:
        screen.write_zarr(path)
        chunk = next(one for one in (path / "X" / "data").rglob("0") if one.is_file())
        chunk.unlink() if damage == "lost chunk" else chunk.write_bytes(b"garbled" * 20)
    assert main(["run", str(path), "--quiet"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert path.name in line
    assert "damaged" in line


def test_its_own_result_is_read_at_any_size_and_warnings_are_not_quiet(screen, capsys, monkeypatch):
    screen.obs["guide"] = [f"{label} {k % 4}" for k, label in enumerate(screen.obs["perturbation"])]
    screen.X[0, 30] = np.nan
    screen.write_h5ad("screen.h5ad")
    assert main(["run", "screen.h5ad", "--out", "first", "--quiet"]) == 0
    monkeypatch.setattr("scpconf._command.screens._LARGE", 0)
    assert main(["run", "first/result.h5ad", "--out", "second", "--quiet"]) == 0
    assert capsys.readouterr().err.count("missing or infinite values") == 2
    assert "missing or infinite values" in Path("second/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("python", "command"),
    [
        ("Pass `control=`, control='rest' or control=False.", "Pass --control, --control rest or --no-control."),
        ("`.obs['a `b` c=1']` is odd. Pass separator=None.", "The column 'a `b` c=1' is odd. Pass --separator none."),
        (
            "The cells' sizes are 'x'. Use `pp.align_predictions`. Try normalize=True.",
            "The cells' sizes are 'x'. Try --normalize yes.",
        ),
        ("Pool them with control=['a', 'b c'].", "Pool them with --control 'a' 'b c'."),
    ],
)
def test_advice_is_in_the_commands_words(python, command):
    assert reword_by_sentence(python) == command
    assert set(OPTIONS) <= set(vars(_parser().parse_args(["run"])))


def test_real_screens(public):
    public("papalexi2021").write_h5ad("papalexi.h5ad")
    assert main(["run", "papalexi.h5ad", "--size-key", "total_umis", "--out", "papalexi"]) == 0
    table = pd.read_csv("papalexi/perturbations.csv", index_col=0)
    assert table["active"][["IFNGR1", "IFNGR2", "JAK2", "STAT1", "IRF1"]].all()
    assert (table["knockdown_lower"][["STAT1", "JAK2"]] > 0.7).all()
    (adata := public("gasperini2019")).write_h5ad("gasperini.h5ad")
    assert main(["run", "gasperini.h5ad", "--guides", "guide_counts", "--size-key", "gene_n_umis", "--out", "g"]) == 0
    hits = pd.read_csv("g/hits.csv").rename(columns={"perturbation": "target"})
    assert len(hits.merge(adata.uns["positive_control_pairs"].astype(str), on=["target", "gene"])) >= 8


def test_a_result_that_is_analysed_anew_remembers_its_failed_check(capsys):
    with_fault("clones").write_h5ad("screen.h5ad")
    assert main(["run", "screen.h5ad", "--noise", "cells", "--out", "first", "--quiet"]) == 0
    assert "The check failed" in capsys.readouterr().out
    for source, folder, options in (("first", "second", ["--fdr", "0.01"]), ("second", "third", [])):
        assert main(["run", f"{source}/result.h5ad", "--out", folder, "--quiet", *options]) == 0
        assert "The verdict on this result was 'failed'" in capsys.readouterr().out
        assert set(pd.read_csv(f"{folder}/hits.csv")["verdict"]) == {"not checked"}
