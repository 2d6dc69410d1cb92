"""Each file's cells are used once, and a file that is passed over is named."""

import errno
import shutil
import tarfile
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from lane_files import Lane, assert_whole, opened
from raw_screens import Raw

from scpconf._command.main import main
from scpconf._lanes import stacking

A, B, C = (Lane.of(Raw.make(seed=seed, n_cells=400, name="{target}_{k}")) for seed in (0, 1, 2))
H5 = "filtered_feature_bc_matrix.h5"


def thinned(lane, share):
    return replace(lane, counts=lane.counts * 0 + np.random.default_rng(0).binomial(lane.counts, share))


REPEATS = {
    "a copy": lambda: shutil.copytree("in/a", "in/backup"),
    "a link to a folder": lambda: Path("in/0 link").symlink_to("a"),
    "a link to a file": lambda: Path("in/link.h5").symlink_to(f"a/outs/{H5}"),
    "a link to the folder above": lambda: Path("in/a/up").symlink_to(".."),
    "another format": lambda: A[::-1].write("in/exported"),
    "under other barcodes": lambda: A.renamed(lambda barcode: barcode[::-1]).write("in/renamed.h5"),
    "some of its cells": lambda: A[:100].write("in/subset.h5"),
    "aggr": lambda: (A + B.with_suffix(2)).write(f"in/aggr/outs/count/{H5}"),
    "aggr with fewer reads": lambda: thinned(B + A.with_suffix(2), 0.5).write(f"in/aggr/outs/count/{H5}"),
    "another tool's, with more cells": lambda: (thinned(A, 0.9) + C[:30]).write("in/a/outs/clean.h5"),
}


@pytest.mark.parametrize("repeat", REPEATS)
def test_the_same_cells_count_once(repeat):
    A.write(f"in/a/outs/{H5}")
    B.write(f"in/b/outs/{H5}")
    REPEATS[repeat]()
    adata, _, said = opened("in")
    assert_whole(adata, A + B)
    assert "the same cells are in" in said or "searched already" in said


def test_an_aggr_gives_the_lanes_that_are_not_there_by_themselves():
    A.write(f"in/a/outs/{H5}")
    (A + B.with_suffix(2)).write(f"in/aggr/outs/count/{H5}")
    adata, ledger, _ = opened("in")
    assert_whole(adata, A + B)
    assert [(one.n, one.file.parts[-4]) for one in ledger.entries if not one.used] == [(400, "aggr")]


def test_lanes_may_share_all_their_barcodes():
    A.write("in/a.h5")
    B.renamed(dict(zip(B.counts.index, A.counts.index, strict=True))).write("in/b.h5")
    assert_whole(opened("in")[0], A + B)


def test_files_that_share_only_some_cells_are_refused():
    A[:300].write("in/first.h5")
    A[200:].write("in/second.h5")
    with pytest.raises(
        ValueError, match=r"second.h5' and 'in/first.h5' hold 100 of the same cells.*100 more.*--samples"
    ):
        opened("in")


def test_each_sample_of_a_run_is_used_or_named():
    samples = Path("outs/per_sample_outs")
    A.write(samples / "a" / "count" / f"sample_{H5}")
    B.with_barcodes([f"N{k}-1" for k in range(900)]).write(samples / "b" / "count" / "sample_raw_feature_bc_matrix.h5")
    A[:0].write(samples / "c" / "count" / f"sample_{H5}")
    adata, ledger, said = opened("outs")
    assert_whole(adata, A + B)
    assert f"c/count/sample_{H5}' (it has no cells)" in said
    assert [(one.n, one.reason) for one in ledger.entries if not one.used] == [(900, "empty droplet")]


def test_every_file_of_a_folder_is_in_the_ledger():
    A.write("in/a.hdf5")
    B.write(f"in/deep/er/and/deeper/still/b/outs/{H5}")
    B.write("in/deep/er/and/deeper/still/b/outs/filtered_feature_bc_matrix")
    B.write("in/processed.h5ad")
    for name in ("cells.loom", "notes.txt", "._a.hdf5", "__MACOSX/._a.hdf5"):
        (path := Path("in", name)).parent.mkdir(exist_ok=True)
        path.write_bytes(b"\0\5\x16\7" + bytes(100))
    Path("in/moved").symlink_to("elsewhere")
    adata, ledger, said = opened("in")
    assert_whole(adata, A + B)
    assert "'in/moved' (a link that leads nowhere)" in said
    files = {path.absolute() for path in Path("in").rglob("*") if path.is_file() and not path.name.startswith(".")}
    assert files == {path for path in ledger.files if path.is_file()}
    assert sorted(path.name for path, entry in ledger.files.items() if entry.used) == ["a.hdf5", H5]
    assert "'in/processed.h5ad'" in said
    assert "'in/cells.loom'" in said
    assert "notes.txt" not in said


def test_other_features_are_named():
    A.write("a.h5")
    with h5py.File("a.h5", "r+") as file:
        file["matrix/features/feature_type"][39] = b"Custom"
        file["matrix/features/gene_id"] = file["matrix/features/id"][...]
    adata, _, said = opened("a.h5")
    assert adata.n_vars == 39
    assert "'GEN39' (of the type 'Custom')" in said


def test_a_list_of_features_that_is_cut_short_is_refused():
    features = A.write("a") / "features.tsv"
    whole = features.read_text()
    for n_lost in (4, len("\tCRISPR Guide Capture\n"), 200):
        features.write_text(whole[:-n_lost])
        with pytest.raises(ValueError, match="cut short"):
            opened("a")


def test_an_archive_writes_nothing_outside_the_temporary_folder(monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(Path("scratch").absolute()))
    with tarfile.open("run.tar", "w") as archive:
        archive.add(A.write("a.h5"), "../../../lane.h5")
    adata, ledger, _ = opened("run.tar")
    assert_whole(adata, A)
    assert [ledger.shown(path) for path in ledger.files] == [str(Path("run.tar/lane.h5"))]
    assert sorted(path.name for path in Path().rglob("*")) == ["a.h5", "run.tar", "scratch"]

    def fill_up(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("shutil.copyfileobj", fill_up)
    with pytest.raises(OSError, match="TMPDIR"):
        opened("run.tar")


def test_the_ledger_adds_up_in_the_csv_and_shows_in_the_report(capsys):
    A.write(f"in/a/outs/{H5}")
    without_guides = replace(B, umis=B.umis.mul(np.arange(400) >= 50, axis=0).assign(GEN9_1=0))
    without_guides.with_barcodes([f"N{k}-1" for k in range(900)]).write("in/b/outs/raw_feature_bc_matrix.h5")
    assert main(["run", "in", "--out", "out"]) == 0
    ledger, cells = pd.read_csv("out/ledger.csv", keep_default_na=False), pd.read_csv("out/cells.csv")
    of_cells = ledger[ledger["what"] == "cells"].set_index(["lane", "reason"])["n"].to_dict()
    assert of_cells == {("a", ""): 400, ("b", ""): 350, ("b", "no guide"): 50, ("b", "empty droplet"): 900}
    assert cells.groupby("lane")["used"].sum().to_dict() == {"a": 400, "b": 350}
    assert ledger.groupby("what")["n"].sum().to_dict() == {"files": 2, "cells": 1700, "guides": 13, "features": 40}
    assert ledger.query("name == 'GEN9_1'")["reason"].item() == "no cell has it"
    assert "2 lanes" in capsys.readouterr().out
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert '<td class="text">b</td><td>1,300</td><td>350</td>' in page


def test_cells_that_go_missing_stop_the_run(monkeypatch):
    stack = stacking.stack
    monkeypatch.setattr(stacking, "stack", lambda *arguments: stack(*arguments)[1:].copy())
    monkeypatch.setattr("scpconf._lanes.guide_union.add_guides", lambda *_: None)
    with pytest.raises(RuntimeError, match=r"400 barcodes of 'a.h5', 399 are in the screen"):
        opened(A.write("a.h5"), B.write("b.h5"))


def test_a_refusal_leaves_the_inputs_and_the_earlier_report():
    A.write("in/a.h5")
    assert main(["run", "in", "--out", "out"]) == 0
    B.genes.write("in/b.h5")
    A.guides.write("in/b_guides.h5")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert main(["run", "in", "--out", "out", "--overwrite"]) == 1
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before
