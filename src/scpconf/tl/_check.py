"""Whether the hits, the null bands and a model's intervals hold on this screen."""

from __future__ import annotations

import pandas as pd

from scpconf._questions import check_predictions as of_predictions
from scpconf._questions.check import check
from scpconf._questions.unmeasured import Question
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._util import messages
from scpconf._util.arguments import Data, OneOrMore, Predictor, Seed, Uncertainty, without
from scpconf._util.checks import seed_of
from scpconf._util.docstrings import gene_or_genes, shared


@shared
def check_calibration(
    adata: Data, *, rng: Seed = 0, key: str = DEFAULT_KEY, mod: str | None = None, **options: object
) -> pd.DataFrame:
    """Hold out control guides in turn, analyse them as perturbations, and count their misses and false hits.

    A held-out guide is no control, informs no estimate of noise and calibrates nothing. Without three control guides,
    random groups of control cells, as large as the screen's perturbations, stand in. Those test the statistics of
    cells, and cannot show noise between guides, clones or wells. The analysis runs up to ten times. Nothing is written.

    Control guides are held out from what the result keeps of them. The cells are read again only for random groups.

    Parameters
    ----------
    adata
        A screen. The stored analysis is checked, without its predictor; where there is none, the default one.
    rng
        Seed or generator for the folds and the groups.
    {reading}
    **options
        Options of :func:`~scpconf.tl.selective_conformal` to check in place of the stored ones, such as `noise`.

    Returns
    -------
    A first line for all pairs, then lines `by` the genes' expression and the groups' number of cells, in thirds.
    `coverage` is that of the `finite` null bands, with a 95% interval from resampling groups. `false_hits` is the mean
    number of hits of a group, and `share_with_hits` the share of groups with any, which the FDR should bound. The
    `verdict` is `"fail"` if the whole interval of the coverage is clearly short, or if as many groups with hits
    have a chance below 1%, or several groups have three hits on average. It is `"in doubt"` from half a hit on average,
    or if :func:`~scpconf.get.findings` has a doubt; `"undecided"` without finite bands; and else `"pass"`.
    `.attrs["level"]` is `"sound"`, `"in doubt"` or `"failed"`, and `.attrs["verdict"]` says it in words. Its parts
    are also there as `summary`, `statistics` and `advice`. A report's `result.h5ad` keeps the check that was made.
    :func:`~scpconf.pl.calibration` draws the table.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> table = sc_cp.tl.check_calibration(adata)
    >>> table.attrs["verdict"]
    'The check passed, and the results are sound. Random groups of control cells, which should do nothing, ...'
    """
    if own := sorted(options.keys() & {"predictions", "scale", "trained_on", "split", "pairs"}):
        raise ValueError(
            f"The check is of null bands, and holds out the controls itself. Drop `{own[0]}`, "
            "or see `tl.check_predictions`."
        )
    table = check(Run.open(adata, key, mod), options, seed_of(rng))
    messages.log_info(table.attrs["verdict"])
    return table


@gene_or_genes
@shared
def check_predictions(
    adata: Data,
    predictions: Predictor,
    *,
    trained_on: OneOrMore | None = None,
    hidden: OneOrMore | None = None,
    genes: OneOrMore | None = None,
    scale: Uncertainty = None,
    score: str | None = None,
    alpha: float | None = None,
    rng: Seed = 0,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """Hide measured perturbations, and see how well a model's intervals hold their effects, and how wide they are.

    The intervals are those for all pairs, affected or not, and are recalibrated if the stored ones were. A model earns
    its keep if they are narrower than those around the mean effect. Nothing is written.

    Parameters
    ----------
    adata
        A screen, or the AnnData of :func:`~scpconf.get.result`.
    predictions
        As in :func:`~scpconf.tl.selective_conformal`, for measured perturbations.
    trained_on
        Those that the model trained on. They neither calibrate nor are hidden.
    hidden
        Those to hide, with all others that have their targets. By default the test perturbations of a stored split, or
        else each fifth in turn. Random fifths are covered on average whatever the model is, so name perturbations that
        are like the ones which you want to predict, such as the combinations.
    genes
        Those to judge on; by default all.
    scale, score, alpha
        As in :func:`~scpconf.tl.predict_intervals`.
    rng
        Seed or generator for the fifths.
    {gene_symbols}
    {reading}

    Returns
    -------
    A line for each hidden `perturbation` (and `context`), with the `coverage` and the mean `width` of its `finite`
    intervals. `width_zero` is the width without a predictor, and `width_mean` that around the mean effect of the other
    perturbations. `strong` marks the tenth with the largest effects. `.attrs` has the `coverage` of all, with a 95%
    interval from resampling perturbations (`coverage_low`, `coverage_high`); `coverage_strong` and `adds_to_mean`,
    as in :func:`~scpconf.tl.compare_predictors`; and a `verdict` in words.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> table = sc_cp.tl.check_predictions(sc_cp.datasets.simulate_screen(), "ridge")
    >>> print(table.attrs["verdict"])
    The model does no better than predicting the mean effect ... of the effects of 30 hidden perturbations, ...
    """
    question = Question(perturbations=hidden, **without(locals(), "adata", "hidden", "rng", "key", "mod"))
    table = of_predictions.check(Run.open(adata, key, mod, gene_symbols=gene_symbols), question, seed_of(rng))
    messages.log_info(table.attrs["verdict"])
    return table
