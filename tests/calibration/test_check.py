import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from screens import covered, guided, moments, run, snapshot

import scpconf as sc_cp
from scpconf.core._shared_controls import expected_coverage


def test_the_check_fails_on_guide_noise_unless_it_is_allowed_for():
    adata = guided(0.2)
    run(adata)
    before = snapshot(adata)
    good, bad = sc_cp.tl.check_calibration(adata), sc_cp.tl.check_calibration(adata, noise="cells")
    np.testing.assert_equal(snapshot(adata), before)
    assert (good["verdict"][0], good["n_groups"][0], good["nulls"][0]) == ("pass", 8, "control guides")
    assert good["coverage"][0] >= 0.89
    assert good["false_hits"][0] <= 0.5
    assert bad["verdict"][0] == "fail"
    assert bad["coverage"][0] < 0.8
    assert bad["false_hits"][0] > 10
    assert bad.attrs["verdict"].startswith("The check failed.")
    assert list(good["by"].unique()) == ["all", "expression", "cells"]
    assert sc_cp.pl.calibration(bad, ax=Figure().subplots()).get_title() == "Calibration: failed"
    run(adata, noise="cells")
    assert sc_cp.tl.check_calibration(adata)["verdict"][0] == "fail"  # the stored analysis is the one checked


def test_the_check_equals_relabelling_each_guide_by_hand():
    adata, inside, hits = guided(0.15, n_control_guides=4, n_genes=60), [], []
    for guide in ("g0", "g1", "g2", "g3"):
        one = adata.copy()
        one.obs.loc[one.obs["guide"] == guide, "perturbation"] = "null"
        split = {label: "test" if label == "null" else "calibration" for label in one.obs["perturbation"]}
        result = run(one, split=split)["null"]
        inside.extend(covered(result)[np.isfinite(result.layers["upper"])])
        hits.append(result.layers["de"].sum())
    line = sc_cp.tl.check_calibration(adata).iloc[0]
    assert (line["coverage"], line["false_hits"]) == pytest.approx((np.mean(inside), np.mean(hits)))


def test_random_groups_say_what_they_cannot_show():
    table = sc_cp.tl.check_calibration(guided(0.2), guide_key=None)
    assert table["nulls"][0] == "random groups of control cells"
    assert "cannot show noise between guides" in table.attrs["verdict"]


@pytest.mark.parametrize("n_guides", [3, 25])
def test_few_and_many_guides_and_rows_that_are_groups(n_guides):
    groups = moments(guided(0.2, n_control_guides=n_guides), by=("perturbation", "guide"))
    line = sc_cp.tl.check_calibration(groups).iloc[0]
    assert (line["verdict"], line["n_groups"]) == ("pass", n_guides)


def test_wells_that_are_the_only_control_of_their_plate():
    adata = guided(0.1)
    adata.obs["plate"] = np.minimum(adata.obs["guide"].str[1:].astype(int) % 8, 2)
    assert sc_cp.tl.check_calibration(adata, batch_key="plate")["n_groups"][0] == 6


def test_what_cannot_be_checked_says_why(screen, clean):
    with pytest.raises(ValueError, match="holds no cells"):
        sc_cp.tl.check_calibration(clean)
    with pytest.raises(ValueError, match="guide_key="):
        sc_cp.tl.check_calibration(moments(guided()))
    with pytest.raises(ValueError, match="Name a `control`"):
        sc_cp.tl.check_calibration(screen, control="rest")
    assert sc_cp.pl.calibration(clean, ax=Figure().subplots()).get_title() == "Calibration: not checked"


def test_false_hits_alone_fail_the_check():
    adata = guided(n_genes=300)
    for k in range(8):  # each control guide has a gene of its own, too few to cost the bands their coverage
        adata.X[(adata.obs["guide"] == f"g{k}").to_numpy(), k] += 1
    line = sc_cp.tl.check_calibration(adata, noise="cells").iloc[0]
    assert line["coverage_high"] >= 0.89
    assert (line["verdict"], line["share_with_hits"]) == ("fail", 1)


def test_narrow_bands_alone_fail_the_check():
    adata = guided(n_genes=200)
    adata.X[(adata.obs["perturbation"] == "control").to_numpy()] *= 2  # so that controls scatter more than the rest
    line = sc_cp.tl.check_calibration(adata, noise="cells", fdr=1e-6).iloc[0]
    assert (line["verdict"], line["share_with_hits"]) == ("fail", 0)


def test_few_controls_beside_large_perturbations_do_not_fail_a_flawless_screen():
    labels = np.repeat([*(f"P{k}" for k in range(40)), "control"], 180)
    values = np.random.default_rng(11).normal(size=(len(labels), 150))
    table = sc_cp.tl.check_calibration(ad.AnnData(values, pd.DataFrame({"perturbation": labels}).rename(index=str)))
    assert table["verdict"][0] == "pass"
    assert table["coverage"][0] == pytest.approx(0.85, abs=0.02)
    assert "can be expected to reach only 85%" in table.attrs["statistics"]


@pytest.mark.parametrize("share", [0.0, 0.3, 0.8])
def test_a_group_like_the_calibrating_ones_is_expected_at_the_conformal_level(share):
    assert expected_coverage(np.full(12, share), np.array([share]), 0.1) == pytest.approx([12 / 13], abs=0.005)
