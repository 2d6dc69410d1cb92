"""A model's predictions, lined up with a screen."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import anndata as ad
import pandas as pd

from scpconf._io.genes import Genes
from scpconf._model import reuse
from scpconf._predictions.align import AlignOptions, align
from scpconf._predictions.forms import MARK
from scpconf._predictions.names import GENE_COLUMNS
from scpconf._predictions.plausibility import cell_types
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._steps import runner
from scpconf._util.arguments import Data, ModelOutput, OneOrMore, Uncertainty
from scpconf._util.docstrings import shared


@shared
def align_predictions(
    adata: Data,
    predictions: ModelOutput,
    *,
    genes: Sequence[str] | str | None = None,
    values: Literal["effect", "expression", "log2_fold_change"] | None = None,
    against: Literal["observed", "predicted"] | None = None,
    scale: Uncertainty = None,
    pert_key: str | None = None,
    control: OneOrMore | None = None,
    context_key: str | None = None,
    layer: str | None = None,
    obsm: str | None = None,
    separator: str | None = None,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> ad.AnnData:
    """Turn a model's output into predicted effects, under the screen's names for perturbations and genes.

    Nothing is written to `adata`. With a stored result no cell of the screen is read; without one, its effects are
    computed in memory with the defaults, so run :func:`~scpconf.tl.perturbation_effects` first if it needs options.

    Parameters
    ----------
    adata
        The screen, or the AnnData of :func:`~scpconf.get.result`.
    predictions
        A DataFrame or an AnnData of perturbations × genes; a long table with `perturbation`, `gene` and `predicted`;
        a mapping from perturbation to a Series or a bare vector (GEARS, scGPT), or the tuple that GEARS returns with
        uncertainty; an AnnData of predicted cells (State, cell-eval); or the path of a CSV, TSV, xlsx or h5ad file.
    genes
        The model's genes in its order, for predictions that do not name them; or a column of the predictions' `.var`.
    values
        Whether the predictions are `"effect"`, in the unit of the screen's effects; `"log2_fold_change"`; or
        `"expression"` on the screen's scale. Bare vectors need it. By default cells hold expression, and a table holds
        effects, unless its column or layer has a name such as `log2FC`.
    against
        The controls to subtract from expression: the screen's (`"observed"`) or the model's (`"predicted"`). It is
        needed for cells, and whenever the predictions include a control.
    scale
        The model's uncertainty as a spread, such as a standard deviation: in the form of `predictions`, or one number
        for each perturbation. By default a layer or a long table's column `scale`, or that of GEARS's tuple.
    pert_key
        The predictions' column of labels. By default the screen's, a usual one, or the index.
    control
        The predictions' label for the control, if it is neither the screen's nor a usual one.
    context_key
        The predictions' column of contexts. By default the screen's, or `context`. Effects without contexts hold for
        each of them.
    layer
        Layer of an AnnData of predictions to use in place of `X`.
    obsm
        Key in `.obsm` of an AnnData of predictions to use in place of `X`, as State and CPA write them.
    separator
        What joins a combination in the predictions, besides `+`. By default `_` for bare vectors, else nothing.
    {gene_symbols}
    {reading}

    Returns
    -------
    Predicted effects in `.X`: every predicted perturbation, measured or not, × the screen's genes, with NaN where
    there is none. `.obs` has `perturbation`, `measured` and maybe `context`. `.layers["scale"]` holds the uncertainty
    if there is one, which `score="predictor"` uses. Pass it as `predictions` to
    :func:`~scpconf.tl.selective_conformal` or :func:`~scpconf.tl.predict_intervals`.

    Examples
    --------
    >>> import numpy as np
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen(n_genes=100, n_perturbations=40)
    >>> a, b = adata.var_names[:2]
    >>> output = {a: np.zeros(100), f"{b}_{a}": np.zeros(100)}
    >>> aligned = sc_cp.pp.align_predictions(adata, output, genes=adata.var_names, values="effect")
    >>> aligned.shape, list(aligned.obs_names) == [a, f"{a}+{b}"]
    ((2, 100), True)
    """
    options = AlignOptions(**AlignOptions.among(locals()))
    run = Run.open(adata, key, mod, inherit=True, gene_symbols=gene_symbols)
    if run.result.has_effects:
        reuse.warn_if_relabelled(run)
    runner.take_as_stored(run, gene_symbols)
    result, screen = run.result, run.screen.adata
    others = [name for name in GENE_COLUMNS if name in screen.var.columns and name != result.genes.symbol_key]
    table = align(
        result,
        predictions,
        options,
        scale=scale,
        namings=[Genes.of(screen, name) for name in others],
        cell_types=cell_types(run.screen),
    )

    obs, names = pd.DataFrame({"perturbation": table.labels}, dtype=object), table.labels
    if table.contexts is not None:
        obs["context"] = table.contexts
        names = [f"{label} | {context}" for label, context in zip(table.labels, table.contexts, strict=True)]
    measured = result.measures(obs)
    aligned = ad.AnnData(
        table.effect,
        obs=obs.astype("category").assign(measured=measured).set_axis(pd.Index(names)),
        layers={} if table.scale is None else {"scale": table.scale},
        uns={MARK: {"effect": result.asked.effect}},
    )
    symbols = {} if result.genes.symbols is None else {result.genes.symbol_key: result.genes.symbols.array.copy()}
    aligned.var = pd.DataFrame(symbols, index=result.genes.names.copy())  # set late: repeated names would warn again
    return aligned
