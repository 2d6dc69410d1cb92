"""Guides that the user leaves out."""

import numpy as np
import pandas as pd
import pytest
import screens
from doubtful_screens import with_fault
from raw_screens import Raw

import scpconf as sc_cp


def test_leaving_guides_out_is_like_dropping_their_cells():
    adata, names = with_fault(None), ["non-targeting_g50", "GENE1_g0"]
    without = adata[~adata.obs["guide"].isin(names)].copy()
    sc_cp.tl.selective_conformal(adata, exclude_guides=names)
    sc_cp.tl.selective_conformal(without)
    screens.assert_same(sc_cp.get.result(adata), sc_cp.get.result(without), layers=("effect", "de"))
    with pytest.raises(ValueError, match=r"no guide of this screen.*GENE1_g0"):
        sc_cp.tl.selective_conformal(adata, exclude_guides="GENE1_g")


def test_a_guide_of_a_matrix_is_left_out_with_its_cells():
    raw, n_cells = Raw.make(name="{target}_{k}"), []
    for names in (None, raw.guides[0]):
        sc_cp.tl.perturbation_effects(adata := raw.anndata(), exclude_guides=names)
        n_cells.append(sc_cp.get.result(adata).obs["n_cells"].to_numpy())
    alone = (raw.carries[:, 0] & (raw.carries.sum(axis=1) == 1)).sum()
    np.testing.assert_allclose(n_cells[0] - n_cells[1], [alone, 0, 0, 0], atol=0.1 * alone)


@pytest.mark.parametrize("moi", ["low", "high"])
def test_the_ledger_names_a_guide_that_was_left_out(moi, tmp_path):
    raw = Raw.make(name="{target}_{k}")
    sc_cp.tl.perturbation_effects(adata := raw.anndata(), exclude_guides=raw.guides[0], moi=moi)
    sc_cp.write_report(adata, tmp_path / "report")
    guides = pd.read_csv(tmp_path / "report" / "ledger.csv").query("what == 'guides'")
    assert guides.query("reason == 'left out, as asked'")["name"].tolist() == [raw.guides[0]]
    assert guides["n"].sum() == len(raw.guides)
