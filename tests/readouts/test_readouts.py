"""Gene sets, proteins and cell states as readouts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import screens
from hypothesis import given, settings
from hypothesis import strategies as st
from planted_readouts import ANTIBODIES, correlated_sets, groups_of, panel
from scipy import sparse, stats

import scpconf as sc_cp

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RAISED = [f"G{k}" for k in range(194, 200)]  # by the first four perturbations of `wide`
SETS = {"raised": RAISED, "targets": [f"G{k:02d}" for k in range(4, 10)]}


@pytest.fixture
def wide():
    """A screen in which G00 also moves a state, a score and the antibody with most counts."""
    adata, rng = screens.counts(12, 200), np.random.default_rng(1)
    is_first = (adata.obs["perturbation"] == "G00").to_numpy()
    adata.obs["phase"] = np.where(rng.random(adata.n_obs) < np.where(is_first, 0.9, 0.3), "S", "G1")
    adata.obs["score"] = rng.normal(10 + 6 * is_first, 3)
    means = panel(rng, adata.n_obs) * np.where(is_first[:, None], [1, 0.1, 1, 1], 1)
    adata.obsm["protein"] = pd.DataFrame(rng.poisson(means), adata.obs_names, list(ANTIBODIES))
    return adata


def hits_of(result):
    hits = sc_cp.get.affected_genes(result).query("screen_qvalue <= 0.05")
    return set(zip(hits["perturbation"], hits["gene"], strict=True))


def test_columns_are_differences_in_their_units(wide):
    sc_cp.tl.perturbation_effects(wide, adjust=None)
    before, result = screens.snapshot(wide), sc_cp.tl.readouts(wide, ["phase", "score"])
    np.testing.assert_equal(screens.snapshot(wide), before)
    controls = wide.obs.loc[wide.obs["perturbation"] == "control", "score"]
    values = pd.DataFrame({"phase=S": wide.obs["phase"] == "S", "score": wide.obs["score"] / controls.std(ddof=0)})
    means = values.groupby(wide.obs["perturbation"]).mean()
    expected = (means - means.loc["control"]).loc[result.obs_names]
    np.testing.assert_allclose(result.to_df("effect")[list(values)], expected, atol=1e-4)
    assert result.var["unit"].tolist() == ["share of cells"] * 2 + ["standard deviations"]
    assert hits_of(result) == {("G00", name) for name in result.var_names}


@settings(max_examples=8)
@given(st.lists(st.floats(0.2, 3) | st.floats(-3, -0.2), min_size=6, max_size=6), st.floats(0.1, 50))
def test_a_set_is_its_weighted_genes_in_standard_deviations(weights, factor):
    adata = screens.guided(n_perturbations=3, n_genes=8)
    adata.X = adata.X * np.arange(1, 9)
    sc_cp.tl.perturbation_effects(adata, adjust=None)
    genes, is_control = adata.to_df().iloc[:, :6], adata.obs["perturbation"] == "control"
    score = genes / genes[is_control].std() @ np.array(weights)
    means = (score / score[is_control].std(ddof=0)).groupby(adata.obs["perturbation"]).mean()
    result = sc_cp.tl.readouts(adata, gene_sets={"set": pd.Series(factor * np.array(weights), genes.columns)})
    np.testing.assert_allclose(result.X[:, 0], (means - means["control"])[result.obs_names], atol=2e-3)


def test_an_own_target_moves_no_set(wide):
    result = sc_cp.tl.readouts(wide, gene_sets=SETS)
    assert hits_of(result) == {(f"G0{k}", "raised") for k in range(4)}
    nameless = screens.relabelled(wide, rename=lambda label: label.replace("G", "X"))
    assert "targets" in {name for _, name in hits_of(sc_cp.tl.readouts(nameless, gene_sets=SETS))}


def test_a_small_change_of_composition_moves_no_large_set():
    rng = np.random.default_rng(2)
    means = np.ones((2000 + 20 * 100, 600))
    means[2000:, :20] = 2  # these genes take 3% more of the reads
    adata = screens.labelled(rng.poisson(means).astype("f4"), [100] * 20, 2000)
    result = sc_cp.tl.readouts(adata, gene_sets={"raised": adata.var_names[:20], "others": adata.var_names[20:220]})
    assert result.to_df("de")["raised"].all()
    assert result.to_df("de")["others"].sum() <= 2


def test_one_protein_that_falls_moves_no_other(wide):
    result = sc_cp.tl.readouts(wide)
    assert hits_of(result) == {("G00", "PDL1")}
    line = sc_cp.get.intervals(result, "G00", "PDL1").iloc[0]
    assert line["log2_fold_change"] == pytest.approx(np.log2(0.1), abs=0.4)
    assert line["log2_fold_change"] == pytest.approx(np.log2(1 + line["effect"]), abs=1e-3)


@pytest.mark.parametrize(
    ("means", "folds", "depth", "expected"),
    [
        ([200, 100, 0.5, 0.5], [0.25, 0.25, 1, 1], 1, [-2, -2, 0, 0]),
        ([200, 100, 50, 80], [0.5, 0.5, 0.5, 1], 1, [-1, -1, -1, 0]),
        ([200, 0.5], [1, 1], 0.5, [0, 0]),
        ([200, 0.5], [0.5, 0.5], 0.5, [0, 0]),
        ([200, 100, 50, 80], [0.5] * 4, 1, [0] * 4),
    ],
)
def test_a_small_panel_tells_proteins_from_depth(means, folds, depth, expected):
    rng, is_first = np.random.default_rng(0), np.arange(2200)[:, None] // 200 == 5
    adata = screens.labelled(rng.poisson(np.where(is_first, depth, 1) * np.full(100, 3)).astype("f4"), [200] * 6, 1000)
    means = np.where(is_first, folds, 1) * means * rng.lognormal(0, 0.3, (2200, len(means)))
    adata.obsm["protein"] = rng.poisson(means * rng.lognormal(0, 0.4, (2200, 1)))
    table = sc_cp.get.intervals(sc_cp.tl.readouts(adata), "P000")
    assert table["de"].tolist() == [size != 0 for size in expected]
    np.testing.assert_allclose(table["log2_fold_change"], expected, atol=0.35)


def test_unstained_cells_have_no_value(wide):
    wide.obsm["protein"].iloc[::3] = 0
    line = sc_cp.get.intervals(sc_cp.tl.readouts(wide), "G00", "PDL1").iloc[0]
    assert line["log2_fold_change"] == pytest.approx(np.log2(0.1), abs=0.4)


def test_an_activated_target_does_not_hide_its_set():
    rng, means = np.random.default_rng(0), np.ones((1300, 300))
    means[:, 0], means[1000:1100, 1:21] = 0.03, 1.3
    means[1000:1100, 0] = rng.exponential(30, 100)
    adata = screens.labelled(rng.poisson(means).astype("f4"), [100] * 3, 1000)
    adata.obs["perturbation"] = adata.obs["perturbation"].replace("P000", "G00")
    sets = {"with": adata.var_names[:21], "without": adata.var_names[1:21]}
    assert hits_of(sc_cp.tl.readouts(adata, gene_sets=sets)) == {("G00", "with"), ("G00", "without")}


@pytest.mark.parametrize("form", ["csr", "csc", "logs", "backed", "dask"])
def test_every_form_of_matrix_gives_the_same(wide, form, tmp_path):
    wide = screens.with_a_single_count(wide)
    expected, values = sc_cp.tl.readouts(wide, gene_sets=SETS), wide.X
    if form == "logs":
        wide = screens.logged(wide)
    elif form == "dask":
        wide.X = pytest.importorskip("dask.array").from_array(values, (100, 80))
    else:
        wide.X = sparse.csc_matrix(values) if form == "csc" else sparse.csr_matrix(values)
    if form == "backed":
        wide.write_h5ad(tmp_path / "screen.h5ad")
        wide = ad.read_h5ad(tmp_path / "screen.h5ad", backed="r")
    result = sc_cp.tl.readouts(wide, gene_sets=SETS)
    np.testing.assert_allclose(result.X, expected.X, atol=0.02 if form == "logs" else 1e-4)
    assert hits_of(result) == hits_of(expected)


def test_antibodies_are_found_in_any_place(wide):
    expected, counts = sc_cp.tl.readouts(wide), wide.obsm.pop("protein")
    np.testing.assert_allclose(sc_cp.tl.readouts(wide, features=counts.iloc[::-1]).X, expected.X)
    both = ad.concat([wide, ad.AnnData(counts.astype("f4"))], axis=1, merge="first")
    both.var["feature_types"] = ["Gene Expression"] * 200 + ["Antibody Capture"] * 4
    np.testing.assert_allclose(sc_cp.tl.readouts(both).X, expected.X, atol=1e-4)


@pytest.mark.filterwarnings("ignore:From 0.4 .update:FutureWarning")
def test_antibodies_in_a_modality(wide):
    mudata = pytest.importorskip("mudata", exc_type=ImportError)
    expected, counts = sc_cp.tl.readouts(wide), wide.obsm.pop("protein")
    mdata = mudata.MuData({"rna": wide, "adt": ad.AnnData(counts.astype("f4"))})
    np.testing.assert_allclose(sc_cp.tl.readouts(mdata).X, expected.X, atol=1e-4)


def test_missing_values_do_not_count(wide):
    sc_cp.tl.perturbation_effects(wide, adjust=None)
    wide.obs["phase"] = wide.obs["phase"].where(np.arange(wide.n_obs) % 3 > 0)
    wide.obs["phase"] = wide.obs["phase"].where(wide.obs["perturbation"] != "G05")
    shares = (wide.obs["phase"].dropna() == "S").groupby(wide.obs["perturbation"]).mean()
    found = sc_cp.tl.readouts(wide, "phase").to_df("effect")["phase=S"]
    np.testing.assert_allclose(found, (shares - shares["control"]).reindex(found.index), atol=1e-4)


def test_batches_and_contexts_are_those_of_the_analysis(wide):
    rng, is_second = np.random.default_rng(0), wide.obs["perturbation"] == "G01"
    wide.obs["plate"] = np.where(is_second | (rng.random(wide.n_obs) < 0.4), "a", "b")
    wide.obs["score"] += 8 * (wide.obs["plate"] == "a")
    sc_cp.tl.perturbation_effects(wide, adjust=None)
    assert ("G01", "score") in hits_of(sc_cp.tl.readouts(wide, "score"))
    sc_cp.tl.perturbation_effects(wide, batch_key="plate")
    assert hits_of(sc_cp.tl.readouts(wide, "score")) == {("G00", "score")}
    with pytest.raises(ValueError, match="cannot be a readout"):
        sc_cp.tl.readouts(wide, "plate")
    sc_cp.tl.perturbation_effects(wide, context_key="plate")
    assert list(sc_cp.tl.readouts(wide, "score", SETS).obs_names) == list(sc_cp.get.result(wide).obs_names)


@pytest.mark.parametrize("wanted", [{"obs": "score"}, {"obs": "phase", "gene_sets": SETS, "features": "protein"}])
def test_the_result_is_saved_and_read_like_any_other(wide, wanted, tmp_path):
    result = sc_cp.tl.readouts(wide, **wanted)
    result.write_h5ad(tmp_path / "readouts.h5ad")
    again = ad.read_h5ad(tmp_path / "readouts.h5ad")
    pd.testing.assert_frame_equal(sc_cp.get.intervals(again), sc_cp.get.intervals(result))
    assert np.isfinite(again.layers["upper"]).all()
    sc_cp.tl.shrink_effects(again)
    assert sc_cp.tl.check_calibration(again).attrs["level"] == sc_cp.tl.check_calibration(result).attrs["level"]
    assert sc_cp.get.perturbations(again).loc["G00", "has_phenotype"]
    sc_cp.pl.intervals(again, "G00").figure.canvas.draw()
    assert sum(len(points.get_offsets()) for points in sc_cp.pl.volcano(again, "G00").collections) == again.n_vars
    axes = sc_cp.pl.intervals(again, gene=again.var_names[0], kind="band")
    assert again.var["unit"].iloc[0] in axes.get_xlabel() + axes.get_ylabel()


def test_forms_of_gene_sets_agree_and_small_ones_are_named(wide, tmp_path):
    expected = sc_cp.tl.readouts(wide, gene_sets=SETS)
    table = pd.DataFrame(
        [(name, gene, 2.0) for name in SETS for gene in SETS[name]], None, ["source", "target", "weight"]
    )
    table.to_csv(tmp_path / "sets.csv", index=False)
    for name, description in (("plain", "\thttp://about"), ("bare", "")):
        lines = [f"{one}{description}\t" + "\t".join(genes) + "\r\n" for one, genes in SETS.items()]
        (tmp_path / f"{name}.gmt").write_text("".join(lines), newline="")
    for source in (table, *tmp_path.iterdir()):
        np.testing.assert_allclose(sc_cp.tl.readouts(wide, gene_sets=source).X, expected.X, atol=1e-5)
    result = sc_cp.tl.readouts(wide, gene_sets=SETS | {"few": [*RAISED[:4], "absent"]})
    assert sc_cp.get.findings(result)["problem"].str.contains("'few' have fewer than 5").any()
    assert list(result.var_names) == list(SETS)


@pytest.mark.parametrize(
    ("wanted", "cause"),
    [
        ({"obs": "phaze"}, "phase"),
        ({"features": "proteins"}, "protein"),
        ({"gene_sets": {"mouse": list("abcdef")}}, "No set"),
        ({"gene_sets": ["G01"]}, "must map"),
        ({"gene_sets": "absent.gmt"}, "no file"),
        ({"gene_sets": {"set": {"G01": "high"}}}, "weight 'high'"),
        ({"gene_sets": pd.DataFrame({"a": [1], "b": [2]})}, "'source'"),
        ({"features": pd.DataFrame({"CD4": [1, 2]}, ["x", "y"])}, "Name the cells alike"),
    ],
)
def test_bad_input_names_its_cause(wide, wanted, cause):
    before = screens.snapshot(wide)
    with pytest.raises((ValueError, KeyError, TypeError, FileNotFoundError), match=cause):
        sc_cp.tl.readouts(wide, **wanted)
    np.testing.assert_equal(screens.snapshot(wide), before)


def test_real_controls_seldom_get_a_hit_though_enrichment_finds_many(public):
    papalexi, rng = public("papalexi2021"), np.random.default_rng(7)
    cells = papalexi[papalexi.obs["perturbation"] == "non-targeting"].copy()
    sets, has_hit, is_enriched = correlated_sets(cells.X.toarray(), cells.var_names), [], []
    for _ in range(24):
        adata = groups_of(cells, "total_umis", rng, depth=0.7)
        sc_cp.tl.perturbation_effects(adata, size_key="total_counts")
        has_hit.extend(sc_cp.tl.readouts(adata, ["state", "phase"], sets, "protein").layers["de"].any(axis=1))
        effects, genes = sc_cp.get.result(adata).to_df(), next(iter(sets.values()))
        is_enriched.extend(stats.ttest_ind(effects[genes], effects.drop(columns=genes), axis=1).pvalue < 0.05)
    assert np.mean(has_hit) <= 0.075 < np.mean(is_enriched) / 3


def test_papalexis_interferon_pathway(public):
    adata, pathway = public("papalexi2021"), ["JAK2", "STAT1", "IFNGR1", "IFNGR2"]
    sc_cp.tl.affected_genes(adata)
    sets = {"interferon": ["PSMB9", "STAT1", "STAT2", "UBE2L6", "JAK2", "TNFRSF14"]}
    result = sc_cp.tl.readouts(adata, gene_sets=sets)
    assert {(name, "interferon") for name in pathway} <= hits_of(result)
    assert (result.to_df().loc[pathway] < -1).all(axis=None)
    cluster = sc_cp.get.perturbations(adata)["cluster"]
    assert cluster[pathway].nunique(dropna=False) == 1
    assert cluster["JAK2"] != cluster["SMAD4"]
