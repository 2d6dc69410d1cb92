"""Recalibrated predictions, models beside the mean effect, and predictions that are fold changes or measurements."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import screens
from hypothesis import given, settings
from hypothesis import strategies as st

import scpconf as sc_cp

pytestmark = pytest.mark.filterwarnings("ignore:.*No target matches")


def effects_and_model(n=60, n_new=20, seed=0):
    """A table of effects with a shared response, and a good model that also predicts `n_new` unmeasured rows."""
    rng = np.random.default_rng(seed)
    own = rng.normal(size=(n + n_new, 30))
    effects = pd.DataFrame(
        own + rng.normal(size=30) + rng.normal(0, 0.5, own.shape), columns=screens.frame(30, "G").index
    )
    effects.index = [f"P{k:02d}" for k in range(n + n_new)]
    adata = ad.AnnData(effects[:n].copy())
    adata.obs["perturbation"] = adata.obs_names
    sc_cp.tl.perturbation_effects(adata, control=False)
    return adata, effects, effects * 0 + own


def by_least_squares(effects, model, fitted_on, asked):
    x, y = (own.loc[fitted_on] - own.loc[fitted_on].mean() for own in (model, effects.where(model.notna())))
    slope = max(np.nansum(x * y) / np.nansum(x * x), 0)
    return effects.where(model.notna()).loc[fitted_on].mean() + slope * (model.loc[asked] - model.loc[fitted_on].mean())


@settings(max_examples=6)
@given(st.floats(-2, 5), st.integers(0, 100))
def test_no_row_is_scored_by_a_fit_that_saw_it(scale, seed):
    adata, effects, model = effects_and_model(20, 3, seed)
    model = (0.01 + scale) * model + np.arange(30)
    model.iloc[3, 4] = np.nan
    sc_cp.tl.selective_conformal(adata, predictions=model[:20], recalibrate=True, trained_on=["P00"], stratum="any")
    found, calibrating = sc_cp.get.result(adata).to_df("predicted"), effects.index[1:20]
    for row in calibrating:
        np.testing.assert_allclose(
            found.loc[row], by_least_squares(effects, model, calibrating.drop(row), row), atol=2e-3
        )
    new = sc_cp.tl.predict_intervals(sc_cp.get.result(adata), model.drop(calibrating[1:]), perturbations=["P21", "P01"])
    expected = [by_least_squares(effects, model, calibrating, "P21"), found.loc["P01"]]
    np.testing.assert_allclose(new["predicted"], np.concatenate(expected), atol=2e-3)
    assert set(new["promise_any"]) == {"estimate"}


def test_guides_of_one_target_are_left_out_together():
    adata, effects, model = effects_and_model(20, 0)
    targets = {name: f"G{k // 2:02d}" for k, name in enumerate(effects.index)}
    sc_cp.tl.selective_conformal(adata, predictions=model, recalibrate=True, targets=targets, stratum="any")
    expected = by_least_squares(effects, model, effects.index[2:], "P00")
    np.testing.assert_allclose(sc_cp.get.result(adata).to_df("predicted").loc["P00"], expected, atol=1e-3)


@pytest.mark.parametrize("score", ["absolute", "adaptive"])
def test_unmeasured_rows_are_covered_and_the_shortlist_stays(score):
    adata, effects, model = effects_and_model(100, 100)
    model, widths, lists = 3 * model + 5, [], []
    for recalibrate in (False, True):
        sc_cp.tl.selective_conformal(adata, predictions=model, recalibrate=recalibrate, score=score)
        table = sc_cp.tl.predict_intervals(adata, model)
        truth = effects[100:].to_numpy().ravel()
        assert np.mean((table["lower_any"] <= truth) & (truth <= table["upper_any"])) == pytest.approx(0.9, abs=0.025)
        widths.append((table["upper_any"] - table["lower_any"]).mean())
        lists.append(sc_cp.tl.select_perturbations(adata, model, "G03", below=effects["G03"].median(), fdr=0.2))
        assert len(sc_cp.tl.predict_intervals(adata, model, simultaneous=True)) == len(table)
    assert widths[1] == pytest.approx(2 * 1.645 * 0.5, rel=0.07)
    assert (
        lists[0].set_index("perturbation")["pvalue"].to_dict() == lists[1].set_index("perturbation")["pvalue"].to_dict()
    )
    assert len(sc_cp.tl.predict_intervals(adata, "zero", perturbations="new")) == 30


def test_models_beside_the_mean():
    adata, effects, model = effects_and_model(n_new=0)
    good = model + (effects - model).mean()
    models = {
        "good": good,
        "$off$": 3 * good + 2,
        "shuffled": good[::-1].set_axis(good.index),
        "few": good.iloc[5:, 1:],
    }
    before, table = screens.snapshot(adata), sc_cp.tl.compare_predictors(adata, models, trained_on={"good": ["P10"]})
    np.testing.assert_equal(screens.snapshot(adata), before)
    assert table["model"].tolist() == [*models, "mean effect"]
    assert table["adds_to_mean"].tolist() == [True, True, False, True, False]
    assert (table["n_perturbations"][0], table["n_genes"][0]) == (54, 29)
    assert table["width"][1] > 1 > 0.5 > table["width"][0] == table["width"][3]
    np.testing.assert_allclose(table["recalibrated_width"][1:3], [table["width"][0], 1], rtol=0.05)
    axes = sc_cp.pl.predictors(table)
    axes.figure.canvas.draw()
    assert {label.get_text() for label in axes.get_yticklabels()} == set(models)


def test_the_verdict_opens_with_the_models_worth():
    adata, effects, model = effects_and_model(n_new=0)
    effects.iloc[:6] *= 3
    adata.X = effects.to_numpy()
    sc_cp.tl.perturbation_effects(adata, control=False)
    verdicts = [
        sc_cp.tl.check_predictions(adata, own).attrs["verdict"]
        for own in (model[::-1].set_axis(model.index), model + 9)
    ]
    assert verdicts[0].startswith("The model does no better")
    assert verdicts[1].startswith("The model knows something")
    assert "Recalibrating would help" in verdicts[1]
    sc_cp.tl.selective_conformal(adata, predictions=model + 9, recalibrate=True)
    check = sc_cp.tl.check_predictions(adata, model + 9)
    assert check.attrs["verdict"].startswith("The model does better")
    assert "For the strongest that is low" in check.attrs["verdict"]
    assert set(check["perturbation"][check["strong"]]) == set(effects.index[:6])
    assert check.attrs["coverage_strong"] == pytest.approx(check["coverage"][check["strong"]].mean())


def test_named_perturbations_are_judged_by_themselves():
    adata, effects, model = effects_and_model(n_new=0)
    hidden = effects.index[:15]
    model.loc[hidden] = model.loc[hidden].to_numpy()[::-1] * 3
    split = dict.fromkeys(effects.index, "calibration") | {"P59": "test"}
    sc_cp.tl.selective_conformal(adata, predictions=model, split=split)
    check = sc_cp.tl.check_predictions(adata, model, hidden=hidden)
    assert check["perturbation"].tolist() == hidden.tolist()
    assert not check.attrs["adds_to_mean"]
    assert "Recalibrating would help" not in check.attrs["verdict"]


@pytest.mark.filterwarnings("ignore:.*Too few perturbations")
def test_each_context_is_checked_by_itself():
    parts = [effects_and_model(n_new=0, seed=seed) for seed in (0, 1)]
    adata = ad.concat({"a": parts[0][0], "b": parts[1][0]}, label="context", index_unique="-")
    sc_cp.tl.perturbation_effects(adata, control=False, context_key="context")
    model, copy = parts[0][2].assign(context="a"), (parts[1][1] + 1).assign(context="b")
    check = sc_cp.tl.check_predictions(adata, model)
    assert set(check["context"]) == {"a"}
    assert check.attrs["adds_to_mean"]
    for leaky in (pd.concat([model, copy]), pd.concat([model[5:], parts[0][1][:5].assign(context="a")])):
        with pytest.raises(ValueError, match="equal the measured"):
            sc_cp.tl.compare_predictors(adata, {"leaky": leaky})


def test_what_cannot_be_recalibrated_is_refused(screen):
    with pytest.raises(ValueError, match="Pass those in `predictions=`"):
        sc_cp.tl.selective_conformal(screen, recalibrate=True)
    sc_cp.tl.selective_conformal(screen, predictions="mean", recalibrate=True)
    assert sc_cp.tl.check_calibration(screen).attrs["level"] == "sound"
    measured = sc_cp.get.result(screen).to_df()
    with pytest.raises(ValueError, match="'copy' equal the measured"):
        sc_cp.tl.compare_predictors(screen, {"copy": measured + 1})


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("options", [{}, {"batch_key": "plate"}, {"covariates": "plate", "adjust": None}])
def test_measured_cells_are_refused_whatever_was_adjusted(options):
    rng, row = np.random.default_rng(0), np.repeat(np.arange(41), [800] + [60] * 40)
    plate = (rng.random(len(row)) * rng.uniform(1, 4, 41)[row]).astype(int)
    means = rng.lognormal(0, 1, 200) * rng.lognormal(0, 0.5, (4, 200))[plate] * rng.uniform(0.6, 1, 41)[row, None]
    plate[:800], means[:800] = plate[-800:], means[-800:]
    adata = screens.labelled(rng.poisson(means).astype("f4"), [60] * 40, 800, plate=plate.astype(str))
    sc_cp.tl.perturbation_effects(adata, **options)
    output = screens.logged(adata)
    output.X = output.X / np.log(2)
    output.obsm["X_hvg"] = screens.logged(screens.with_matrix(adata, rng.poisson(means))).X
    with pytest.raises(ValueError, match="measured ones"):
        sc_cp.pp.align_predictions(adata, output, against="predicted")
    honest = sc_cp.pp.align_predictions(adata, output, against="predicted", obsm="X_hvg")
    sc_cp.tl.selective_conformal(adata, predictions=honest, recalibrate=True)


@pytest.fixture(scope="module")
def with_fold_changes():
    rng, genes = np.random.default_rng(0), screens.frame(200, "G").index
    base = np.r_[rng.lognormal(-1, 1, 180), np.full(20, 450.0)]
    truth = rng.normal(0, 0.6, (30, 200)) * (rng.random((30, 200)) < 0.2) * (np.arange(200) < 180)
    means = np.repeat(base * 2 ** np.vstack([np.zeros(200), truth]), [2000] + [300] * 30, axis=0)
    sc_cp.tl.perturbation_effects(adata := screens.labelled(rng.poisson(means).astype("f4"), [300] * 30, 2000))
    return adata, pd.DataFrame(
        truth, pd.Index([f"P{k:03d}" for k in range(30)], name="perturbation"), genes.rename("gene")
    )


@pytest.mark.parametrize(
    ("name", "of_log2"),
    [
        ("log2FC", 1),
        ("avg_logFC", 1),
        ("log2FoldChange", 1),
        ("predicted_lfc", 1),
        ("ln_fc", np.log(2)),
        ("FC (log10)", np.log10(2)),
        ("fold_change", None),
    ],
)
def test_a_columns_name_gives_its_unit(with_fold_changes, name, of_log2):
    adata, truth = with_fold_changes
    table = (2**truth if of_log2 is None else of_log2 * truth).stack().rename(name).reset_index().assign(pvalue=0.5)
    predicted, measured = sc_cp.pp.align_predictions(adata, table).X, sc_cp.get.result(adata).X
    assert (predicted * measured).sum() / (predicted**2).sum() == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(
        predicted, sc_cp.pp.align_predictions(adata, truth, values="log2_fold_change").X, atol=1e-5
    )


def test_unnamed_fold_changes_are_asked_about_and_differences_are_not(with_fold_changes):
    adata, truth = with_fold_changes
    with pytest.warns(UserWarning, match="values='log2_fold_change'"):
        sc_cp.pp.align_predictions(adata, truth)
    differences = sc_cp.pp.align_predictions(adata, truth, values="log2_fold_change").to_df()
    for own, options in ((differences, {}), (4 * differences, {}), (truth, {"values": "effect"})):
        np.testing.assert_allclose(sc_cp.pp.align_predictions(adata, own, **options).X, own, atol=1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "adds"), [("frangieh2021", False), ("op3_b_cells", True)])
def test_published_models(public, name, adds):
    adata = public(f"{name}_predictions")[:, ::4].copy()
    labels = adata.obs["perturbation"].astype(str)
    sc_cp.tl.perturbation_effects(adata, control=False)
    models = {model: pd.DataFrame(adata.layers[model], labels, adata.var_names) for model in ("STATE", "scGen")}
    table = sc_cp.tl.compare_predictors(adata, models)[:2]
    assert table["adds_to_mean"].tolist() == [adds] * 2
    assert (table["recalibrated_width"] < (0.97 if adds else 1.03)).all()
    assert (table["width"] > 1.05).all()
    assert (table["recalibrated_coverage"] > 0.88).all()
