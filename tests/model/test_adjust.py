"""What `adjust="auto"` takes out, the findings that say so, and the verdict that weighs them."""

import anndata as ad
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from screens import assert_same, covered, labelled, logged, moments, run, with_matrix

import scpconf as sc_cp
from scpconf._design.obs_columns import was_set_before
from scpconf._io.matrix import Matrix

MENDS = "adjust='auto' mends that"


def found(adata, level):
    table = sc_cp.get.findings(adata)
    return table[table["level"] == level].set_index("kind")


def level(adata):
    return sc_cp.tl.check_calibration(adata).attrs["level"]


def harmless(seed=0, first_depth=1.0):
    """Sixteen perturbations that do nothing. The first, of 300 cells, may be shallow."""
    rng = np.random.default_rng(seed)
    depth = rng.lognormal(0, 0.4, 2300) * np.repeat([1, first_depth, 1], [1100, 300, 900])
    rates = np.append(rng.lognormal(-0.5, 0.6, 200), rng.lognormal(2, 0.3, 100))
    return labelled(rng.poisson(rates * depth[:, None]).astype("f4"), [300] + [60] * 15, 1100)


def shallow():
    return harmless(first_depth=0.5)


def in_lanes():
    adata, rng = harmless(), np.random.default_rng(1)
    lane = np.append(np.arange(1100) % 2, np.repeat(np.arange(16) % 2, [300] + [60] * 15))
    adata.X = rng.binomial(adata.X.astype(int), np.where(lane[:, None] == np.arange(300) % 2, 0.7, 1)).astype("f4")
    adata.obs["lane"] = lane.astype(str)
    return adata


def dominant(n_genes=70):
    rng = np.random.default_rng(0)
    mean = np.tile(np.append(30 * n_genes, rng.uniform(20, 50, n_genes - 1)), (1600, 1))
    mean[400:500, 0] /= 4
    return labelled(rng.poisson(mean * rng.lognormal(0, 0.2, (1600, 1))).astype("f4"), [100] * 12, 400)


def rising():
    """Thirteen genes of the first perturbation rise fivefold. None of them is dominant."""
    adata = harmless()
    adata.X[1100:1400, -13:] = np.random.default_rng(1).poisson(5 * adata.X[1100:1400, -13:])
    return adata


def untidy():
    """Guides, shallow cells, uneven lanes and donors, a dominant gene that varies, a cell type and empty genes."""
    adata, rng = in_lanes(), np.random.default_rng(2)
    adata.X[1100:1400] = rng.binomial(adata.X[1100:1400].astype(int), 0.5)
    adata.X[:, 0] = rng.poisson(adata.X.sum(axis=1) * rng.gamma(2, 0.2, adata.n_obs))
    adata.X[:, 1:60] = 0
    adata.obs["guide"] = [f"{label}_{k % 5}" for k, label in enumerate(adata.obs["perturbation"])]
    adata.obs["donor"], adata.obs["cell_type"] = rng.choice(["a", "b", "c"], (2, adata.n_obs))
    adata.X[(adata.obs["cell_type"] == "a").to_numpy(), 250:] *= 2
    return adata


@pytest.mark.parametrize(("make", "kind"), [(shallow, "depth"), (in_lanes, "lanes"), (dominant, "composition")])
def test_a_problem_is_mended_or_else_in_doubt(make, kind, tmp_path):
    adata = make()
    assert run(adata).layers["de"][0].sum() <= 1
    assert level(adata) == "sound"
    adata.write_h5ad(tmp_path / "screen.h5ad")
    adata = ad.read_h5ad(tmp_path / "screen.h5ad")
    finding = found(adata, "adjusted").loc[kind]
    assert "P000" in finding["rows"]
    assert "adjust=None" in finding["message"]
    assert "--adjust none" in finding["command_message"]

    with pytest.warns(UserWarning, match=f"{MENDS}|the quietest tenth") as warned:
        assert run(adata, adjust=None).layers["de"][0].sum() > 20
    assert kind in found(adata, "doubt").index
    assert found(adata, "adjusted").empty
    assert {str(one.message) for one in warned} <= set(found(adata, "doubt")["message"])
    assert level(adata) != "sound"


def test_a_clean_screen_keeps_its_effects():
    adata = harmless()
    result = run(adata)
    assert set(sc_cp.get.findings(adata)["level"]) <= {"note"}
    error = np.sqrt(result.var["control_variance"].to_numpy() / result.obs[["n_cells"]].to_numpy())
    assert np.sqrt(np.mean(((result.X - run(adata, adjust=None).X) / error) ** 2)) < 0.15
    assert (result.obs["composition"] == 1).all()


def test_genes_that_take_more_reads_move_no_others():
    adata = rising()
    result, others = run(adata), slice(0, -13)
    counts = pd.DataFrame({"rising": adata.X[:, -13:].sum(axis=1), "others": adata.X[:, others].sum(axis=1)})
    left = [cells["others"].sum() / cells.sum().sum() for cells in (counts[1100:1400], counts[:1100])]
    assert result.obs["composition"].iloc[0] == pytest.approx(left[0] / left[1], rel=0.02)
    assert result.layers["de"][0, others].sum() <= 2
    assert result.layers["de"][0, -13:].all()
    assert abs(result.X[0, others].mean()) < 0.02
    changes = sc_cp.get.intervals(adata, "P000")["log2_fold_change"].to_numpy()
    assert changes[-13:].mean() == pytest.approx(np.log2(5), abs=0.05)
    adata.obs["size"] = adata.X.sum(axis=1)
    assert run(adata, size_key="size").layers["de"][0, others].sum() > 100


def test_a_dominant_gene_that_varies_puts_no_noise_into_the_others():
    adata, without = untidy(), untidy()
    without.X[:, 0] = 0
    variances = (run(one).var["control_variance"][200:] for one in (adata, without))
    np.testing.assert_allclose(*variances, rtol=0.2)
    assert "'G00' hold a large" in found(adata, "adjusted").loc["composition", "message"]


@settings(max_examples=25, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6), is_nested=st.booleans(), has_batches=st.booleans(), has_contexts=st.booleans())
def test_columns_equal_least_squares_on_the_controls(seed, is_nested, has_batches, has_contexts):
    rng = np.random.default_rng(seed)
    adata = labelled(rng.normal(size=(700, 4)), [100] * 3, 400)
    group = pd.factorize(adata.obs["perturbation"])[0]
    donor, site, time = ((rng.random(700) < rng.uniform(0.3, 0.7, 4)[group]) * 1 for _ in range(3))
    lane = 2 * donor + rng.integers(2, size=700) if is_nested else rng.integers(3, size=700)
    adata.obs = adata.obs.assign(donor=donor, lane=lane, site=site * has_batches, time=time * has_contexts)
    adata.X += rng.normal(size=(2, 4))[donor] + rng.normal(size=(4, 4))[lane] + adata.obs[["site"]].to_numpy()
    sc_cp.tl.perturbation_effects(adata, batch_key="site", context_key="time")
    result = sc_cp.get.result(adata)

    model = pd.get_dummies(adata.obs[["donor", "lane", "site"]].astype(str)).to_numpy(float)
    for row, effect in zip(result.obs.itertuples(), result.X, strict=True):
        in_context = (adata.obs["time"] == int(row.context)).to_numpy()
        own, controls = (in_context & (adata.obs["perturbation"] == name) for name in (row.perturbation, "control"))
        weights = model[own].mean(axis=0) @ np.linalg.pinv(model[controls])  # on the control cells
        np.testing.assert_allclose(effect, adata.X[own].mean(axis=0) - weights @ adata.X[controls], atol=1e-5)
        assert row.n_control == pytest.approx(1 / (weights @ weights))
        left = adata.X[controls] - model[controls] @ np.linalg.lstsq(model[controls], adata.X[controls])[0]
        df = controls.sum() - np.linalg.matrix_rank(model[controls])
        assert row.control_df == df
        variance = sc_cp.get.genes(adata).query("context == @row.context")["control_variance"]
        np.testing.assert_allclose(variance, (left**2).sum(axis=0) / df, rtol=1e-5)


def test_names_that_say_that_a_column_was_set_before():
    assert all(map(was_set_before, ["Patient ID", "CellLine", "orig.ident", "10x_lane", "rna:gem_group", "sampleid"]))
    assert not any(map(was_set_before, ["cell_type", "library_size", "sample_type", "group", "id", "batch_leiden"]))


def test_a_lane_without_controls_is_a_doubt_unless_it_is_small():
    adata = in_lanes()
    adata.obs.iloc[1100:1103, 1] = "stray"
    run(adata)
    assert found(adata, "doubt").empty
    adata.obs.iloc[1100:1400, 1] = "own"
    with pytest.warns(UserWarning, match="has no control cells in 'own'"):
        run(adata)
    assert found(adata, "doubt").loc["lanes", "rows"] == ["P000"]


def test_a_perturbation_in_a_shallow_lane_has_the_variance_of_that_lane():
    rng, is_shallow = np.random.default_rng(0), np.append(np.arange(1200) < 300, np.ones(600, dtype=bool))
    counts = rng.poisson(np.outer(np.where(is_shallow, 0.3, 1), rng.uniform(5, 20, 400))).astype("f4")
    adata = labelled(counts, [50] * 12, 1200, lane=is_shallow.astype(str))
    run(adata)
    assert 0.02 < (sc_cp.get.intervals(adata)["de_pvalue"] < 0.05).mean() < 0.07


def test_sorted_fractions_are_a_doubt_and_sub_libraries_are_not():
    adata, rng = harmless(), np.random.default_rng(1)
    response = rng.normal(size=adata.n_obs) - 2 * (adata.obs["perturbation"] == "P000").to_numpy()
    adata.X[:, -20:] = rng.poisson(adata.X[:, -20:] * np.exp(0.3 * response[:, None]))
    adata.obs["lane"] = np.digitize(response + rng.normal(0, 0.3, adata.n_obs), [-0.5, 0.5])
    adata.obs["guide"] = [f"{label}_{k % 4}" for k, label in enumerate(adata.obs["perturbation"])]
    run(adata)
    assert found(adata, "doubt").loc["sorted lanes", "rows"] == ["P000"]
    run(plain := in_lanes())
    assert found(plain, "doubt").empty


def test_a_table_of_means_gets_a_doubt_in_place_of_the_adjustments():
    for make, kind in ((rising, "composition"), (in_lanes, "lanes")):
        run(table := moments(logged(adata := make()), list(adata.obs)), noise="cells")
        assert list(found(table, "doubt").index) == [kind]
    run(table := moments(logged(harmless())))
    assert found(table, "doubt").empty


@pytest.mark.parametrize("options", [{}, {"batch_key": "lane"}], ids=str)
@pytest.mark.parametrize("convert", [sparse.csr_matrix, np.asarray])
def test_the_cells_are_read_twice_whatever_is_adjusted(convert, options, tmp_path, monkeypatch):
    with_matrix(adata := untidy(), convert(adata.X)).write_h5ad(tmp_path / "screen.h5ad")
    read, tiles = [], Matrix._tiles

    def counted(matrix, *arguments):
        for span, tile in tiles(matrix, *arguments):
            read.append(tile.shape[0] * matrix.is_file)
            yield span, tile

    monkeypatch.setattr(Matrix, "_tiles", counted)
    backed = ad.read_h5ad(tmp_path / "screen.h5ad", backed="r")
    sc_cp.tl.selective_conformal(backed, **options)
    assert level(backed) == "sound"
    assert sum(read) == 2 * adata.n_obs


@pytest.mark.parametrize("n_genes", [4, 70])
def test_a_dominant_gene_keeps_its_size(n_genes):
    assert run(dominant(n_genes)).layers["effect"][0, 0] == pytest.approx(-np.log(4), abs=0.05)


def test_shallow_cells_keep_their_bands_and_their_true_hits():
    adata = shallow()
    adata.X[1100:1400, :10] = np.random.default_rng(0).binomial(adata.X[1100:1400, :10].astype(int), 0.25)
    result = run(adata)
    assert result.layers["de"][0, :10].sum() >= 8
    assert covered(result)[0, 10:200].mean() >= 0.85  # the sparse genes, which depth shifts


def test_a_shallow_perturbation_loses_what_depth_does_to_its_effects():
    mended = run(shallow()).layers["effect"][0, :200].mean()
    with pytest.warns(UserWarning, match=f"{MENDS}|the quietest tenth"):
        assert abs(mended) < abs(run(shallow(), adjust=None).layers["effect"][0, :200].mean()) / 5


def test_the_test_on_counts_allows_for_the_noise_of_the_controls():
    rng, depth = np.random.default_rng(0), np.repeat([1, 0.7], 600)
    adata = labelled(rng.poisson(np.outer(depth, rng.uniform(1, 3, 3000))).astype("f4"), [600], 600)
    sc_cp.tl.affected_genes(adata, noise="cells")
    result = sc_cp.get.result(adata)
    assert result.obs["count_line"].tolist() == [0]
    assert result.obs["count_noise"].iloc[0] == pytest.approx(np.mean(1e4 / adata.X.sum(axis=1)), rel=0.01)
    assert 0.9 < result.layers["statistic"].std() < 1.03


def test_logs_are_mended_if_they_tell_the_counts():
    adata = shallow()
    totals = adata.X.sum(axis=1)
    logs = with_matrix(adata, np.log1p(adata.X / totals[:, None] * 1e4))
    result = run(logs)
    assert result.layers["de"][0].sum() <= 1
    assert_same(result, run(adata), layers=["effect"])
    logs.X *= np.random.default_rng(0).uniform(0.9, 1.1, logs.shape)
    logs.obs["total_counts"] = totals
    with pytest.warns(UserWarning, match="cannot be mended on these logs"):
        run(logs)


def test_depth_as_a_covariate_is_left_out_and_another_moved_one_is_named():
    adata = shallow()
    adata.obs["log_umis"] = np.log(adata.X.sum(axis=1))
    assert_same(run(adata.copy(), covariates="log_umis"), run(adata))
    adata.obs["mito"] = np.random.default_rng(0).normal(size=2300) + (adata.obs["perturbation"] == "P003")
    with pytest.warns(UserWarning, match="covariate 'mito'"):
        run(adata, covariates="mito")
    assert found(adata, "doubt").loc["covariate", "rows"] == ["P003"]


@pytest.mark.parametrize("form", ["csr", "csc", "dask", "backed"])
@pytest.mark.parametrize("make", [untidy, rising, dominant])
def test_every_form_is_mended_alike(make, form, tmp_path, monkeypatch):
    monkeypatch.setattr("scpconf._io.matrix.TILE_VALUES", 50_000)
    adata, expected = make(), make()
    convert = {"csc": sparse.csc_matrix, "dask": lambda x: da.from_array(x, (700, -1))}.get(form, sparse.csr_matrix)
    adata.X = convert(adata.X)
    if form == "backed":
        adata.write_h5ad(tmp_path / "screen.h5ad")
        adata = ad.read_h5ad(tmp_path / "screen.h5ad", backed="r")
    assert_same(run(adata), run(expected))
    np.testing.assert_allclose(*(sc_cp.get.intervals(one)["de_pvalue"] for one in (adata, expected)), 1e-2, 1e-12)


def test_bursty_genes_give_few_false_hits():
    rng = np.random.default_rng(0)
    values = rng.gamma(4, 0.25, (7500, 100)) + 5 * (rng.random((7500, 100)) < 0.02)
    adata = labelled(values, [15] * 400, 1500)
    auto, old = (run(adata, test="skew", adjust=how).layers["de"].any(axis=1).mean() for how in ("auto", None))
    assert auto <= 0.075 < old
    assert list(found(adata, "doubt").index) == ["tails"]
    np.testing.assert_allclose(run(adata, adjust="auto").var["control_skewness"], stats.skew(values[:1500]), rtol=0.01)


def test_an_off_target_control_guide_is_named_and_costs_other_genes_nothing():
    adata, rng = harmless(), np.random.default_rng(0)
    adata.obs["guide"] = [f"{label}_g{k % 3}" for k, label in enumerate(adata.obs["perturbation"])]
    adata.X[1400:2000, 280:285] = rng.binomial(adata.X[1400:2000, 280:285].astype(int), 0.72)
    clean = run(adata).layers["de"][1:11, 280:285].mean()
    adata.X[:1100:3, 100:115] = rng.binomial(adata.X[:1100:3, 100:115].astype(int), 0.2)
    assert run(adata).layers["de"][1:11, 280:285].mean() >= 0.9 * clean > 0.4
    assert ["control_g0"] in list(found(adata, "adjusted")["rows"])


def test_a_control_guide_that_sets_off_a_programme_neither_erases_it_nor_turns_the_verdict():
    adata, rng = harmless(), np.random.default_rng(0)
    adata.obs["guide"] = [f"{label}_g{k % 10}" for k, label in enumerate(adata.obs["perturbation"])]
    adata.X[1400:2000, 270:] = rng.binomial(adata.X[1400:2000, 270:].astype(int), 0.72)
    adata.X[:1100:10, 270:] = rng.binomial(adata.X[:1100:10, 270:].astype(int), 0.72)
    # The guide stays among the controls, which costs some power whatever is taken for the noise between guides.
    at_most = run(adata.copy(), noise="cells").layers["de"][1:11, 270:].mean()
    assert run(adata).layers["de"][1:11, 270:].mean() >= 0.8 * at_most > 0.5
    assert level(adata) == "sound"
    adata.obs.loc[adata.obs["perturbation"] != "control", "guide"] = adata.obs["perturbation"]
    run(adata)  # with one guide each, the like fault of a perturbation would get no caveat
    assert level(adata) == "in doubt"


def test_clones_give_small_guides_no_false_hits():
    rng, guide = np.random.default_rng(0), np.repeat(np.arange(68), [240] * 8 + [30] * 60)
    of_clones = rng.lognormal(0, 0.25, (len(guide) // 15, 150))[np.arange(len(guide)) // 15]
    counts = rng.poisson(rng.lognormal(1, 1, 150) * of_clones).astype("f4")
    adata = labelled(counts, [30] * 60, 1920, guide=guide.astype(str))
    assert run(adata).layers["de"].any(axis=1).mean() <= 0.15
    assert (
        sc_cp.get.result(sc_cp.tl.affected_genes(adata, noise="cells", copy=True)).layers["de"].any(axis=1).mean() > 0.9
    )


def test_flawless_small_pilots_are_sound():
    levels = []
    for rng in map(np.random.default_rng, range(6)):
        guide = np.repeat(np.arange(16), 40).astype(str)
        run(adata := labelled(rng.poisson(5, (640, 500)).astype("f4"), [80] * 6, 160, guide=guide))
        levels.append(level(adata))
    assert levels.count("sound") >= 5
