"""Readouts and clusters in the command's report."""

import h5py
import numpy as np
import pandas as pd
import pytest
import screens
from planted_readouts import planted_clusters
from raw_screens import Raw
from sklearn.metrics import adjusted_rand_score

import scpconf as sc_cp
from scpconf._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_planted_groups_are_the_clusters():
    adata, group = planted_clusters(np.random.default_rng(3), [60, 41, 20, 8, 5], 70, strength=0.5)
    sc_cp.tl.affected_genes(adata)
    table = sc_cp.get.perturbations(adata)
    assert (table["cluster"].notna() == table["has_phenotype"]).all()
    assert adjusted_rand_score(group[group >= 0], table["cluster"][group >= 0].fillna(0)) > 0.95
    assert table["cluster"][group == 0].mode().item() == 1


def test_the_command_tests_the_antibodies_of_all_lanes(tmp_path):
    for lane in (1, 2):
        raw = Raw.make(seed=lane)
        raw.counts[raw.labels == "GEN1", 39] //= 4
        raw.write_h5(tmp_path / f"lane{lane}.h5")
        with h5py.File(tmp_path / f"lane{lane}.h5", "r+") as file:
            file["matrix/features/feature_type"][37:40] = b"Antibody Capture"
    assert main(["run", *map(str, tmp_path.glob("*.h5")), "--out", str(tmp_path / "out")]) == 0
    table = pd.read_csv(tmp_path / "out" / "readouts.csv")
    assert len(table) == 4 * 3
    assert table.loc[table["hit"], ["perturbation", "readout"]].to_numpy().tolist() == [["GEN1", "GEN39"]]
    assert "Antibody" not in " ".join(pd.read_csv(tmp_path / "out" / "ledger.csv").query("not used")["reason"])


def test_sets_states_and_clusters_are_on_the_page(tmp_path, tab):
    adata, odd = screens.counts(12, 200), "<b>=set"
    adata.obs["phase"] = np.where((adata.obs["perturbation"] == "G01") | (np.arange(adata.n_obs) % 4 == 0), "S", "G1")
    adata.write_h5ad(path := tmp_path / "screen.h5ad")
    (sets := tmp_path / "sets.gmt").write_text("\t".join([odd, "", *adata.var_names[-6:]]))
    options = ["--gene-sets", str(sets), "--readouts", "phase", "--out", str(out := tmp_path / "out")]
    assert main(["run", str(path), *options]) == 0
    assert set(pd.read_csv(out / "perturbations.csv").query("cluster == 1")["perturbation"]) == set(adata.var_names[:4])
    assert "↑ &lt;b&gt;=set" in (out / "figures" / "map.svg").read_text(encoding="utf-8")
    tab.goto((out / "report.html").as_uri())
    tab.click("#readouts td a:text-is('G01')")
    for text in (odd, "phase=S", "G00", "G02", "G03"):
        assert text in tab.inner_text("dialog")
    assert not tab.locator("td b, dialog b, svg b").count()
