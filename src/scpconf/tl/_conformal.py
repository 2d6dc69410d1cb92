"""The main entry point."""

from __future__ import annotations

from typing import Literal

from scpconf._calibration.deltas import DEFAULT_DELTA
from scpconf._calibration.methods import IntervalOptions, Stratum
from scpconf._inference.listed_pairs import Pairs
from scpconf._model.noise import Noise
from scpconf._result.store import DEFAULT_KEY
from scpconf._steps.public_call import calibrate, run_and_store
from scpconf._util.arguments import (
    KEEP,
    Control,
    Data,
    Delta,
    GeneSets,
    GuideSource,
    Keep,
    OneOrMore,
    Predictor,
    Seed,
    Split,
    Targets,
    Uncertainty,
    without,
)
from scpconf._util.docstrings import shared
from scpconf.core._ranks import Correction


@shared
def selective_conformal(
    adata: Data,
    pert_key: str | None = None,
    *,
    control: Control = None,
    layer: str | None = None,
    size_key: str | Keep | None = KEEP,
    guide_key: str | Keep | None = KEEP,
    guides: GuideSource | Keep = KEEP,
    covariates: OneOrMore | Keep | None = KEEP,
    batch_key: OneOrMore | Keep | None = KEEP,
    context_key: OneOrMore | Keep | None = KEEP,
    replicate_key: OneOrMore | Keep | None = KEEP,
    gene_symbols: str | Keep | None = KEEP,
    targets: Targets | Keep = KEEP,
    test: str | Keep = KEEP,
    fdr: float | Keep = KEEP,
    noise: Noise | Keep = KEEP,
    pairs: Pairs | Keep | None = KEEP,
    predictions: Predictor = None,
    alpha: float = IntervalOptions.alpha,
    method: str = IntervalOptions.method,
    score: str = IntervalOptions.score,
    delta: Delta = DEFAULT_DELTA,
    correction: Correction = IntervalOptions.correction,
    stratum: Stratum = IntervalOptions.stratum,
    split: Split = IntervalOptions.split,
    rng: Seed = IntervalOptions.rng,
    trained_on: OneOrMore | None = None,
    scale: Uncertainty = None,
    labels: GeneSets | str | None = None,
    min_alpha: float | None = None,
    fallback: Literal["pooled", "genes"] | None = None,
    kernel: str = IntervalOptions.kernel,
    bandwidth: float = IntervalOptions.bandwidth,
    recalibrate: bool = IntervalOptions.recalibrate,
    key_added: str = DEFAULT_KEY,
    copy: bool = False,
    mod: str | None = None,
    **options: object,
) -> Data | None:
    """Conformal intervals for each perturbation and gene, calibrated on the perturbations that leave that gene alone.

    An interval is meant to hold the measured effect with probability 1 − α **if the perturbation does not affect the
    gene**. For "affected or not", use `stratum="any"`. Earlier steps that are missing or stale are run first, with
    the options that they last had.

    Parameters
    ----------
    adata
        AnnData or MuData of a screen, or the AnnData of :func:`~scpconf.get.result`.
    pert_key, control, layer
        Where the labels and values are, as in :func:`~scpconf.tl.perturbation_effects`.
    size_key, guide_key, guides, covariates, batch_key, context_key, replicate_key, gene_symbols, targets
        As in :func:`~scpconf.tl.perturbation_effects`. Each stays in force until you pass another value, or `None`.
    test, fdr, noise, pairs
        As in :func:`~scpconf.tl.affected_genes`. They too stay in force.
    predictions
        What the intervals are centred on: zero by default; a table of effects, as :func:`~scpconf.pp.align_predictions`
        takes or returns it; or a model to fit on training perturbations: `"mean"`, `"ridge"` or a scikit-learn
        regressor. `"additive"` predicts each combination by the sum of its singles, shrunk by their noise. Only
        perturbations that have a prediction calibrate.
    alpha
        Miscoverage level.
    method
        `"corrected"` calibrates on the perturbations outside Ẑ and allows for δ̂; `"estimated"` does not allow for it;
        `"pooled"` uses all of them. `"oracle"` selects by `labels`. `"distance"` weights by the distances of
        :func:`~scpconf.tl.local_icp`. `"coexpression"`, `"full_graph"` and `"observational"` are the paper's baselines.
    score
        `"normalized"` divides the absolute residual by √(1/n + 1/n_control), with noise between guides; rows without
        cell counts get `"absolute"`, the paper's score. `"predictor"` divides by the predictor's own scale.
        `"adaptive"` fits a scale that also grows with the gene's real effects and with the prediction; it suits
        prediction intervals, with `stratum="any"`.
    delta
        A bound on the contamination, one per gene, or a `method` of :func:`~scpconf.tl.contamination`.
    correction
        `"sharp"` takes the lowest rank that is valid. `"paper"` calibrates at α − g(δ, n).
    stratum
        Calibrate on, and so for, the pairs that are `"unaffected"`, `"affected"`, or `"any"`.
    split
        `"loo"` gives each perturbation an interval from all the others. Three fractions (train, calibration, test), or
        a mapping from perturbation to one of those roles, give intervals to the test part only, which informs nothing
        else. A fitted predictor turns `"loo"` into (0.4, 0.5, 0.1), unless `trained_on` says what to train on.
    rng
        Seed or generator for the split.
    trained_on
        Perturbations that the model trained on. They never calibrate, and get no interval.
    scale
        The predictor's own uncertainty of each pair, shaped like `predictions`. It implies `score="predictor"`,
        unless that is `"adaptive"`.
    labels
        Reference labels for `method="oracle"` and `delta="labels"`, as in :func:`~scpconf.tl.contamination`.
    min_alpha
        Clip the level of `correction="paper"` from below, as the paper does at 0.01. This gives up the guarantee.
    fallback
        What replaces an infinite interval, flagged as such. `"genes"` borrows the standardised scores of genes of like
        expression, and serves screens of a single perturbation. `"pooled"` takes the pooled interval. By default it
        stays infinite.
    kernel
        For `method="distance"`: the kernel's name.
    bandwidth
        For `method="distance"`, in edges: a small one selects by distance, a large one pools.
    recalibrate
        Take each gene's offset and a wrong scale out of the `predictions`: the mean measured effect, plus one slope
        times how far a prediction is from the mean one. No perturbation's own effects enter its fit. The promise is
        then at most "estimate". :func:`~scpconf.tl.predict_intervals`, the shortlist and the check follow this.
    {writing}
    **options
        Further options of :func:`~scpconf.tl.perturbation_effects` and :func:`~scpconf.tl.contamination`, such as
        `min_cells`, `split_cells` or `min_effect`.

    Returns
    -------
    `None`, or the copy. Writes `.varm["scpconf_lower"]`, `["scpconf_upper"]` and `["scpconf_pvalue"]` (genes ×
    perturbations), `delta`, `n_cal`, `threshold` and `coverage_floor` in the per-gene table, and the fields of the
    earlier steps. Read them with :mod:`scpconf.get`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> target = sc_cp.get.result(adata).obs_names[0]
    >>> bool(sc_cp.get.intervals(adata, target, target)["outside"].item())
    True
    """
    keywords = without(locals(), "adata", "key_added", "copy", "mod", "options") | options
    return run_and_store(adata, key_added, copy, mod, lambda run: calibrate(run, keywords))
