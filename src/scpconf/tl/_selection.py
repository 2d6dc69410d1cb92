"""Which perturbations leave a gene alone, and how often that is wrong."""

from __future__ import annotations

from typing import Any, Literal

from scpconf import _log
from scpconf._docs import shared
from scpconf._steps import _affected, _contamination, _descendants, _effects
from scpconf._steps._run import Run, write


@shared
def affected_genes(
    adata: Any,
    *,
    test: Literal["auto", "student", "welch", "wilcoxon", "robust_z"] = "auto",
    fdr: float = 0.05,
    top_fraction: float | None = None,
    key_added: str = "scpconf",
    copy: bool = False,
    mod: str | None = None,
) -> Any:
    """Call the genes that each perturbation affects.

    Parameters
    ----------
    adata
        A screen, or the AnnData of :func:`~scpconf.get.result`. Missing or stale effects are computed first.
    test
        `"auto"` is Student's test; for rows without variances a robust z-score of each gene across perturbations; and
        after :func:`~scpconf.pp.from_de_table` the table's own p-values. Welch's test gives more false positives on
        sparse counts. `"wilcoxon"` is tie-corrected, reads the cells again, and needs the `wilcoxon` extra.
    fdr
        Level of the Benjamini–Hochberg procedure within each perturbation.
    top_fraction
        Call this share of genes with the largest absolute effects instead, as the paper does on real data. It warns,
        since intervals then undercover unless the cells were split.
    {writing}

    Returns
    -------
    `None`, or the copy. Writes `.varm["scpconf_de"]` and `.varm["scpconf_statistic"]`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.affected_genes(adata, fdr=0.01)
    >>> list(sc_cp.get.affected_genes(adata))
    ['perturbation', 'gene', 'effect', 'statistic', 'de_pvalue']
    """

    def work(run: Run) -> None:
        _effects.ensure(run)
        _affected.compute(run, test=test, fdr=fdr, top_fraction=top_fraction)
        if top_fraction is not None and not run.result.params[_effects.STEP].get("split_cells"):
            _log.caution(
                "`top_fraction` takes the largest scores out of calibration whether or not they are real effects, so "
                "intervals will undercover. Use `fdr`, or split_cells=True in `tl.perturbation_effects`."
            )

    return write(adata, key_added, copy, mod, work)


@shared
def descendants(
    adata: Any,
    *,
    rule: Literal["guarded", "intersection", "own", "distance"] = "guarded",
    affected: Any = None,
    key_added: str = "scpconf",
    copy: bool = False,
    mod: str | None = None,
) -> Any:
    """Estimate Ẑ: the genes downstream of each perturbation, its own targets included.

    Parameters
    ----------
    adata
        A screen, or the AnnData of :func:`~scpconf.get.result`. Missing or stale earlier steps are run first.
    rule
        `"intersection"` is the paper's Algorithm 1: a perturbation that affects all of a's targets vetoes the genes
        of a's set that it does not affect itself. `"guarded"` allows a veto only where it had the power to see the
        gene, and never against a pair that passes Bonferroni; rows without standard errors are not pruned. `"own"`
        keeps each set. `"distance"` takes the genes at a finite distance in :func:`~scpconf.tl.local_icp`, and
        the called set where a target is not measured.
    affected
        Your own affected sets: a mapping from perturbation to genes, or a boolean DataFrame of perturbations × genes.
        Only `"intersection"` prunes them.
    {writing}

    Returns
    -------
    `None`, or the copy. Writes `.varm["scpconf_descendant"]`.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.descendants(adata, rule="intersection")
    >>> adata.varm["scpconf_descendant"].dtype
    dtype('bool')
    """

    def work(run: Run) -> None:
        _effects.ensure(run)
        _descendants.compute(run, rule=rule, affected=affected)

    return write(adata, key_added, copy, mod, work)


@shared
def contamination(
    adata: Any,
    method: Literal["estimate", "bound", "labels", "recovery"] | Any = "estimate",
    *,
    min_effect: float | None = None,
    level: float = 0.05,
    eta: float = 0.05,
    labels: Any = None,
    safe_fraction: float | None = None,
    fnr: float | None = None,
    fpr: float | None = None,
    dependence: int = 0,
    in_expectation: bool = False,
    key_added: str = "scpconf",
    copy: bool = False,
    mod: str | None = None,
) -> Any:
    """Estimate or bound δ: for each gene, the share of its calibration perturbations that affect it after all.

    To calibrate with it, pass the same name as `delta` to :func:`~scpconf.tl.selective_conformal`, which keeps the
    options given here.

    Parameters
    ----------
    adata
        A screen, or the AnnData of :func:`~scpconf.get.result`. Missing or stale earlier steps are run first.
    method
        `"estimate"` takes twice the selected pairs with p > ½ as the number of good ones; it is blind to effects too
        weak to detect. `"bound"` holds with probability 1 − η for effects of at least `min_effect`. `"labels"` is
        exact when all pairs are labelled, and holds with probability 1 − η for a random subset. `"recovery"` is the
        paper's bound from stated error rates. A fraction, or one per gene, is taken as it is.
    min_effect
        For `"bound"`: the smallest difference of mean log expression that counts as an effect.
    level
        For `"bound"`: level of the equivalence tests.
    eta
        Probability with which the bound of one gene may fail.
    labels
        For `"labels"`: a mapping from perturbation to the genes that it affects, a DataFrame of perturbations × genes
        (NaN where unknown), or `"top_fraction"` for the paper's proxy. By default a simulator's truth.
    safe_fraction
        For `"recovery"`: the share π₀ of perturbations that leave a gene alone. This and the two rates must hold for
        the worst gene, not just on average.
    fnr
        For `"recovery"`: the probability that the test misses a descendant.
    fpr
        For `"recovery"`: the probability that a gene that is no descendant ends up in Ẑ.
    dependence
        For `"recovery"`: on how many other perturbations the error for one may depend.
    in_expectation
        For `"recovery"`: bound E[δ], in place of Chebyshev's bound on δ itself.
    {writing}

    Returns
    -------
    `None`, or the copy. Writes `delta` and `n_cal` to the per-gene table, which :func:`~scpconf.get.genes` returns.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.contamination(adata, "bound", min_effect=0.5)
    >>> bool(sc_cp.get.genes(adata)["delta"].between(0, 1).all())
    True
    """
    options = {name: value for name, value in locals().items() if name in _contamination.DEFAULTS}

    def work(run: Run) -> None:
        _effects.ensure(run)
        _descendants.ensure(run)
        _contamination.configure(run, method, options, labels)
        _contamination.measure(run.result)

    return write(adata, key_added, copy, mod, work)
