"""The code of the manual's Guide runs as it is written."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest
from lane_files import Lane
from raw_screens import Raw

from scpconf._command.main import main

GUIDE = Path(__file__).parents[2] / "docs" / "guide"
pytestmark = [
    pytest.mark.skipif(not GUIDE.exists(), reason="the manual is not here"),
    pytest.mark.filterwarnings("ignore"),
]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", (GUIDE / f"{page}.md").read_text(encoding="utf-8"))


def test_the_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for lane in (1, 2):
        (raw := Raw.make(seed=lane)).write_h5(Path(f"lane{lane}/outs/filtered_feature_bc_matrix.h5"))
    raw.library.to_csv("library.csv", index=False)
    Path("sheet.csv").write_text(*blocks("cell_ranger", "text"))
    for seed, line in enumerate(pd.read_csv("sheet.csv").itertuples()):
        (lane := Lane.of(Raw.make(seed=seed, n_cells=300))).genes.write(line.genes)
        lane.guides.write(line.guides)
    for block in blocks("cell_ranger", "sh"):
        assert main(shlex.split(block)[1:]) == 0
    assert [
        len(pd.read_csv(f"{folder}/hits.csv").query("perturbation == gene")) for folder in ("results", "by_sheet")
    ] == [4, 4]


def test_a_screen_of_enhancers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for lane in (1, 2):
        raw = Raw.make(seed=lane)
        raw.counts[raw.labels == "GEN1", 7] //= 2
        raw.targets = [{"GEN0": "GEN0_TSS", "GEN1": "enhancer1"}.get(name, name) for name in raw.targets]
        raw.write_h5(Path(f"lane{lane}/outs/filtered_feature_bc_matrix.h5"))
    raw.library.to_csv("library.csv", index=False)
    Path("pairs.csv").write_text(*blocks("enhancers", "text"))
    assert main(shlex.split(*blocks("enhancers", "sh"))[1:]) == 0
    exec(*blocks("enhancers", "python"), names := {})
    assert names["table"]["answer"].tolist() == ["down", "unchanged", "down"]
    assert names["guides"]["answer"].tolist() == ["down", "down"]


def test_conditions_and_donors(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sheet.csv").write_text(*blocks("conditions", "text"))
    for seed, path in enumerate(pd.read_csv("sheet.csv")["genes"]):
        Raw.make(seed=seed, n_cells=400).write_h5(Path(path))
    assert main(shlex.split(*blocks("conditions", "sh"))[1:]) == 0
    exec(*blocks("conditions", "python"), names := {})
    assert set(names["result"].obs["n_replicates"]) == {3}
    assert len(names["differences"]) == len(pd.read_csv("results/differences.csv"))


@pytest.mark.parametrize(
    ("page", "outcome"),
    [
        ("your_data", "check.attrs['level'] == 'sound'"),
        ("readouts", "{'JAK2', 'STAT1'} < set(hits['perturbation'])"),
        ("doubt", "'ignored guide' in set(sc_cp.get.cells(adata)['reason'])"),
        ("planning", "'scpconf' in adata.uns"),
        ("predictions", "shortlist['selected'].any() and check['width'].mean() < check['width_zero'].mean()"),
        ("other_tools", "(logged.obs['mixscape_class_global'] == 'KO').any()"),
    ],
)
def test_the_python(page, outcome, public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code, names = "\n".join(blocks(page, "python")), {}
    for library in re.findall(r"(?m)^import (\w+)", code):
        pytest.importorskip(library)
    if "screen.h5ad" in code:
        public("papalexi2021").write_h5ad("screen.h5ad")
    exec(code, names)
    assert eval(outcome, names)
