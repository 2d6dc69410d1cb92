"""`replicate_key`: the spread against a t-test across donors, and error rates on real cells with a known truth."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import screens
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats
from two_conditions import true_differences, with_donors

import scpconf as sc_cp
from scpconf._tally.cells import Cells
from scpconf.core._replicate_spread import Spreads, degrees_of_freedom, prior_of_screen

pytestmark = pytest.mark.filterwarnings("ignore")


def by_donors(n_donors=4, spread=0.5, n_cells=40, seed=0):
    """Normal cells, as many of each perturbation in each donor. Each donor has its own levels and its own effects."""
    rng = np.random.default_rng(seed)
    row, donor = np.divmod(np.repeat(np.arange(13 * n_donors), n_cells), n_donors)
    effects = rng.normal(0, spread, (13, n_donors, 30)) * (np.arange(13) > 0)[:, None, None]
    values = rng.normal(size=(len(row), 30)) + rng.normal(size=(n_donors, 30))[donor] + effects[row, donor]
    labels = np.array(["control", *(f"P{k:02d}" for k in range(12))], dtype=object)
    obs = screens.frame(len(row), "cell", perturbation=labels[row], who=np.char.add("D", donor.astype(str)))
    return ad.AnnData(values, obs=obs, var=screens.frame(30, "G"))


@pytest.mark.parametrize("options", [{}, {"adjust": None}, {"batch_key": "who"}, {"covariates": "who"}])
def test_the_spread_is_that_of_a_t_test_across_equal_donors(options):
    adata = by_donors()
    sc_cp.tl.perturbation_effects(adata, replicate_key="who", **options)
    result = sc_cp.get.result(adata)
    means = adata.to_df().groupby([adata.obs["perturbation"], adata.obs["who"]]).mean()
    effects = (means.drop("control") - means.loc["control"]).groupby("perturbation")
    of_cells = (result.layers["variance"] + result.var["control_variance"].to_numpy()) / 160
    np.testing.assert_allclose(result.layers["effect"], effects.mean(), atol=1e-5)
    np.testing.assert_allclose(result.layers["replicate_spread"] * of_cells, effects.sem() ** 2, rtol=2e-3, atol=1e-6)


@given(st.integers(0, 10_000))
def test_degrees_of_freedom_against_the_matrices(seed):
    rng = np.random.default_rng(seed)
    w = rng.dirichlet(np.ones(rng.integers(2, 9)))
    to_deviations = (w / np.sqrt(1 - w))[:, None] * (np.eye(len(w)) - w)
    of_cells = to_deviations @ np.diag(1 / w) @ to_deviations.T
    (df,), (understated,) = degrees_of_freedom(np.append(w, 0)[None])
    assert np.trace(of_cells) == pytest.approx(1)
    assert df == pytest.approx(1 / (of_cells**2).sum())
    assert understated * (to_deviations**2).sum() == pytest.approx(w @ w)


def drawn_spreads(df, grows_with_precision):
    """Null scores and their spreads. A tenth of the pairs vary between replicates."""
    rng, shape = np.random.default_rng(df), (50, 2000)
    precision = np.broadcast_to(2 ** rng.uniform(3, 11, 2000), shape)
    added = rng.uniform(0, 0.05, shape) * precision if grows_with_precision else rng.uniform(0, 50, shape)
    factor = 1 + added * (rng.random(shape) < 0.1)
    z, spread = rng.normal(size=shape) * np.sqrt(factor), factor * rng.chisquare(df, shape) / df
    return z, precision, Spreads(spread, precision, np.ones(shape, bool), *np.full((2, 50), df), np.ones(50))


def pvalues(z, spreads):
    return 2 * stats.norm.sf(np.abs(z) / np.sqrt(spreads.for_tests(z, prior_of_screen(lambda rows: spreads, 1, 2000))))


@pytest.mark.parametrize("grows_with_precision", [False, True])
@pytest.mark.parametrize("df", [1, 2, 5])
def test_null_scores_get_normal_tails_at_any_precision(df, grows_with_precision):
    z, precision, spreads = drawn_spreads(df, grows_with_precision)
    assert np.mean(np.abs(z) > stats.norm.isf(0.0005)) > 0.01
    for own in (precision < 128, precision > 128):
        assert 0.0005 < np.mean(pvalues(z, spreads)[own] < 0.001) < 0.0015


def test_a_rare_gene_does_not_pay_for_the_large_factors_of_precise_ones():
    z, precision, spreads = drawn_spreads(2, grows_with_precision=True)
    p = pvalues(np.full(z.shape, 6.0), spreads)
    assert np.median(p[precision < 16]) < 1e-6 < 1e-3 < np.median(p[precision > 1000])


@pytest.mark.parametrize(("n_donors", "least_power"), [(3, 0.5), (6, 0.85)])
def test_effects_that_vary_around_nothing_are_no_hits(public, n_donors, least_power):
    real, rng, found = public("gasperini2019"), np.random.default_rng(n_donors), {None: [], "donor": []}
    for adata, truth in (with_donors(real, rng, [1] * n_donors, spread=0.4) for _ in range(3)):
        for key, sizes in found.items():
            sc_cp.tl.selective_conformal(adata, size_key="total_umis", replicate_key=key)
            sizes += true_differences(
                sc_cp.get.affected_genes(adata).query("screen_qvalue <= 0.05"), truth["rest"]
            ).tolist()
    assert np.mean(np.equal(found[None], 0)) > 0.15
    assert np.mean(np.equal(found["donor"], 0)) <= 0.08
    assert np.count_nonzero(found["donor"]) >= least_power * 3 * 200


@pytest.mark.parametrize(("are_paired", "least_found"), [(True, 90), (False, 10)])
def test_what_a_donor_does_in_both_conditions_cancels(public, are_paired, least_found, tmp_path):
    adata, truth = with_donors(public("gasperini2019"), np.random.default_rng(0), [1] * 6, 2, are_paired, spread=0.4)
    sc_cp.tl.selective_conformal(adata, size_key="total_umis", context_key="condition", replicate_key="donor")
    true = true_differences(table := sc_cp.get.differences(adata, "stim", "rest"), truth["stim"] - truth["rest"])
    assert np.count_nonzero(true) >= least_found
    assert np.mean(true == 0) <= 0.08
    adata.write_zarr(tmp_path / "stored.zarr")
    pd.testing.assert_frame_equal(sc_cp.get.differences(ad.read_zarr(tmp_path / "stored.zarr"), "stim", "rest"), table)


def counts_of_donors():
    adata = screens.counts()
    adata.obs["who"] = [f"D{k % 3}" for k in range(adata.n_obs)]
    adata.obs["guide"] = adata.obs["perturbation"] + [f"_{k % 4}" for k in range(adata.n_obs)]
    return adata


@pytest.mark.parametrize("form", ["csr", "csc", "backed", "dask"])
def test_every_form_of_matrix_gives_the_same(form, tmp_path):
    adata, layers = counts_of_donors(), ["statistic", "replicate_spread", "replicate_inflation"]
    expected = screens.run(adata.copy(), replicate_key="who")
    if form == "dask":
        adata.X = pytest.importorskip("dask.array").from_array(adata.X, chunks=(300, -1))
    else:
        adata.X = (sparse.csc_matrix if form == "csc" else sparse.csr_matrix)(adata.X)
    if form == "backed":
        adata.write_h5ad(tmp_path / "screen.h5ad")
        adata = ad.read_h5ad(tmp_path / "screen.h5ad", backed="r")
    result = screens.run(adata, replicate_key="who")
    for name in layers:
        np.testing.assert_allclose(result.layers[name], expected.layers[name], rtol=1e-3, atol=1e-4)


def test_a_report_reads_the_cells_no_more_often(tmp_path, monkeypatch):
    adata, add_up, passes = counts_of_donors(), Cells._add_up, []

    def counting(self, *arguments):
        passes[-1] += self.matrix.shape == adata.shape
        return add_up(self, *arguments)

    monkeypatch.setattr(Cells, "_add_up", counting)
    for key in (None, "who"):
        passes.append(0)
        sc_cp.tl.selective_conformal(own := adata.copy(), replicate_key=key)
        page = sc_cp.write_report(own, tmp_path / str(key)).read_text(encoding="utf-8")
        assert ("taken as replicates" in page) == (key is not None)
    assert 0 < passes[1] <= passes[0]


def test_one_replicate_is_refused_and_nothing_is_stored():
    adata = counts_of_donors()
    adata.obs["one"] = "D1"
    before = screens.snapshot(adata)
    with pytest.raises(ValueError, match="'one' has one replicate only"):
        sc_cp.tl.selective_conformal(adata, replicate_key="one")
    with pytest.raises(ValueError, match="one replicate only in the context 'D0'"):
        sc_cp.tl.selective_conformal(adata, replicate_key="who", context_key="who")
    np.testing.assert_equal(screens.snapshot(adata), before)
    with pytest.raises(ValueError, match="needs single cells"):
        sc_cp.tl.selective_conformal(
            screens.moments(screens.logged(adata), ["perturbation", "who"]), replicate_key="who"
        )


def test_a_perturbation_in_one_replicate_is_named_and_gets_no_hits():
    adata = counts_of_donors()
    adata.obs.loc[adata.obs["perturbation"] == "G01", "who"] = "D0"
    adata.obs.loc[adata.obs_names[adata.obs["perturbation"] == "G02"][:3], "who"] = None
    hits = screens.run(adata, replicate_key="who").to_df("de").sum(axis=1)
    assert hits["G01"] == 0 < hits["G00"]
    assert sc_cp.get.findings(adata)["message"].str.contains("'G01' had cells in one replicate only").any()
    assert (sc_cp.get.cells(adata)["reason"] == "no replicate").sum() == 3


def test_a_replicate_without_controls_is_left_out():
    adata = counts_of_donors()
    adata = adata[(adata.obs["who"] != "D0") | (adata.obs["perturbation"] != "control")].copy()
    expected = screens.run(adata[adata.obs["who"] != "D0"].copy(), replicate_key="who")
    screens.assert_same(screens.run(adata, replicate_key="who"), expected)
    assert sc_cp.get.findings(adata)["message"].str.contains("'D0' has no control cells").any()


def test_a_column_of_amounts_is_refused():
    adata = counts_of_donors()
    adata.obs["amount"] = np.linspace(0, 1, adata.n_obs)
    with pytest.raises(ValueError, match="only a few cells each"):
        sc_cp.tl.selective_conformal(adata, replicate_key="amount")


def test_a_shallow_replicate_is_not_taken_for_one_that_differs():
    adata = counts_of_donors()
    is_shallow = (adata.obs["who"] == "D0").to_numpy()
    adata.X[is_shallow] = np.random.default_rng(0).binomial(adata.X[is_shallow].astype(int), 0.05)
    result = screens.run(adata, replicate_key="who")
    assert 0.8 < result.layers["replicate_spread"].mean() < 1.25
    assert result.obs["replicate_cell_df"].median() < 1.6


def test_replicates_that_agree_by_chance_on_a_programme_are_doubted_for_the_other_rows():
    rng = np.random.default_rng(0)
    spread, z = rng.chisquare(2, (20, 300)) / 2, np.full((20, 300), 6.0)
    spread[1:, :100] *= 30  # the first row is the lucky one

    def spreads_of(rows):
        shape = spread[rows].shape
        return Spreads(
            spread[rows], np.ones(shape), np.ones(shape, bool), *np.full((2, shape[0]), 2), np.ones(shape[0])
        )

    alone, with_screen = (
        2 * stats.norm.sf(6 / np.sqrt(np.median(spreads_of([0]).for_tests(z[:1], prior_of_screen(spreads_of, n, 300)))))
        for n in (1, 20)
    )
    assert alone < 1e-4 < 1e-3 < with_screen


def test_a_column_of_conditions_is_named_even_if_lanes_lie_within_it():
    adata = counts_of_donors()
    is_stim = np.arange(adata.n_obs) % 2 == 0
    adata.X[is_stim, :20] = np.random.default_rng(0).binomial(adata.X[is_stim, :20].astype(int), 0.5)
    adata.obs["treatment"], adata.obs["lane"] = np.where(is_stim, "stim", "rest"), np.arange(adata.n_obs) % 4
    sc_cp.tl.selective_conformal(adata)
    (message,) = sc_cp.get.findings(adata).query("kind == 'pooled'")["message"]
    assert "'treatment'" in message
    assert "context_key" in message
