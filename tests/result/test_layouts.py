"""Results that a release stored must open, whole, in every later one."""

import io
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from screens import read_everything

import scpconf as sc_cp
from scpconf._result.store import LAYOUT

FOLDERS = [Path(__file__).parents[1] / "layouts" / f"v{version}" for version in range(1, LAYOUT + 1)]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["screen", "result"])
def test_stored_tables_come_back(folder, name):
    adata = ad.read_h5ad(folder / f"{name}.h5ad")
    recorded = sorted(folder.glob("*.csv" if name == "screen" else "scpconf_*.csv"))
    assert recorded
    for path in recorded:
        key, function = path.stem.split("_", 1)
        expected, table = pd.read_csv(path), getattr(sc_cp.get, function)(adata, key=key)
        pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(table.to_csv(index=False)))[list(expected)], expected)
    assert len(read_everything(adata)[0]) == 120


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["screen", "result"])
def test_stored_results_take_further_steps(folder, name):
    adata = ad.read_h5ad(folder / f"{name}.h5ad")
    stored = sc_cp.get.result(adata)
    assert len(sc_cp.tl.predict_intervals(adata, "zero", perturbations="new")) == 12
    sc_cp.tl.selective_conformal(adata, alpha=0.25, fallback="pooled")
    for layer in ("upper", "distance"):
        np.testing.assert_allclose(sc_cp.get.result(adata).layers[layer], stored.layers[layer], rtol=1e-6)


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["answers", "readouts"])
def test_results_without_cells_keep_their_answers_and_their_check(folder, name):
    stored = ad.read_h5ad(folder / f"{name}.h5ad")
    for function in ("effects", "intervals"):
        expected = pd.read_csv(folder / "tables" / f"{name}_{function}.csv")
        table = pd.read_csv(io.StringIO(getattr(sc_cp.get, function)(stored).to_csv(index=False)))
        pd.testing.assert_frame_equal(table[list(expected)], expected, rtol=1e-4)
    assert sc_cp.tl.check_calibration(stored)["nulls"][0] == "control guides"
    if name == "answers":
        assert sc_cp.get.effects(stored, by="guide")["guide"].tolist() == ["g0", "g1", "g0", "g1", "g2"]
