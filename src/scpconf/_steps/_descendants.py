"""Estimated descendants, Ẑ."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpconf import _log
from scpconf._result import Result
from scpconf._steps import _affected, _icp
from scpconf._steps._evidence import Evidence, by_rows, pvalues_at_most
from scpconf._steps._given import UNKNOWN, pair_marks
from scpconf._steps._run import Run, token

STEP = "descendants"
RULES = ("guarded", "intersection", "own", "distance")
Bools = NDArray[np.bool_]


def compute(run: Run, *, rule: str = "guarded", affected: Any = None) -> None:
    """Estimate descendants from the called sets, or from the user's `affected` ones."""
    _log.check_choice("rule", rule, RULES)
    run.result.pairs.pop("given_affected", None)
    if affected is not None:
        if rule == "distance":
            raise ValueError(
                "rule='distance' uses the distances of `tl.local_icp`, not affected sets. Drop `affected`."
            )
        run.result.pairs["given_affected"] = pair_marks(run.result, affected, "affected")
    _affected.ensure(run)
    _estimate(run, rule, None)


def ensure(run: Run, held_out: Bools | None = None) -> None:
    """Keep the stored estimate unless other rows had a veto than may have one."""
    _affected.ensure(run, held_out)
    params = run.result.params.get(STEP)
    if params is None or params.get("held_out", token(held_out)) != token(held_out):
        _estimate(run, run.result.options(STEP, {"rule": "guarded"})["rule"], held_out)


def _estimate(run: Run, rule: str, held_out: Bools | None) -> None:
    result = run.result
    found = _within_reach(run, held_out) if rule == "distance" else _sets(result).copy()
    # The guards rest on this screen's tests, which say nothing of how far to trust the user's own sets.
    guards = "given_affected" not in result.pairs and ("variance" in result.pairs or "table_error" in result.pairs)
    prunes = rule == "intersection" or (rule == "guarded" and guards)
    n_upstream = np.zeros(len(found), dtype=np.int64)
    if prunes:
        _prune(result, rule, found, n_upstream, np.ones(len(found), dtype=bool) if held_out is None else ~held_out)
    with_own_targets(result, found)
    result.drop(STEP)
    result.pairs["descendant"] = found
    result.rows = result.rows.assign(n_descendants=np.count_nonzero(found, axis=1), n_upstream=n_upstream)
    result.record(STEP, {"rule": rule, "held_out": token(held_out) if prunes or rule == "distance" else None})


def _prune(result: Result, rule: str, found: Bools, n_upstream: NDArray[np.int64], voters: Bools) -> None:
    from scpconf.core._descendants import guarded, intersection, upstream

    evidence, tests, targets = Evidence.of(result), result.params["affected_genes"], result.targets(complete=True)
    if rule == "guarded":
        certain = pvalues_at_most(result, tests["fdr"], bonferroni=True)
        if "table_error" in result.pairs:
            error = result["table_error"]
        else:
            error = by_rows(result, np.float32, lambda rows: evidence.error(rows, tests["used"]))
    for rows in result.by_context():
        own = [targets[row] for row in np.arange(len(found))[rows]]
        if not own:
            continue
        above = upstream(found[rows], own, voters[rows])
        n_upstream[rows] = [len(others) for others in above]
        if rule == "guarded":
            found[rows] = guarded(found[rows], above, own, evidence.effect[rows], error[rows], certain[rows])
        else:
            found[rows] = intersection(found[rows], above)


def _sets(result: Result) -> Bools:
    if "given_affected" not in result.pairs:
        return result["de"]
    given = result["given_affected"]
    if (silent := (given == UNKNOWN).all(axis=1)).any():
        raise ValueError(
            f"The `affected` sets of `tl.descendants` say nothing of {_log.listing(result.row_names[silent])}. "
            "Give each perturbation a set, an empty one if it affects nothing."
        )
    return given == 1


def with_own_targets(result: Result, found: Bools) -> Bools:
    """Mark in place that a perturbation affects its own targets."""
    for line, targets in zip(found, result.targets(), strict=True):
        line[targets] = True
    return found


def _within_reach(run: Run, held_out: Bools | None) -> Bools:
    """Genes at a finite distance. Where local ICP cannot tell, which is not "unaffected", the called set stands."""
    _icp.ensure(run, held_out)
    distance = run.result["distance"]
    unplaced = np.array([not len(targets) for targets in run.result.targets(complete=True)])
    return np.isfinite(distance) | (run.result["de"] & (np.isnan(distance) | unplaced[:, None]))
