"""`get.effects`: an answer for each pair, lists of pairs, and pairs split by guide or replicate."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import screens
from hypothesis import given
from hypothesis import strategies as st
from planted_pairs import dealt, gasperinis_pairs, with_links
from scipy import sparse, stats

import scpconf as sc_cp
from scpconf._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIZES = ["log2_fold_change_lower", "log2_fold_change", "log2_fold_change_upper"]
LIST = pd.DataFrame(
    [("G05", "G20", "cis", 5), ("G00", "G39", "cis", 7), ("G07", "G08", "pos_cntrl", 0), ("G05", "absent", "cis", 9)],
    columns=["target", "gene", "type", "distance/kb"],
)


def with_guides():
    """Each perturbation has two large guides and a small one, in two replicates."""
    adata, rng = screens.counts(n_genes=100), np.random.default_rng(0)
    number = rng.choice(list("abc"), adata.n_obs, p=[0.5, 0.45, 0.05])
    adata.obs["guide"] = adata.obs["perturbation"] + "_" + number
    adata.obs["replicate"] = rng.choice(["r1", "r2"], adata.n_obs)
    return adata


@given(st.floats(0.05, 3))
def test_answers_follow_from_the_hits_and_the_plain_intervals(clean, margin):
    table, pairs = sc_cp.get.effects(clean, negligible=margin), sc_cp.get.intervals(clean)
    np.testing.assert_allclose(table[[*SIZES, "pvalue"]], pairs[[*SIZES, "de_pvalue"]])
    is_hit, is_within = pairs["de"] & (pairs["screen_qvalue"] <= 0.05), pairs[SIZES].abs().max(axis=1) < margin
    expected = np.select([is_hit & (pairs["effect"] < 0), is_hit, is_within], ["down", "up", "unchanged"], "open")
    assert table["answer"].tolist() == expected.tolist()


def test_shrinking_changes_no_answer_and_no_hit_reads_as_no_change():
    rng, means = np.random.default_rng(0), np.ones((3000 + 60 * 80, 400))
    for k in range(60):  # faint effects, each on a gene of its own
        means[3000 + 80 * k : 3080 + 80 * k, 100 + k] = 0.55
    adata = screens.labelled(rng.poisson(means).astype("f4"), [80] * 60, 3000)
    sc_cp.tl.affected_genes(adata)
    before, plain = sc_cp.get.effects(adata, "P003"), sc_cp.get.affected_genes(adata)
    sc_cp.tl.shrink_effects(adata)
    pd.testing.assert_frame_equal(sc_cp.get.effects(adata, "P003"), before)
    shrunk = sc_cp.get.affected_genes(adata)
    assert len(shrunk) > 15
    assert (shrunk["log2_fold_change"] / plain["log2_fold_change"] > 0.45).all()
    assert (shrunk[SIZES].abs().min(axis=1) > 0.02).all()


def test_values_that_are_no_expression_have_students_power():
    adata = screens.guided(n_perturbations=1, n_genes=1, n_control_guides=2)
    sc_cp.tl.perturbation_effects(adata, guide_key=None)
    sc_cp.tl.affected_genes(adata)
    line, is_own = sc_cp.get.effects(adata).iloc[0], (adata.obs["perturbation"] == "P00").to_numpy()
    error = adata.X[~is_own].std(ddof=1) * np.sqrt(1 / is_own.sum() + 1 / (~is_own).sum())
    df = adata.n_obs - 2
    assert stats.nct.sf(stats.t.isf(0.025, df), df, line["detectable"] / error) == pytest.approx(0.8, abs=0.02)
    assert line["effect_lower"] < line["effect"] < line["effect_upper"]


def test_a_list_gives_its_pairs_in_its_order_with_its_columns(screen, tmp_path):
    sc_cp.tl.selective_conformal(screen, pairs=LIST.assign(pvalue=1.0, strand="pos"))
    screen.write_zarr(tmp_path / "screen.zarr")
    for stored in (screen, ad.read_zarr(tmp_path / "screen.zarr"), sc_cp.get.result(screen)):
        table = sc_cp.get.effects(stored)
        assert (
            table[["perturbation", "gene", "type", "distance/kb"]].to_numpy().tolist() == LIST[:3].to_numpy().tolist()
        )
        assert table["positive_control"].tolist() == [False, False, True]
        assert table["answer"][1] == "up"
        assert (table["pvalue"] < table["pvalue_listed"]).all()
    assert sc_cp.get.effects(screen[:, ::-1], genes="G39")["distance/kb"].tolist() == [7]
    unlisted = sc_cp.get.effects(screen, "G05", "G05").iloc[0]
    assert (unlisted["listed"], unlisted["answer"], np.isnan(unlisted["pvalue"])) == (False, "open", True)
    sc_cp.tl.selective_conformal(screen, min_cells=12)
    assert len(sc_cp.get.effects(screen)["type"].dropna()) == 3
    sc_cp.tl.affected_genes(screen, pairs=None)
    assert "type" not in sc_cp.get.effects(screen, "G05")


def test_without_its_test_a_pair_has_nothing_detectable(screen):
    sc_cp.tl.affected_genes(screen, pairs=LIST)
    assert sc_cp.get.effects(screen, "G05", ["G20", "G21"])["detectable"].isna().tolist() == [False, True]
    assert sc_cp.get.effects(screen[:, :30].copy())["detectable"].isna().all()


def test_a_list_may_name_contexts(screen, tmp_path):
    screen.obs["state"] = np.where(screen.obs.groupby("perturbation").cumcount() % 2, "rest", "stim")
    lines = [("G05", "G20", "rest", 1), ("G05", "G20", "stim", 2), ("G05", "G20", "stim", 9), ("G00", "G39", "stim", 3)]
    pairs = pd.DataFrame([*lines, ("G01", "G30", None, 4)], columns=["target", "gene", "when", "number"])
    sc_cp.tl.selective_conformal(screen, pairs=pairs, context_key="state", min_cells=5)
    table = sc_cp.get.effects(screen)
    assert table["number"].tolist() == [1, 2, 3, 4, 4]
    assert table["context"].tolist() == ["rest", "stim", "stim", "rest", "stim"]
    sc_cp.write_report(screen, tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "pairs.csv")["number"].tolist() == [1, 2, 3, 4, 4]
    assert "repeat a pair" in (tmp_path / "out" / "report.html").read_text()


def test_a_promoter_gets_its_genes_knock_down(screen):
    named = screens.relabelled(screen, rename=lambda label: label if label == "control" else f"{label}_TSS")
    sc_cp.tl.affected_genes(named)
    assert sc_cp.get.perturbations(named)["knockdown"].min() > 0.6
    named.var_names = named.var_names.str.replace("G", "ENSG")
    pairs = {"target": ["G04_TSS", "G04_TSS"], "gene": ["ENSG30", "ENSG04"], "class": ["cis", "TSS"]}
    sc_cp.tl.affected_genes(named, pairs=pd.DataFrame(pairs))
    assert sc_cp.get.perturbations(named)["target"].dropna().to_dict() == {"G04_TSS": "ENSG04"}


@pytest.mark.parametrize("by", ["guide", "replicate"])
def test_a_part_has_the_ratio_of_its_own_means(by):
    adata = with_guides()
    sc_cp.tl.selective_conformal(adata, adjust=None, batch_key="replicate")
    counts, obs = adata.to_df()["G99"] / adata.X.sum(axis=1), adata.obs
    of_controls = obs["replicate"].map(counts[obs["perturbation"] == "control"].groupby(obs["replicate"]).mean())
    own = obs.assign(counts=counts, expected=of_controls.astype(float)).query("perturbation == 'G00'").groupby(by)
    table = sc_cp.get.effects(adata, "G00", "G99", by=by).set_index(by).sort_index()
    assert table["n_cells"].to_dict() == own.size().to_dict()
    np.testing.assert_allclose(table[SIZES[1]], np.log2(own["counts"].sum() / own["expected"].sum()), atol=1e-4)
    assert table["answer"].iloc[0] == "up"


@pytest.mark.parametrize("form", ["at once", "in two calls", "backed", "dask"])
def test_a_stored_result_has_the_guides_of_its_hits(form, tmp_path):
    adata = with_guides()
    sc_cp.tl.affected_genes(in_memory := adata.copy())
    expected = sc_cp.get.effects(in_memory, "G00", by="guide").query("gene in ('G00', 'G99')")  # from the cells
    if form == "backed":
        screens.with_matrix(adata, sparse.csr_matrix(adata.X)).write_h5ad(tmp_path / "screen.h5ad")
        adata = ad.read_h5ad(tmp_path / "screen.h5ad", backed="r")
    elif form == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, (300, 100))
    elif form == "in two calls":
        sc_cp.tl.perturbation_effects(adata)
    sc_cp.tl.selective_conformal(adata)
    sc_cp.get.result(adata).write_h5ad(tmp_path / "result.h5ad")
    stored = ad.read_h5ad(tmp_path / "result.h5ad")
    found = sc_cp.get.effects(stored, "G00", ["G00", "G99"], by="guide")
    np.testing.assert_allclose(*(own.sort_values(["gene", "guide"])[SIZES] for own in (found, expected)), atol=1e-4)
    for ask in ({"genes": "G50", "by": "guide"}, {"genes": "G00", "by": "replicate"}):
        with pytest.raises(ValueError, match="holds no cells"):
            sc_cp.get.effects(stored, "G00", **ask)
    assert len(sc_cp.get.effects(adata, "G00", "G50", by="replicate")) == 2


def test_each_guide_is_adjusted_for_its_own_covariates():
    rng = np.random.default_rng(0)
    guide = np.repeat(["control_a", "control_b", "P000_a", "P000_b"], 1000)
    stress = rng.normal(np.repeat([0, 0, 1, 3], 1000))
    means = np.full((len(guide), 100), 20.0)
    means[:, 50] += 2 * stress
    adata = screens.labelled(rng.poisson(means).astype("f4"), [2000], 2000)
    adata.obs["guide"], adata.obs["stress"] = guide, stress
    for covariates, expected in ((None, np.log2([22 / 20, 26 / 20])), (["stress"], [0, 0])):
        sc_cp.tl.perturbation_effects(adata, covariates=covariates)
        sc_cp.tl.affected_genes(adata)
        found = sc_cp.get.effects(adata, "P000", adata.var_names[50], by="guide").sort_values("guide")
        np.testing.assert_allclose(found["log2_fold_change"], expected, atol=0.05)


def test_what_cannot_be_split_says_why(screen):
    sc_cp.tl.affected_genes(screen)
    for ask, cause in (
        ({"by": "guide"}, "guide_key"),
        ({"by": "replicate"}, "replicate_key"),
        ({"negligible": 0}, "positive"),
    ):
        with pytest.raises(ValueError, match=cause):
            sc_cp.get.effects(screen, **ask)
    sc_cp.tl.affected_genes(adata := with_guides())
    adata.X[:, 50] += 1
    with pytest.raises(ValueError, match="have changed"):
        sc_cp.get.effects(adata, "G00", "G50", by="guide")


def test_many_listed_pairs_have_a_prior_of_their_own():
    rng, means = np.random.default_rng(0), np.ones((2000 + 40 * 100, 600))
    links = [(k, gene) for k in range(40) for gene in rng.choice(600, 30, replace=False)]
    for k, gene in links[::3]:
        means[2000 + 100 * k : 2100 + 100 * k, gene] = 0.7
    adata = screens.labelled(rng.poisson(means).astype("f4"), [100] * 40, 2000)
    pairs = pd.DataFrame([(f"P{k:03d}", adata.var_names[gene]) for k, gene in links], columns=["perturbation", "gene"])
    errors = []
    for listed in (None, pairs):
        sc_cp.tl.shrink_effects(adata, pairs=listed)
        sizes = pairs.merge(sc_cp.get.intervals(adata))["log2_fold_change"]
        errors.append(np.mean((sizes - np.resize([np.log2(0.7), 0, 0], len(links))) ** 2))
    assert errors[1] < 0.8 * errors[0]


def test_real_pairs_at_the_margin_are_seldom_unchanged(public):
    cells, rng = public("gasperini2019"), np.random.default_rng(5)
    is_expressed = np.ravel((cells.X > 0).mean(axis=0)) > 0.1
    changes = -0.5 * (is_expressed & (rng.random((60, cells.n_vars)) < 0.1))
    adata = dealt(cells, "gene_n_umis", rng, 60, 250, changes)
    sc_cp.tl.selective_conformal(adata, size_key="total_counts")
    is_unchanged = (sc_cp.get.effects(adata)["answer"] == "unchanged").to_numpy().reshape(changes.shape)
    assert is_unchanged[changes < 0].mean() <= 0.06
    assert is_unchanged[(changes == 0) & is_expressed].mean() > 0.6


def test_gasperinis_links_keep_their_size_and_guides_heed_the_list(public):
    screen, rng = public("gasperini2019"), np.random.default_rng(5)
    pairs, mean = gasperinis_pairs(screen), pd.Series(np.ravel(screen.X.mean(axis=0)), screen.var_names)
    links = pairs[(pairs["type"] == "cis") & (pairs["gene"].map(mean) > 0.3)].drop_duplicates("gene")
    links = links.groupby("target").head(2)
    sc_cp.tl.shrink_effects(adata := with_links(screen, links, -0.5, rng), guides="guide_counts", pairs=pairs)
    found = sc_cp.get.intervals(adata).merge(links.rename(columns={"target": "perturbation"}))
    assert found["log2_fold_change"].median() == pytest.approx(-0.5, abs=0.1)
    guides = sc_cp.get.guides(adata)
    assert guides.loc[guides["perturbation"].str.endswith("TSS"), "n_hits"].max() == 1
    assert sc_cp.get.perturbations(adata)["knockdown"].count() == 10


@pytest.mark.parametrize("has_list", [True, False])
def test_the_page_answers_every_pair(has_list, tmp_path, tab):
    with_guides().write_h5ad(tmp_path / "screen.h5ad")
    LIST.assign(gene=["G20", "G99", "G07", "absent"]).to_csv(tmp_path / "list.csv", index=False)
    options, out = ["--pairs", str(tmp_path / "list.csv")] * has_list, tmp_path / "out"
    assert main(["run", str(tmp_path / "screen.h5ad"), *options, "--out", str(out)]) == 0
    result = ad.read_h5ad(out / "result.h5ad")
    if has_list:
        table = pd.read_csv(out / "pairs.csv")
        assert table["answer"].tolist() == [*sc_cp.get.effects(result)["answer"], "not measured"]
        assert table["distance/kb"].tolist() == [5, 7, 0, 9]
    tab.goto((out / "report.html").as_uri())
    tab.fill("#gene", "G99")
    tab.press("#gene", "Enter")
    expected = sc_cp.get.effects(result, result.obs_names, "G99")
    counts = expected["answer"].astype(str).where(expected.get("listed", expected["n_cells"] > 0), "not listed")
    for answer, n in counts.value_counts().drop("up").items():
        assert f"{n} {answer}" in tab.inner_text("#view-others-facts")
    guide = sc_cp.get.effects(result, "G00", "G99", by="guide").iloc[0]
    said = f"{guide['guide']}, {guide['n_cells']} cells: {guide['log2_fold_change']:.1f}"
    assert said[:-1] in tab.text_content("#view-hits")
