"""Results for pairs of a perturbation and a gene."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from scpconf import _store
from scpconf._data._screen import Screen, in_memory
from scpconf._docs import shared
from scpconf._steps._evidence import pvalues
from scpconf._steps._tables import check_length, pair_names, pair_table


@shared
def result(adata: Any, *, gene_symbols: str | None = None, key: str = "scpconf", mod: str | None = None) -> ad.AnnData:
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
    A copy. `obs_names` are the labels, `.obs` is the table of perturbations and `.var` includes the per-gene table.
    The layers, as far as computed, include `effect`, `de`, `descendant`, `distance`, `predicted`, `lower`, `upper` and
    `pvalue`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen(n_genes=100, n_perturbations=40)
    >>> sc_cp.tl.selective_conformal(adata)
    >>> sc_cp.get.result(adata).to_df("upper").shape
    (40, 100)
    """
    found = _store.read(adata, key, mod, gene_symbols)
    if "lower" in found.pairs and "predicted" not in found.pairs:
        found.pairs["predicted"] = np.broadcast_to(np.float32(0), found.shape)
    found.params["perturbation_effects"] |= {"gene_symbols": name} if (name := found.genes.symbol_key) else {}
    return _store.standalone(found, in_memory(Screen.of(adata, mod, key).adata.var).copy())


@shared
def intervals(
    adata: Any,
    perturbations: str | Sequence[str] | None = None,
    genes: str | Sequence[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "scpconf",
    mod: str | None = None,
) -> pd.DataFrame:
    """The intervals as a tidy table.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.selective_conformal`.
    perturbations
        One label or several; by default all.
    genes
        One gene or several; by default all.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per `perturbation` and `gene` (and `context`) with the measured `effect`, `predicted`, `lower`, `upper`,
    the conformal `pvalue`, `de` and `descendant`. `outside` says that the effect lies beyond the interval, exactly
    when `pvalue` ≤ α. `promise` (theorem, estimate or none) is what stands behind the interval for the pairs in
    `holds_for`. Bounds are infinite where too few perturbations calibrate, and NaN where a pair has no interval.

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
    found = _store.read(adata, key, mod, gene_symbols)
    params, rows, columns = found.require("selective_conformal"), found.select(perturbations), found.genes.select(genes)
    check_length(len(rows), len(columns))
    names = (
        "effect",
        "predicted",
        "lower",
        "upper",
        "pvalue",
        "de",
        "descendant",
        "distance",
        "effective_size",
        "fallback",
    )
    values = {
        name: found[name][np.ix_(rows, columns)] if name in found.pairs else np.zeros((len(rows), len(columns)), "f4")
        for name in names
        if name in found.pairs or name == "predicted"
    }
    values["outside"] = (values["effect"] < values["lower"]) | (values["effect"] > values["upper"])
    table = pair_table(found, found.rows.iloc[rows], columns, values, {"holds_for": params["holds_for"]})
    promised = ~np.isnan(values["lower"]) & ~values.get("fallback", np.False_)
    kinds = ["none", "estimate", "theorem"]
    codes = promised.ravel() * np.int8(kinds.index(params["promise"]))
    table.insert(table.shape[1] - 1, "promise", pd.Categorical.from_codes(codes, kinds))
    return table


@shared
def affected_genes(
    adata: Any,
    perturbations: str | Sequence[str] | None = None,
    *,
    gene_symbols: str | None = None,
    key: str = "scpconf",
    mod: str | None = None,
) -> pd.DataFrame:
    """The pairs that were called affected, each perturbation's strongest first.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.affected_genes`.
    perturbations
        One label or several; by default all. One that was skipped raises an error: its effects are unknown.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per called `perturbation` and `gene` (and `context`) with its `effect`, the test's `statistic` and
    unadjusted `de_pvalue`, and `descendant` once Ẑ is estimated.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.affected_genes(adata)
    >>> bool(sc_cp.get.affected_genes(adata)["de_pvalue"].max() < 0.05)
    True
    """
    found = _store.read(adata, key, mod, gene_symbols)
    found.require("affected_genes")
    chosen = found.select(perturbations)
    line, gene = np.nonzero(found["de"][chosen])
    order = np.lexsort((-np.abs(found["statistic"][chosen[line], gene]), line))
    row, gene = chosen[line[order]], gene[order]
    columns = {name: found[name][row, gene] for name in ("effect", "statistic")} | {
        "de_pvalue": pvalues(found, row, gene)
    }
    if "descendant" in found.pairs:
        columns["descendant"] = found["descendant"][row, gene]
    return pd.DataFrame(pair_names(found, found.rows, row, gene) | columns)
