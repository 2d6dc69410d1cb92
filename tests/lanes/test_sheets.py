"""Sample sheets, and Cell Ranger's aggregation CSV."""

from dataclasses import replace
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from lane_files import Lane, assert_whole, opened
from raw_screens import GENES, Raw

from scpconf._command.main import main

A, B = (Lane.of(Raw.make(seed=seed, n_cells=400)) for seed in (0, 1))
LIBRARY = Raw.make().library


@pytest.fixture
def lanes():
    for name, lane in {"a": A, "b": B}.items():
        lane.genes.write(f"data/{name}/outs/filtered_feature_bc_matrix")
        lane.guides.write(f"data/{name} guides.h5ad")
    LIBRARY.to_csv("data/library.csv", index=False)


SHEETS = {
    "plain": "lane,genes,guides,library,donor\nL1,a,a guides.h5ad,library.csv,D1\nL2,b,b guides.h5ad,library.csv,D2\n",
    "other names": (
        "donor;CRISPR matrix;Guide library;GEX path;Sample ID\n"
        "D1;a guides.h5ad;library.csv;a\\outs;L1\nD2;b guides.h5ad;library.csv;./b/outs/;L2\n"
    ),
    "a header behind #": (
        "#lane,genes,guides,library,donor\nL1,a,a guides.h5ad,library.csv,D1\nL2,b,b guides.h5ad,library.csv,D2\n"
    ),
    "an unknown name for the genes": (
        "Our screen\n\nsample,where,guides,targets,donor\n"
        "L1,a,a guides.h5ad,library.csv,D1\nL2,../data/b,b guides.h5ad,library.csv,D2\n"
    ),
}


@pytest.mark.parametrize("form", SHEETS)
def test_a_sheet_gives_lanes_guides_targets_and_columns(form, lanes):
    Path("data/sheet.csv").write_text(SHEETS[form])
    adata, ledger, _ = opened(samples="data/sheet.csv")
    assert_whole(adata, A + B)
    assert adata.obs.groupby(["lane", "donor"], observed=True).size().to_dict() == {
        ("L1", "D1"): 400,
        ("L2", "D2"): 400,
    }
    assert adata.uns["guides_names"]["target"].to_dict() == A.targets
    assert all(entry.used for entry in ledger.files.values())


def test_each_lane_can_have_its_own_library(lanes):
    LIBRARY.iloc[:, [0, 2]].replace("GEN0", "GEN20").to_excel("data/second.xlsx", index=False)
    Path("data/sheet.csv").write_text(SHEETS["plain"].replace("library.csv,D2", "second.xlsx,D2"))
    assert main(["run", "--samples", "data/sheet.csv", "--out", "out"]) == 0
    table = pd.read_csv("out/perturbations.csv", index_col="perturbation")
    assert list(table.index) == ["GEN0", "GEN1", "GEN2", "GEN20", "GEN3"]
    assert (table["knockdown"] > 0.6).tolist() == [True, True, True, False, True]


def test_its_columns_serve_options_and_count_as_replicates_under_any_name():
    lines = ["genes,origin,state"]
    for k in range(4):
        raw = Raw.make(seed=k, n_cells=500)
        raw.counts[raw.labels == "GEN0", 30] *= 3 if k < 2 else 1
        lines.append(f"{Lane.of(raw).write(f'{k}.h5')},{'xy'[k // 2]},{['rest', 'stim'][k % 2]}")
    Path("sheet.csv").write_text("\n".join(lines))
    assert main(["run", "--samples", "sheet.csv", "--out", "pooled"]) == 0
    assert pd.read_csv("pooled/hits.csv").query("gene == 'GEN30'")["rests_on"].tolist() == ["x"]
    assert main(["run", "--samples", "sheet.csv", "--context-key", "state", "--out", "apart"]) == 0
    assert set(pd.read_csv("apart/perturbations.csv")["context"]) == {"rest", "stim"}


def test_a_column_of_labels_takes_the_place_of_guides():
    Path("sheet.csv").write_text(f"genes,perturbation\n{A.genes.write('a.h5')},control\n{B.genes.write('b.h5')},GEN0\n")
    assert opened(samples="sheet.csv")[0].obs["perturbation"].tolist() == ["control"] * 400 + ["GEN0"] * 400


def test_a_sheet_without_paths_describes_the_lanes_that_are_named():
    Path("sheet.csv").write_text("lane,donor\nb,D2\na,D1\n")
    adata = opened(A.write("a.h5"), B.write("b.h5"), samples="sheet.csv")[0]
    assert adata.obs["donor"].tolist() == ["D1"] * 400 + ["D2"] * 400
    with pytest.raises(ValueError, match="2 lines, for 'b', 'a', but the screen has the 2 lanes 'a', 'c'"):
        opened("a.h5", B.write("c.h5"), samples="sheet.csv")


@pytest.mark.parametrize("how", ["found", "named", "named with its matrix", "with the lanes' own runs"])
def test_cell_rangers_aggregation_csv(how):
    (A + B.with_suffix(2)).write("aggr/outs/count/filtered_feature_bc_matrix.h5")
    lines = [f"{name},{Path(name, 'outs', 'molecule_info.h5').absolute()},D{name}\n" for name in ("2", "1")]
    (sheet := Path("aggr/outs/aggregation.csv")).write_text("sample_id,molecule_h5,donor\n" + "".join(lines))
    if how == "with the lanes' own runs":
        A.write("2/outs/filtered_feature_bc_matrix.h5")
        B.write("1/outs/filtered_feature_bc_matrix.h5")
    paths = ["aggr"] if how in ("found", "named with its matrix") else []
    adata = opened(*paths, **({} if how == "found" else {"samples": sheet}))[0]
    assert_whole(adata, A + B)
    np.testing.assert_array_equal(adata.X[:400].toarray(), A.counts)
    assert adata.obs[["lane", "donor"]].to_numpy().tolist() == [["2", "D2"]] * 400 + [["1", "D1"]] * 400


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lane,genes\nx,a.h5\ny,absent.h5\n", "no file 'absent.h5'. Paths in the sample sheet are relative to it"),
        ("lane,genes\nx,a.h5\ny,\n", "Lane 2 of 'sheet.csv' has no path"),
        ("lane,genes\nx,a.h5\nx,b.h5\n", "a name of its own"),
        ("lane,genes\nx,a.h5\ny,./a.h5\n", "named twice"),
        ("lane,genes\nx,a.h5\ny,copy.h5\n", "lists them as different lanes"),
        ("lane,genes,guides\nx,a.h5,b.h5\n", "Only 0 of the 400 cells"),
        ("lane,donor\nx,D1\n", "names no matrices"),
        ("lane,guides\nx,a.h5\n", "names the genes' matrices"),
        ("x,a.h5\ny,b.h5\n", "no header"),
        ("x,in,D1\ny,in2,D2\n", "no header"),
        ("lane,genes\nx,a.h5\n#y,b.h5\n", "a lane or a comment"),
        ("genes\nin\nin/matrix.mtx.gz\n", "Two lines of the sample sheet lead to"),
        ("genes,matrix\na.h5,b.h5\n", "both name the genes"),
    ],
)
def test_a_wrong_sheet_says_what_is_wrong(text, cause, capsys):
    for name, lane in {"a": A, "copy": A, "b": B}.items():
        lane.write(f"{name}.h5")
    A.write("in")
    B.write("in2")
    Path("sheet.csv").write_text(text)
    assert main(["run", "--samples", "sheet.csv"]) == 1
    assert cause in capsys.readouterr().err


def test_anndata_lanes_keep_their_layers_and_name_the_columns_that_some_lack():
    for name, lane in {"a": A, "b": replace(B, counts=B.counts.iloc[:, ::-1])}.items():
        adata = ad.read_h5ad(lane.genes.write(f"{name}.h5ad"))
        adata.layers["counts"], adata.obs[f"only {name}"] = adata.X * 2, 1
        adata.obs["perturbation"] = lane.umis.idxmax(axis=1).map(lane.targets)
        adata.write_h5ad(f"{name}.h5ad")
    adata, _, said = opened("a.h5ad", "b.h5ad")
    assert list(adata.var_names) == GENES
    np.testing.assert_array_equal(adata.layers["counts"].toarray(), 2 * (A + B).counts)
    assert list(adata.obs) == ["perturbation", "lane"]
    assert "'only a', 'only b'" in said


def test_a_sorted_aggregation_csv_goes_by_name_beside_the_runs_own():
    (A + B.with_suffix(2)).write("aggr/outs/count/filtered_feature_bc_matrix.h5")
    Path("aggr/outs/aggregation.csv").write_text("sample_id,molecule_h5\nZ,z/molecule_info.h5\nA,a/molecule_info.h5\n")
    Path("mine.csv").write_text("sample_id,molecule_h5,drug\nA,a/molecule_info.h5,yes\nZ,z/molecule_info.h5,no\n")
    assert opened("aggr", samples="mine.csv")[0].obs["drug"].tolist() == ["no"] * 400 + ["yes"] * 400


def test_one_condition_in_two_spellings_is_refused():
    Path("sheet.csv").write_text(f"genes,condition\n{A.write('a.h5')},Rest\n{B.write('b.h5')},rest\n")
    with pytest.raises(ValueError, match="'condition' has 'Rest', 'rest', which differ only in spelling"):
        opened(samples="sheet.csv")


def test_a_column_of_conditions_that_no_option_names_gets_a_note(capsys):
    Path("sheet.csv").write_text(f"genes,treatment\n{A.write('a.h5')},rest\n{B.write('b.h5')},stim\n")
    assert main(["run", "--samples", "sheet.csv", "--out", "out"]) == 0
    assert "pass --context-key treatment" in capsys.readouterr().err


def test_files_in_a_further_column_are_named():
    LIBRARY.to_csv("library.csv")
    Path("sheet.csv").write_text(f"genes,design\n{A.write('a.h5')},library.csv\n")
    assert "Not used: 'library.csv' (the column 'design'" in opened(samples="sheet.csv")[2]


def test_no_option_replaces_its_earlier_value_in_silence(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["run", "--targets", "a.csv", "--targets", "b.csv"])
    assert "--targets is given twice" in capsys.readouterr().err
    assert main(["run", str(A.write("a.h5")), "--control", "GEN0", "--control", "Non-Targeting", "--out", "out"]) == 0
    assert list(pd.read_csv("out/perturbations.csv")["perturbation"]) == GENES[1:4]
