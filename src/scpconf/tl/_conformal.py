"""The main entry point."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from scpconf._docs import shared
from scpconf._steps import _conformal
from scpconf._steps._run import write

Method = Literal[
    "corrected", "estimated", "pooled", "oracle", "distance", "coexpression", "full_graph", "observational"
]


@shared
def selective_conformal(
    adata: Any,
    pert_key: str | None = None,
    *,
    control: str | int | Sequence[str] | Literal[False] | None = None,
    layer: str | None = None,
    predictions: Any = None,
    alpha: float = 0.1,
    method: Method = "corrected",
    score: Literal["normalized", "absolute", "predictor"] = "normalized",
    delta: Any = "estimate",
    correction: Literal["sharp", "paper"] = "sharp",
    stratum: Literal["unaffected", "affected", "any"] = "unaffected",
    split: Literal["loo"] | tuple[float, float, float] | Mapping[str, str] = "loo",
    rng: int | np.random.Generator | None = 0,
    trained_on: Sequence[str] | None = None,
    scale: Any = None,
    labels: Any = None,
    min_alpha: float | None = None,
    fallback: Literal["pooled"] | None = None,
    kernel: str = "gaussian",
    bandwidth: float = 1.0,
    key_added: str = "scpconf",
    copy: bool = False,
    mod: str | None = None,
    **options: Any,
) -> Any:
    """Conformal intervals for each perturbation and gene, calibrated on the perturbations that leave that gene alone.

    An interval is meant to hold the measured effect with probability 1 − α **if the perturbation does not affect the
    gene**. For "affected or not", use `stratum="any"`. Earlier steps that are missing or stale are run first, with
    the options that they last had.

    Parameters
    ----------
    adata
        AnnData or MuData of a screen, or the AnnData of :func:`~scpconf.get.result`.
    pert_key
        As in :func:`~scpconf.tl.perturbation_effects`.
    control
        As in :func:`~scpconf.tl.perturbation_effects`.
    layer
        As in :func:`~scpconf.tl.perturbation_effects`.
    predictions
        What the intervals are centred on: zero by default; a table of effects, as :func:`~scpconf.pp.align_predictions`
        takes or returns it; or a model to fit on training perturbations: `"mean"`, `"ridge"` or a scikit-learn
        regressor. Only perturbations that have a prediction calibrate.
    alpha
        Miscoverage level.
    method
        `"corrected"` calibrates on the perturbations outside Ẑ and allows for δ̂; `"estimated"` does not allow for it;
        `"pooled"` uses all of them. `"oracle"` selects by `labels`. `"distance"` weights by the distances of
        :func:`~scpconf.tl.local_icp`. `"coexpression"`, `"full_graph"` and `"observational"` are the paper's baselines.
    score
        `"normalized"` divides the absolute residual by √(1/n + 1/n_control); rows without cell counts get
        `"absolute"`, the paper's score. `"predictor"` divides by the predictor's own scale.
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
        The predictor's own uncertainty of each pair, shaped like `predictions`. It implies `score="predictor"`.
    labels
        Reference labels for `method="oracle"` and `delta="labels"`, as in :func:`~scpconf.tl.contamination`.
    min_alpha
        Clip the level of `correction="paper"` from below, as the paper does at 0.01. This gives up the guarantee.
    fallback
        `"pooled"` replaces an infinite interval by the pooled one, and flags it. By default it stays infinite.
    kernel
        For `method="distance"`: the kernel's name.
    bandwidth
        For `method="distance"`, in edges: a small one selects by distance, a large one pools.
    {writing}
    **options
        Further options of :func:`~scpconf.tl.perturbation_effects` and :func:`~scpconf.tl.contamination`, such as
        `size_key`, `batch_key`, `context_key`, `split_cells` or `min_effect`.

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
    >>> summary = sc_cp.get.summary(adata)
    >>> bool(summary.loc["unaffected", "coverage"] > 0.9)
    True
    """
    storage = ("adata", "key_added", "copy", "mod", "options")
    given = {name: value for name, value in locals().items() if name not in (*storage, "storage")} | options
    return write(adata, key_added, copy, mod, lambda run: _conformal.compute(run, **given))
