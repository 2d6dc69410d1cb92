"""Affected sets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpconf import _log
from scpconf._result import Result
from scpconf._steps._evidence import Evidence, by_rows
from scpconf._steps._run import Run, defaults, token
from scpconf.core import _evidence as stats
from scpconf.core._effects import Floats, log_fold_change
from scpconf.core._ranks import check_level
from scpconf.core._threads import map_threads, slices

STEP = "affected_genes"
TESTS = ("auto", "student", "welch", "wilcoxon", "robust_z")
Bools = NDArray[np.bool_]


def compute(
    run: Run, held_out: Bools | None = None, *, test: str = "auto", fdr: float = 0.05, top_fraction: float | None = None
) -> None:
    """Test every pair, and call the affected ones. No `held_out` row informs another row's test."""
    _log.check_choice("test", test, TESTS)
    check_level("fdr", fdr)
    if top_fraction is not None:
        check_level("top_fraction", top_fraction, "0.1")
    result, evidence = run.result, Evidence.of(run.result)
    automatic = "table" if "table_statistic" in result.pairs else "robust_z" if evidence.variance is None else "student"
    used = automatic if test == "auto" else test
    if used == "table":
        statistic = result["table_statistic"].copy()
    elif used == "robust_z":
        statistic = _robust_z(result, evidence, held_out)
    elif used == "wilcoxon":
        from scpconf._steps._wilcoxon import z_scores

        statistic = z_scores(run)
    else:
        statistic = by_rows(
            result, np.float32, lambda r: stats.standardise(evidence.effect[r], evidence.error(r, used))
        )
    for rows, status in zip(result.by_context(), result.per_gene["status"], strict=True):
        statistic[np.arange(len(statistic))[rows, None], status != "ok"] = np.nan

    if top_fraction is not None:
        called = top_genes(result, top_fraction)
    elif test == "auto" and "table_adjusted" in result.pairs:
        called = result["table_adjusted"] <= fdr
    else:
        called = by_rows(result, bool, lambda r: stats.benjamini_hochberg(statistic[r], evidence.df(r, used), fdr))
    result.drop(STEP)
    result.pairs |= {"statistic": statistic, "de": called}
    result.rows["n_affected"] = np.count_nonzero(called, axis=1)
    options = {"test": test, "fdr": float(fdr), "top_fraction": top_fraction and float(top_fraction)}
    result.record(STEP, options | {"used": used, "held_out": token(held_out) if used == "robust_z" else None})
    _log.info(f"{result.rows['n_affected'].sum():,} pairs called affected (test: {used})")


def ensure(run: Run, held_out: Bools | None = None) -> None:
    """Keep the stored sets unless they saw other rows than they may."""
    params = run.result.params.get(STEP)
    if params is None or params.get("held_out", token(held_out)) != token(held_out):
        compute(run, held_out, **run.result.options(STEP, defaults(compute)))


def top_genes(result: Result, fraction: float) -> Bools:
    """The paper's rule for real data: each row's largest effects, among the genes that vary."""
    effects, context = result.params["perturbation_effects"], result.row_context
    varies = result.per_gene["status"] == "ok"
    values = result["tested_effect" if effects.get("split_cells") else "effect"]

    def block(rows: slice) -> Bools:
        effect = values[rows]
        if effects.get("split_cells") and effects["effect"] == "lfc":
            effect = log_fold_change(effect, result.per_gene["control_mean"][context[rows]])
        return stats.top_fraction(np.where(varies[context[rows]], effect, np.nan), fraction)

    return by_rows(result, bool, block)


def _robust_z(result: Result, evidence: Evidence, held_out: Bools | None) -> Floats:
    statistic = np.full(result.shape, np.nan, dtype=np.float32)
    reference = np.ones(len(statistic), dtype=bool) if held_out is None else ~held_out

    def fill(place: tuple[Any, slice]) -> None:
        rows, genes = place
        statistic[rows, genes] = stats.robust_z(
            evidence.effect[rows, genes] / evidence.scale[rows, None], reference[rows]
        )

    contexts = [rows for rows in result.by_context() if reference[rows].any()]
    map_threads(fill, [(rows, genes) for rows in contexts for genes in slices(*result.shape[::-1])])
    return statistic
