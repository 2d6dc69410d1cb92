"""Intervals for every pair, from a result whose roles, predictions and selection are settled."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpconf import _log
from scpconf._result import Result
from scpconf._steps import _contamination
from scpconf._steps._evidence import row_scale
from scpconf._steps._given import labels_are_proxy
from scpconf.core._contaminants import Contaminants, given
from scpconf.core._effects import Floats
from scpconf.core._ranks import Correction, check_rule, exact, guaranteed_coverage
from scpconf.core._threads import map_threads, slices

STEP = "selective_conformal"
METHODS = ("corrected", "estimated", "pooled", "oracle", "distance", "coexpression", "full_graph", "observational")
WEIGHTED = ("distance", "coexpression")
Bools = NDArray[np.bool_]
# For a context, a block of genes and its scores (genes × rows): thresholds, p-values and effective sizes
Weighting = Callable[[int, slice, Floats], tuple[Floats, Floats, Floats]]


@dataclass(frozen=True)
class Rule:
    """How scores become intervals."""

    alpha: float = 0.1
    method: str = "corrected"
    score: str = "normalized"
    correction: Correction = "sharp"
    stratum: str = "unaffected"
    min_alpha: float | None = None
    fallback: str | None = None
    kernel: str = "gaussian"
    bandwidth: float = 1.0

    def __post_init__(self) -> None:
        check_rule(self.alpha, self.correction, self.min_alpha)
        _log.check_choice("method", self.method, METHODS)
        _log.check_choice("score", self.score, ("normalized", "absolute", "predictor"))
        _log.check_choice("stratum", self.stratum, ("unaffected", "affected", "any"))
        _log.check_choice("fallback", self.fallback, (None, "pooled"))
        if self.method in WEIGHTED and self.stratum != "unaffected":
            raise ValueError(f"method={self.method!r} weights all perturbations, and has no strata. Drop `stratum`.")

    @classmethod
    def of(cls, params: Mapping[str, Any]) -> Rule:
        """The rule among other parameters."""
        return cls(**{field.name: params[field.name] for field in fields(cls) if field.name in params})

    @property
    def pooled(self) -> bool:
        """Whether every calibration row counts, affected or not."""
        return self.method == "pooled" or self.stratum == "any"

    @property
    def holds_for(self) -> str:
        """The pairs that the intervals are meant for."""
        return "any" if self.pooled or self.method in WEIGHTED else self.stratum


def promise(result: Result, rule: Rule) -> str:
    """What stands behind coverage of 1 − α for the pairs in `rule.holds_for`: "theorem", "estimate" or "none"."""
    if rule.pooled:
        return "theorem"
    if rule.method == "oracle":
        return "none" if labels_are_proxy(result) else "theorem"
    if rule.method != "corrected" or rule.stratum != "unaffected" or rule.min_alpha is not None:
        return "none"
    # The theorem needs a selection that has not seen the scores, and a δ̂ that bounds δ.
    blind = result.params["perturbation_effects"].get("split_cells")
    if not blind and "top_fraction" in result.params["affected_genes"]:
        return "none"
    source = result.params["contamination"]
    doubtful = {"estimate": True, "labels": labels_are_proxy(result), "recovery": source["in_expectation"]}
    return "theorem" if blind and not doubtful.get(source["method"]) else "estimate"


def excluded(result: Result) -> Bools:
    """The pairs that the method in use takes to be affected."""
    return result["excluded" if "excluded" in result.pairs else "descendant"]


def add_to(result: Result, rule: Rule, weighting: Weighting | None = None) -> None:
    """Calibrate, and put the intervals in the result, beside their rule and what they promise."""
    found = calibrate(result, rule, weighting)
    result.pairs |= found["pairs"]
    result.per_gene |= found["per_gene"]
    about = {"alpha": float(exact(rule.alpha)), "promise": promise(result, rule), "holds_for": rule.holds_for}
    result.record(STEP, result.params[STEP] | asdict(rule) | about)


def calibrate(result: Result, rule: Rule, weighting: Weighting | None = None) -> dict[str, dict[str, NDArray[Any]]]:
    """The `pairs` and `per_gene` arrays of the intervals. A calibration row is left out of its own calibration."""
    role = result.rows["role"].to_numpy()
    calibrates = role == "calibration"
    # With test rows, the intervals are theirs alone: the others' selection has seen one another.
    served = role == ("test" if (role == "test").any() else "calibration")
    pool = _contamination.has_score(result) & calibrates[:, None]
    selected = pool if rule.holds_for == "any" else pool & (excluded(result) == (rule.stratum == "affected"))
    if rule.method == "oracle" and not rule.pooled:
        selected = selected & (result["given_labels"] >= 0)
    if rule.method == "oracle" or rule.stratum == "affected" or weighting is not None:
        sources = [given(0.0)] * len(result.by_context())
    else:
        sources = _contamination.by_context(result, calibrates)

    names = ["lower", "upper", "pvalue"] + ["effective_size"] * (weighting is not None)
    out = {name: np.empty(result.shape[::-1], dtype=np.float32) for name in names}
    if rule.fallback:
        out["fallback"] = np.empty(result.shape[::-1], dtype=bool)
    tables = [
        _Context(result, rule, k, rows, served[rows], selected[rows], pool[rows], source, weighting, out).calibrate()
        for k, (rows, source) in enumerate(zip(result.by_context(), sources, strict=True))
    ]
    per_gene = {name: np.array([table[name] for table in tables]) for name in tables[0]}
    return {"pairs": {name: array.T for name, array in out.items()}, "per_gene": per_gene}


@dataclass
class _Context:
    """The calibration of one context. `out` holds genes × all rows, and is filled in block by block."""

    result: Result
    rule: Rule
    index: int
    rows: Any
    served: Bools
    selected: Bools
    pool: Bools
    source: Contaminants
    weighting: Weighting | None
    out: dict[str, NDArray[Any]]

    def calibrate(self) -> dict[str, Floats]:
        """Fill in the pair arrays, and return the per-gene ones."""
        from scpconf.core._calibrate import Plan, write_bounds

        result, rule, rows = self.result, self.rule, self.rows
        corrects = rule.method == "corrected" and rule.holds_for == "unaffected"
        counts = self.source.count(self.selected)
        plan = Plan.of(counts, self.source if corrects else given(0.0), rule.alpha, rule.correction, rule.min_alpha)
        pooled = Plan.of(given(0.0).count(self.pool), given(0.0), rule.alpha, "sharp", None) if rule.fallback else None
        scale_of_row = (row_scale(result) if rule.score == "normalized" else np.ones(len(result.rows)))[rows]
        varies = result.per_gene["status"][self.index] == "ok"
        threshold, effective = np.full((2, len(varies)), np.nan)

        def block(genes: slice) -> None:
            def take(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
                return np.array(array[rows, genes].T, dtype=dtype, order="C")

            effect = take(result["effect"], np.float32)
            predicted = take(result["predicted"], float) if "predicted" in result.pairs else np.zeros(effect.shape)
            predicted[~varies[genes]] = np.nan
            scale = (
                take(result["scale"], float) if rule.score == "predictor" else np.tile(scale_of_row, (len(effect), 1))
            )
            scores = np.abs(effect - predicted) / scale
            if self.weighting is not None:
                thresholds, pvalues, sizes = self.weighting(self.index, genes, scores)
                self.out["effective_size"][genes, rows] = np.where(self.served & ~np.isnan(predicted), sizes, np.nan)
                effective[genes] = sizes[:, self.served].sum(axis=1) / max(int(self.served.sum()), 1)
            else:
                marks = 0 if self.source.marks is None else self.source.marks[:, genes]
                thresholds, pvalues, threshold[genes] = plan.apply(genes, scores, self.selected[:, genes], marks)
            if pooled is not None:
                wide, wide_p, _ = pooled.apply(genes, scores, self.pool[:, genes], 0)
                swap = np.isinf(thresholds) & np.isfinite(wide) & self.served
                thresholds, pvalues = np.where(swap, wide, thresholds), np.where(swap, wide_p, pvalues)
                self.out["fallback"][genes, rows] = swap
            bounds = np.empty((3, *effect.shape), dtype=np.float32)
            write_bounds(effect, predicted, scale, scores, thresholds, pvalues, float(rule.alpha), bounds)
            bounds[:, :, ~self.served] = np.nan
            for name, values in zip(("lower", "upper", "pvalue"), bounds, strict=True):
                self.out[name][genes, rows] = values

        # At least 16 genes to a block: that many float32 values fill a cache line of the arrays that it is cut from.
        map_threads(block, slices(len(varies), min(len(self.served), 2**12), 2**16))
        n, bad, unknown = counts.sum(axis=0), self.source.among(counts), np.full(len(varies), np.nan)
        if self.weighting is not None:
            return {
                "n_cal": np.where(varies, effective, 0),
                "delta": unknown,
                "coverage_floor": unknown,
                "threshold": unknown,
            }
        floor = guaranteed_coverage(plan.rank[:, 0], n, 0 if rule.pooled else bad)
        meaningless = ~varies | (rule.holds_for == "affected")
        return {
            "n_cal": n,
            "delta": np.where(meaningless, np.nan, _contamination.fraction(bad, n)),
            "coverage_floor": np.where(meaningless, np.nan, floor),
            "threshold": np.where(varies, threshold, np.nan),
        }
