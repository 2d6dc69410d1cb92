"""Results for each perturbation, each guide and each cell."""

from __future__ import annotations

import pandas as pd

from scpconf._inference.activity import describe_rows
from scpconf._inference.clusters import Clusters
from scpconf._io.screen import Screen
from scpconf._questions.by_guide import describe_guides
from scpconf._questions.cells import describe_cells
from scpconf._result import store
from scpconf._result.empty_genes import narrowed
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data
from scpconf._util.docstrings import shared
from scpconf.core._ranks import check_level


@shared
def perturbations(
    adata: Data,
    *,
    fdr: float = 0.05,
    alpha: float = 0.1,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """Whether each knock-down worked, and whether the perturbation did anything at all.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.affected_genes` or a later step.
    fdr
        The share of the perturbations called `active` that may have done nothing; likewise for `has_phenotype`.
    alpha
        Miscoverage level of the confidence intervals.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per `perturbation` (and `context`), indexed like :func:`~scpconf.get.result`, with its `n_cells`.

    `target_effect` is its effect on its own `target`, between `target_lower` and `target_upper`: a t-interval, whose
    promise is "estimate". `target_log2_fold_change` is its fold change there, as in :func:`~scpconf.get.intervals`.
    `knockdown`, `knockdown_lower` and `knockdown_upper` give that as the share of the mean expression that was lost.
    All are NaN where the target is not measured. Of several targets, they are of the one that fell least.

    `n_hits` counts its hits, and `n_other_hits` those that are not its targets. `pvalue` is that of Simes's test of no
    effect on any gene, given as 1 above 0.25; `qvalue` adjusts it over perturbations, and decides `active`. Like the
    hits, it allows for as much noise between guides as the control guides show. Where `pairs` were listed, only those
    count, and a perturbation without any has no `pvalue`.

    A knock-down that works is `active` through its own target alone. `has_phenotype` says whether it moved any other
    gene: `phenotype_pvalue` is the same test without its own targets, which may be given as 1 above `fdr`, and is
    adjusted over perturbations in the same way. Those with a phenotype that act alike share a `cluster`. The largest
    is number 1, and one that is like no other has a number of its own.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> bool(sc_cp.get.perturbations(adata)["knockdown"].median() > 0.5)
    True
    """
    check_level("fdr", fdr)
    check_level("alpha", alpha, "0.1")
    stored = store.read(adata, key, mod, gene_symbols)
    stored.require("affected_genes")
    cluster = Clusters.of(narrowed(stored), fdr).as_column(len(stored.rows))
    return describe_rows(stored, fdr, alpha).assign(cluster=cluster).set_axis(stored.row_names)


@shared
def guides(
    adata: Data, *, fdr: float = 0.05, alpha: float = 0.1, key: str = DEFAULT_KEY, mod: str | None = None
) -> pd.DataFrame:
    """As :func:`~scpconf.get.perturbations` for each guide, and whether it agrees with its siblings.

    This reads the cells again, by the guides of `guide_key` or `guides`. Without those, each label is taken for a
    guide, and labels with the same targets are siblings.

    Parameters
    ----------
    adata
        A screen that holds the result of :func:`~scpconf.tl.affected_genes` or a later step.
    fdr
        The share of the guides called `active` that may have done nothing; likewise for `has_phenotype`.
    alpha
        Miscoverage level of the confidence intervals.
    {reading}

    Returns
    -------
    One line per `guide` (and `context`) that reaches `min_cells`, with its `perturbation`. On the genes that its
    `n_siblings` move most, `agreement` is the cosine of its z-scores and theirs: near 1 if it does the same, near 0 if
    it does not. `relative_strength` is the slope of its effects on theirs. Both are NaN where they move no gene.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen(n_genes=100, n_perturbations=20)
    >>> adata.obs["guide"] = [f"{label}_{k % 3}" for k, label in enumerate(adata.obs["perturbation"])]
    >>> sc_cp.tl.affected_genes(adata)
    >>> bool(sc_cp.get.guides(adata)["agreement"].median() > 0.5)
    True
    """
    check_level("fdr", fdr)
    check_level("alpha", alpha, "0.1")
    stored = store.read(adata, key, mod)
    stored.require("affected_genes")
    return describe_guides(Run(Screen.of(adata, mod, key), key, stored), fdr, alpha)


@shared
def cells(adata: Data, *, key: str = DEFAULT_KEY, mod: str | None = None) -> pd.DataFrame:
    """Each cell's guides and perturbation, and why it was left out.

    The labels and guides are read as they are now, with the options of the stored result, or else the defaults.

    Parameters
    ----------
    adata
        A screen, with or without a result or the calls of :func:`~scpconf.pp.assign_guides`.
    {reading}

    Returns
    -------
    One line per cell, indexed like `.obs`: its `guides` and `perturbation`, each joined by `+`; `n_guides`, where they
    come from a matrix; whether it is a `control`; and whether it was `used`. If not, the `reason` is `no guide`,
    `multiplet`, `empty droplet`, `ignored guide`, `not in the guide matrix`, `no label`, `no batch or context`, or too
    few cells of its perturbation.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> adata.obs.iloc[:7, 0] = None
    >>> sc_cp.get.cells(adata)["reason"].value_counts().to_dict()
    {'no label': 7}
    """
    return describe_cells(Run.open(adata, key, mod))
