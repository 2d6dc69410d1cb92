"""Results for pairs of a perturbation and a gene."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import anndata as ad
import numpy as np
import pandas as pd

from scpconf._inference import shrinkage
from scpconf._inference.calls import Calls
from scpconf._inference.fold_changes import fold_change_columns, stored_alpha
from scpconf._inference.testing import with_statistics
from scpconf._io.screen import Screen, in_memory
from scpconf._model import caveats
from scpconf._model.evidence import plain_half_widths
from scpconf._result import store
from scpconf._result.pair_tables import check_length, pair_names, pair_table
from scpconf._result.promises import PROMISES, weakest
from scpconf._result.result import Result
from scpconf._result.store import DEFAULT_KEY
from scpconf._util import messages
from scpconf._util.arguments import Data, OneOrMore
from scpconf._util.checks import check_choice
from scpconf._util.docstrings import gene_or_genes, shared
from scpconf.core._ranks import check_level
from scpconf.core._types import Array, Bools, Ints

# What a biologist reads of a line
_FIRST = (
    *("perturbation", "context", "gene", "var_name", "log2_fold_change", "log2_fold_change_lower"),
    *("log2_fold_change_upper", "de", "screen_qvalue", "rests_on", "explained_by", "qvalue", "de_pvalue"),
    "sign_error",
)
_FIRST_OF_READOUTS = ("perturbation", "context", "gene", "effect", "effect_lower", "effect_upper", "unit")


@shared
def result(
    adata: Data, *, gene_symbols: str | None = None, key: str = DEFAULT_KEY, mod: str | None = None
) -> ad.AnnData:
    """The whole result as an AnnData of perturbations × genes, without the cells.

    It can be saved on its own. Every `get` and `pl` function takes it in place of the screen, and so does each `tl`
    function that needs no cells.

    Parameters
    ----------
    adata
        An object that holds a result.
    {gene_symbols}
    {reading}

    Returns
    -------
    A copy. `.X` holds the effects, with 0 for a missing one, for scanpy to work on.
    `obs_names` are the labels, `.obs` is the table of perturbations and `.var` includes the per-gene table.
    The layers, as far as computed, include `effect`, `de`, `descendant`, `distance`, `predicted`, `lower`, `upper`,
    `pvalue`, `shrunk`, `shrunk_lower` and `shrunk_upper`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen(n_genes=100, n_perturbations=40)
    >>> sc_cp.tl.selective_conformal(adata)
    >>> sc_cp.get.result(adata).to_df("upper").shape
    (40, 100)
    """
    stored = store.read(adata, key, mod, gene_symbols)
    stored = replace(stored, facts=replace(stored.facts, gene_symbols=stored.genes.symbol_key))
    return store.standalone(with_statistics(stored), in_memory(Screen.of(adata, mod, key).adata.var).copy())


@gene_or_genes
@shared
def intervals(
    adata: Data,
    perturbations: OneOrMore | None = None,
    genes: OneOrMore | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """Each pair's fold change with its confidence interval, and its null band.

    `lower`, `upper`, `outside` and `pvalue` belong to the **null band**: the range around zero in which the `effect`
    of a harmless perturbation lies. They say nothing of how well an effect is known. For that, read
    `log2_fold_change_lower` to `log2_fold_change_upper`. `de` says whether the pair is a hit, and `de_pvalue` is the
    p-value of that test.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.selective_conformal`, :func:`~scpconf.tl.shrink_effects`
        or both.
    perturbations
        One label or several; by default all.
    genes
        One gene or several; by default all.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per `perturbation` and `gene` (and `context`) with the measured `effect`, `predicted`, `lower`, `upper`,
    the conformal `pvalue`, `de` and `descendant`, and the test's `de_pvalue`, `qvalue` and `standard_error`.
    `outside` says that the effect lies beyond the interval, exactly
    when `pvalue` ≤ α. `promise` (theorem, estimate or none) is what stands behind the interval for the pairs in
    `holds_for`. Bounds are infinite where too few perturbations calibrate, and NaN where a pair has no interval.

    `log2_fold_change` is the effect size to report: the ratio of mean normalised counts, between
    `log2_fold_change_lower` and `log2_fold_change_upper`, whose promise is "estimate". It is shrunk once
    :func:`~scpconf.tl.shrink_effects` has run. A bound is infinite where one side has no counts, and the columns are
    absent where the values are no expression.

    After :func:`~scpconf.tl.shrink_effects` there are also two confidence intervals for the true `effect`: the plain
    t-interval, `effect_lower` to `effect_upper`, and `shrunk_lower` to `shrunk_upper` around `shrunk`, with the
    probability of a `sign_error`. `shrunk_promise` is what stands behind both.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> target = sc_cp.get.result(adata).obs_names[0]
    >>> sc_cp.get.intervals(adata, target, target)[["descendant", "outside", "promise", "holds_for"]]
       descendant  outside   promise   holds_for
    0        True     True  estimate  unaffected
    """
    stored = store.read(adata, key, mod, gene_symbols)
    stored.require("shrink_effects" if "shrunk" in stored.pairs else "selective_conformal")
    rows, columns = stored.select(perturbations), stored.genes.select(genes)
    check_length(len(rows), len(columns))
    if "selective_conformal" in stored.params:
        table = _conformal_table(stored, rows, columns)
    else:
        names = [name for name in stored.pairs if name in ("effect", "de")]
        values = {name: stored[name][np.ix_(rows, columns)] for name in names}
        table = pair_table(stored, stored.rows.iloc[rows], columns, values, {})
    pairs = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
    return _in_order(table.assign(**fold_change_columns(stored, *pairs), **_confidence_intervals(stored, *pairs)))


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    first = [name for name in dict.fromkeys(_FIRST_OF_READOUTS * ("unit" in table) + _FIRST) if name in table]
    return table[first + [name for name in table if name not in first]]


def _confidence_intervals(stored: Result, rows: Ints, genes: Ints) -> dict[str, Array | pd.Categorical]:
    """The columns of a list of pairs, if the effects were shrunk. Readouts always get the plain interval."""
    if "shrunk" not in stored.pairs and stored.readout_units is None:
        return {}
    effect, half_width = stored["effect"][rows, genes], plain_half_widths(stored, rows, genes, stored_alpha(stored))
    plain = {"effect_lower": effect - half_width, "effect_upper": effect + half_width}
    if "shrunk" not in stored.pairs:
        return {**plain}
    params = stored.params["shrink_effects"]
    columns = {name: stored[name][rows, genes] for name in shrinkage.FIELDS}
    promise = pd.Categorical.from_codes(
        np.where(np.isnan(columns["shrunk"]), 0, PROMISES.index(params["promise"])), PROMISES
    )
    return {**plain, **columns, "shrunk_promise": promise}


def _conformal_table(stored: Result, rows: Ints, columns: Ints) -> pd.DataFrame:
    params = stored.params["selective_conformal"]
    names = ["effect", "predicted", "lower", "upper", "pvalue", "de", "descendant", "distance"]
    names += ["effective_size", "fallback"]
    values = {
        name: stored[name][np.ix_(rows, columns)] if name in stored.pairs else np.zeros((len(rows), len(columns)), "f4")
        for name in names
        if name in stored.pairs or name == "predicted"
    }
    values["outside"] = (values["effect"] < values["lower"]) | (values["effect"] > values["upper"])
    table = pair_table(stored, stored.rows.iloc[rows], columns, values, {"holds_for": params["holds_for"]})
    tested = Calls(stored).columns(np.repeat(rows, len(columns)), np.tile(columns, len(rows)))
    for name in ("de_pvalue", "qvalue", "standard_error", "screen_qvalue"):
        table.insert(table.shape[1] - 1, name, tested[name])
    codes = np.where(np.isnan(values["lower"]), 0, PROMISES.index(params["promise"])).astype(np.int8).ravel()
    if "fallback" in values:
        borrowed = weakest(params["promise"], "estimate") if params["fallback"] == "genes" else "none"
        codes[values["fallback"].ravel()] = PROMISES.index(borrowed)
    table.insert(table.shape[1] - 1, "promise", pd.Categorical.from_codes(codes, PROMISES))
    return table


@gene_or_genes
@shared
def affected_genes(
    adata: Data,
    perturbations: OneOrMore | None = None,
    *,
    genes: OneOrMore | None = None,
    by: Literal["test", "sign"] = "test",
    sign_error: float = 0.05,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """The pairs that were called affected, each perturbation's strongest first.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.affected_genes`.
    perturbations
        One label or several; by default all. One that was skipped raises an error: its effects are unknown.
    genes
        One gene or several; by default all.
    by
        `"test"` lists the hits. `"sign"`, after :func:`~scpconf.tl.shrink_effects`, adds the pairs whose direction the
        whole screen makes sure. The column `de` then tells the hits from those.
    sign_error
        With `by="sign"`: the largest chance of a false sign that a further pair may have, and so a bound on the
        expected share of false signs among them. A gene that does not move counts as half a false sign.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per called `perturbation` and `gene` (and `context`) with its `effect`, the test's `statistic` and
    unadjusted `de_pvalue`, its `qvalue` within the perturbation, the `standard_error` of the difference that was
    tested, and `descendant` once Ẑ is estimated. `log2_fold_change`, its interval and the columns of
    :func:`~scpconf.tl.shrink_effects` are as in :func:`~scpconf.get.intervals`.

    `rests_on` names the one guide or replicate that a hit needs, and `explained_by` a column of `.obs` that it does not
    survive adjusting for. Both are missing for a hit without a caveat.

    Where most perturbations do nothing, far more than the FDR of this whole table is false. The lines with a
    `screen_qvalue` of at most the FDR keep it over the whole screen. Both q-values are NaN once genes were taken out.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.affected_genes(adata)
    >>> bool(sc_cp.get.affected_genes(adata)["de_pvalue"].max() < 0.05)
    True
    """
    check_choice("by", by, ("test", "sign"))
    check_level("sign_error", sign_error)
    stored = store.read(adata, key, mod, gene_symbols)
    stored.require("affected_genes")
    rows = stored.select(perturbations)
    return hits_table(stored, rows, _sure_of_sign(stored, rows, sign_error) if by == "sign" else None, genes)[0]


def _sure_of_sign(stored: Result, rows: Ints, most: float) -> Bools:
    stored.require("shrink_effects")
    if stored.options(shrinkage.ShrinkOptions).on_average:
        raise ValueError(
            "by='sign' needs calibrated errors of the signs, and these intervals hold on average. "
            "Run `sc_cp.tl.shrink_effects(adata)` again, with coverage='each'."
        )
    listed = Calls(stored).listed
    return np.asarray((stored["sign_error"][rows] < most) & (True if listed is None else listed[rows]))


def hits_table(
    stored: Result, chosen: Ints, further: Bools | None = None, genes: OneOrMore | None = None
) -> tuple[pd.DataFrame, tuple[Ints, Ints]]:
    """The table of some rows' hits and any `further` pairs, with each line's row and gene."""
    line, gene = np.nonzero(stored["de"][chosen] if further is None else stored["de"][chosen] | further)
    if genes is not None:
        line, gene = np.array([line, gene])[:, np.isin(gene, stored.genes.select(genes))]
    tested = Calls(stored).columns(chosen[line], gene, all_called=further is None)
    if np.isnan(tested["screen_qvalue"]).any():
        messages.log_warning(
            "genes or perturbations were taken out, so `screen_qvalue` is unknown: call the hits again"
        )
    order = np.lexsort((-np.abs(tested["statistic"]), line))
    row, gene = chosen[line[order]], gene[order]
    columns = {"effect": stored["effect"][row, gene]} | {name: values[order] for name, values in tested.items()}
    if further is not None:
        columns["de"] = stored["de"][row, gene]
    if "descendant" in stored.pairs:
        columns["descendant"] = stored["descendant"][row, gene]
    columns |= {"log2_fold_change": np.full(len(row), np.nan)} | fold_change_columns(stored, row, gene)
    columns |= _confidence_intervals(stored, row, gene) | caveats.of_pairs(stored, row, gene)
    return _in_order(pd.DataFrame(pair_names(stored, stored.rows, row, gene) | columns)), (row, gene)
