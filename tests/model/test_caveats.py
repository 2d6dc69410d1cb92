"""Hits that rest on one guide or replicate, hits that a column explains, and random mixes of nuisances."""

import anndata as ad
import dask
import dask.array as da
import drawn_screens
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from screens import labelled, with_matrix

import scpconf as sc_cp
from scpconf._command.main import main

OFF_TARGET, IN_ONE_DONOR, REAL = slice(0, 15), slice(15, 30), slice(30, 45)


def screen():
    """P000 lowers genes through one guide of three, P001 in one donor of four, and P002 in all its cells."""
    rng = np.random.default_rng(0)
    adata = labelled(np.zeros((2700, 200), "f4"), [300] * 3 + [90] * 10, 900)
    label, guide, donor = adata.obs["perturbation"], rng.integers(3, size=2700), rng.integers(4, size=2700)
    fold = np.ones(adata.shape)
    fold[(label == "P000") & (guide == 1), OFF_TARGET] = 0.3
    fold[(label == "P001") & (donor == 2), IN_ONE_DONOR] = 0.2
    fold[label == "P002", REAL] = np.array([0.8, 0.6, 0.5])[guide[label == "P002"], None]
    adata.X = rng.poisson(fold * rng.uniform(2, 8, 200) * rng.lognormal(0, 0.2, (4, 200))[donor]).astype("f4")
    adata.obs["guide"], adata.obs["donor"] = label + " =g" + guide.astype(str), [f"D{k}" for k in donor]
    return adata


def in_cell_lines(column):
    """Perturbations are spread unevenly over three lines, which `column` names. Only P002 moves genes."""
    rng = np.random.default_rng(0)
    adata = labelled(np.zeros((3300, 200), "f4"), [200] * 12, 900)
    shares = np.vstack([np.full(3, 1 / 3), rng.dirichlet([4, 4, 4], 12)])[pd.factorize(adata.obs["perturbation"])[0]]
    line = rng.multinomial(1, shares).argmax(axis=1)
    mean = 5 * rng.lognormal(0, 0.5, (3, 200))[line]
    mean[adata.obs["perturbation"] == "P002", REAL] *= 0.4
    adata.X, adata.obs[column] = rng.poisson(mean).astype("f4"), [f"line {k}" for k in line]
    return adata


def hits_of(adata, **options):
    sc_cp.tl.selective_conformal(adata, **options)
    hits = sc_cp.get.affected_genes(adata).query("screen_qvalue <= 0.05")
    genes = adata.var_names.get_indexer(hits["gene"])
    return hits.assign(is_real=(hits["perturbation"] == "P002") & (genes >= REAL.start) & (genes < REAL.stop))


def assert_rests_on_its_part(hits):
    for name, part in (("P000", "P000 =g1"), ("P001", "D2")):
        own = hits.loc[hits["perturbation"] == name, "rests_on"]
        assert len(own) >= 12
        assert (own == part).mean() >= 0.7
    assert hits.loc[hits["is_real"], "rests_on"].isna().sum() >= 14


@pytest.mark.parametrize("options", [{}, {"batch_key": "donor"}, {"control": "rest"}, {"adjust": None}], ids=str)
def test_a_hit_names_the_guide_or_donor_that_it_rests_on(options):
    adata = screen()
    if "control" in options:
        adata.obs["perturbation"] = adata.obs["perturbation"].replace("control", "other")
    assert_rests_on_its_part(hits_of(adata, **options))
    findings = sc_cp.get.findings(adata).set_index("kind")
    assert set(findings.loc["one guide or replicate", "rows"]) == {"P000", "P001"}


def test_at_high_moi_a_hit_names_its_guide():
    rng = np.random.default_rng(0)
    guides = pd.DataFrame(rng.random((2000, 36)) < 0.12, columns=[f"T{k // 3}_sg{k % 3}" for k in range(36)])
    mean = np.full((2000, 200), 5.0)
    mean[guides["T0_sg1"], OFF_TARGET] *= 0.4
    mean[guides.filter(like="T1_").any(axis=1), REAL] *= 0.7
    adata = ad.AnnData(rng.poisson(mean).astype("f4"), obsm={"guides": guides.rename(index=str) * 1})
    hits = hits_of(adata, guides="guides", moi="high", targets={name: name.split("_")[0] for name in guides})
    assert (hits.loc[hits["perturbation"] == "T0", "rests_on"] == "T0_sg1").sum() >= 12
    assert hits.loc[hits["perturbation"] == "T1", "rests_on"].isna().sum() >= 15


@pytest.mark.parametrize("form", ["csr", "csc", "scheduler", "stored"])
def test_every_form_has_the_same_caveats(form, tmp_path):
    adata, names = screen(), ["perturbation", "gene", "rests_on"]
    convert = {"csc": sparse.csc_matrix, "scheduler": lambda x: da.from_array(x, (700, -1))}.get(
        form, sparse.csr_matrix
    )
    with dask.config.set(scheduler="synchronous"):
        sc_cp.tl.selective_conformal(other := with_matrix(adata, convert(adata.X)))
    if form == "stored":
        sc_cp.get.result(other).write_h5ad(tmp_path / "result.h5ad")
        other = ad.read_h5ad(tmp_path / "result.h5ad")
    sc_cp.tl.selective_conformal(adata)
    pd.testing.assert_frame_equal(*(sc_cp.get.affected_genes(one)[names] for one in (other, adata)))


def test_a_column_of_any_name_explains_the_hits_that_it_makes():
    with pytest.warns(UserWarning, match="column 'where from'|quietest tenth"):
        hits = hits_of(adata := in_cell_lines("where from"))
    false, real = hits[~hits["is_real"]], hits[hits["is_real"]]
    assert len(false) > 100
    assert false["explained_by"].isna().mean() <= 0.03
    assert real["explained_by"].isna().sum() == 15
    assert {"an uneven mix of cells", "pooled"} <= set(sc_cp.get.findings(adata)["kind"])


@pytest.mark.filterwarnings("ignore:Even the quietest|.*do not survive")
def test_two_columns_explain_what_neither_does_alone():
    rng = np.random.default_rng(0)
    adata = labelled(np.zeros((2400, 200), "f4"), [400] + [100] * 10, 1000)
    share, mean = np.where(adata.obs["perturbation"] == "P000", 0.95, 0.3), np.full(adata.shape, 5.0)
    for column in ("origin", "arm"):
        adata.obs[column] = np.where(is_high := rng.random(2400) < share, "high", "low")
        mean[is_high, OFF_TARGET] *= 1.5
    adata.X = rng.poisson(mean).astype("f4")
    hits = hits_of(adata).query("perturbation == 'P000'")
    assert hits["explained_by"].isin(["origin", "arm"]).sum() >= 14


@pytest.mark.filterwarnings("ignore:Even the quietest|.*do not survive")
def test_a_level_without_controls_explains_the_hits_that_rest_on_it():
    rng = np.random.default_rng(0)
    adata = labelled(np.zeros((2300, 200), "f4"), [300] + [100] * 10, 1000)
    is_stray = ((adata.obs["perturbation"] == "P000") & (rng.random(2300) < 0.3)).to_numpy()
    adata.obs["origin"], mean = np.where(is_stray, "stray", rng.choice(["a", "b"], 2300)), np.full(adata.shape, 5.0)
    mean[is_stray, OFF_TARGET] *= 0.2
    adata.X = rng.poisson(mean).astype("f4")
    assert (hits_of(adata).query("perturbation == 'P000'")["explained_by"] == "origin").sum() >= 14


def test_a_rise_through_all_guides_rests_on_none_of_them():
    adata, rng = screen(), np.random.default_rng(1)
    for guide, fold in enumerate((2, 3, 12)):
        cells = (adata.obs["guide"] == f"P003 =g{guide}").to_numpy()
        adata.X[cells, 100:105] = rng.poisson(fold * adata.X[:, 100:105].mean(axis=0), (cells.sum(), 5))
    hits = hits_of(adata).query("perturbation == 'P003' and effect > 0")
    assert hits["rests_on"].isna().sum() == len(hits) >= 5


@pytest.mark.filterwarnings("ignore:Even the quietest")
def test_a_columns_name_chooses_what_is_done():
    adjusted, left_alone = (hits_of(in_cell_lines(name)) for name in ("Cell line", "leiden_0.5"))
    assert adjusted["is_real"].sum() == 15 >= len(adjusted) - 2
    assert len(left_alone) > 100
    assert left_alone["explained_by"].isna().all()


def test_a_random_column_and_a_pathway_explain_nothing():
    adata = screen()
    adata.obs["tube"] = np.random.default_rng(1).integers(6, size=adata.n_obs)
    adata.obs["pathway"] = adata.obs["perturbation"].map({"P002": "a", "P003": "a", "control": "none"}).fillna("b")
    assert hits_of(adata)["explained_by"].isna().all()


@pytest.mark.filterwarnings("ignore:Even the quietest|.*do not survive")
def test_a_new_column_brings_its_caveats_and_keeps_the_later_steps():
    adata = in_cell_lines("origin")
    origin = adata.obs.pop("origin")
    sc_cp.tl.shrink_effects(adata)
    adata.obs["origin"] = origin
    assert hits_of(adata)["explained_by"].notna().sum() > 100
    assert "scpconf_shrunk" in adata.varm
    assert "an uneven mix of cells" in set(sc_cp.get.findings(adata)["kind"])


def test_the_command_counts_hits_with_a_caveat_apart(tmp_path, capsys):
    screen().write_h5ad(tmp_path / "screen.h5ad")
    assert main(["run", str(tmp_path / "screen.h5ad"), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    hits = pd.read_csv(tmp_path / "out" / "hits.csv").query("screen_qvalue <= 0.05")
    n_caveats = hits["rests_on"].count()
    assert n_caveats > 20
    assert f"has {len(hits) - n_caveats} hits. That leaves out {n_caveats} with a caveat" in capsys.readouterr().out
    assert "rests on D2" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_random_mixes_of_nuisances(public):
    real = public("gasperini2019")
    scores = [drawn_screens.score(*drawn_screens.draw(real, seed, small=True)[:2]) for seed in range(1000, 1012)]
    true, false, moved = (sum(getattr(one, name) for one in scores) for name in ("n_true", "n_false", "n_moved"))
    assert sum(one.is_wrong and one.is_sound for one in scores) <= 1
    assert sum(one.is_sound for one in scores) >= 8
    assert false <= 0.08 * (true + false)
    assert true >= 0.25 * moved


def test_papalexi_keeps_its_hits(public):
    hits = hits_of(adata := public("papalexi2021"))
    hits = hits[hits["perturbation"].astype(str) != hits["gene"].astype(str)]
    assert len(hits) >= 400
    assert hits[["rests_on", "explained_by"]].isna().all(axis=1).sum() >= 340
    assert sc_cp.tl.check_calibration(adata).attrs["level"] == "sound"
