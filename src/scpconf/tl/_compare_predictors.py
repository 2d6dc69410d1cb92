"""Models side by side."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from scpconf._questions.compare_predictors import compare
from scpconf._questions.hiding import MEAN_EFFECT
from scpconf._questions.unmeasured import Question
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data, OneOrMore, Predictor, Seed, as_list
from scpconf._util.checks import seed_of
from scpconf._util.docstrings import gene_or_genes, shared
from scpconf._util.messages import listing


@gene_or_genes
@shared
def compare_predictors(
    adata: Data,
    predictors: Mapping[str, Predictor],
    *,
    trained_on: OneOrMore | Mapping[str, OneOrMore] | None = None,
    hidden: OneOrMore | None = None,
    genes: OneOrMore | None = None,
    score: str | None = None,
    alpha: float | None = None,
    rng: Seed = 0,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """Whether each of some models does better than predicting the mean effect, as it is and once recalibrated.

    All are judged on the same hidden perturbations and the same genes: those that every model predicts, and that none
    trained on. Nothing is written. :func:`~scpconf.pl.predictors` draws the table.

    Parameters
    ----------
    adata
        A screen, or the AnnData of :func:`~scpconf.get.result`.
    predictors
        A mapping from each model's name to its predictions, as in :func:`~scpconf.tl.selective_conformal`.
    trained_on
        The perturbations that any model trained on, or a mapping from a model's name to its own.
    hidden, genes, score, alpha, rng
        As in :func:`~scpconf.tl.check_predictions`.
    {gene_symbols}
    {reading}

    Returns
    -------
    A line for each `model`, and a last one for the `"mean effect"` of the other perturbations. `coverage` is the share
    of the hidden effects that its intervals held, and `coverage_strong` that of the tenth with the largest effects.
    `width` is over that around the mean effect, so below 1 is better. `recalibrated_coverage`,
    `recalibrated_coverage_strong` and `recalibrated_width` are the same with `recalibrate=True`, whose `slope` is 0
    for a model that it ignores.

    `adds_to_mean` says whether the recalibrated model beats the mean effect by more than chance: whether the `pvalue`
    of a test over perturbations is at most 0.05. `squared_error` is the recalibrated model's over the mean effect's.

    Examples
    --------
    >>> import pandas as pd
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> truth = pd.DataFrame(adata.varm["true_effect"].T, adata.uns["truth"]["perturbations"], adata.var_names)
    >>> models = {"good": 2 * truth + 0.1, "useless": truth[::-1].set_axis(truth.index)}
    >>> sc_cp.tl.compare_predictors(adata, models)["adds_to_mean"].tolist()
    [True, False, False]
    """
    if not isinstance(predictors, Mapping) or not predictors:
        raise TypeError("`predictors` must map each model's name to its predictions, as in {'GEARS': predictions}.")
    if MEAN_EFFECT in predictors:
        raise ValueError(f"The name {MEAN_EFFECT!r} is that of the baseline. Give the model another.")
    if isinstance(trained_on, Mapping):
        if unknown := [name for name in trained_on if name not in predictors]:
            raise KeyError(f"`trained_on` has {listing(unknown)}, and the models are {listing(predictors)}.")
        trained_on = [str(name) for names in trained_on.values() for name in as_list(names)]
    question = Question(
        predictions=None,
        trained_on=trained_on,
        perturbations=hidden,
        genes=genes,
        score=score,
        alpha=alpha,
        gene_symbols=gene_symbols,
    )
    return compare(Run.open(adata, key, mod, gene_symbols=gene_symbols), predictors, question, seed_of(rng))
