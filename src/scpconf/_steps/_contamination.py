"""Contamination δ̂ of each gene's calibration set."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpconf import _log
from scpconf._result import Result
from scpconf._steps._evidence import Evidence, by_rows, pvalues_at_most
from scpconf._steps._given import reference_labels
from scpconf._steps._run import Run, check_count
from scpconf.core import _contaminants as sources
from scpconf.core._contaminants import Contaminants
from scpconf.core._effects import Floats
from scpconf.core._ranks import check_level, exact

STEP = "contamination"
METHODS = ("estimate", "bound", "labels", "recovery")
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("min_effect", "safe_fraction", "fnr", "fpr")),
    **{"eta": 0.05, "level": 0.05, "dependence": 0, "in_expectation": False},
}
Bools = NDArray[np.bool_]


def configure(run: Run, method: Any, options: dict[str, Any], labels: Any = None) -> None:
    """Check and record where δ̂ comes from. `method` is a name, a fraction, or one fraction per gene."""
    result = run.result
    check_level("eta", options["eta"])
    check_level("level", options["level"])
    check_count("dependence", options["dependence"], 0)
    result.per_gene.pop("given_delta", None)
    if not isinstance(method, str):
        result.per_gene["given_delta"] = np.tile(_fractions(result, method), (max(len(result.contexts), 1), 1))
    else:
        _log.check_choice("delta", method, METHODS)
        _check_needs(method, options)
        if method == "labels":
            reference_labels(run, labels)
    result.drop(STEP)
    result.record(STEP, options | {"method": method if isinstance(method, str) else "given"})


def _check_needs(method: str, options: dict[str, Any]) -> None:
    if method == "bound" and not (
        isinstance(options["min_effect"], Real) and 0 < float(options["min_effect"]) < np.inf
    ):
        raise ValueError(
            "The 'bound' on δ needs `min_effect`, the smallest difference of mean log expression that counts as an "
            f"effect, as a positive number; it is {options['min_effect']!r}. Try min_effect=0.25."
        )
    for name in ("safe_fraction", "fnr", "fpr") if method == "recovery" else ():
        if not (isinstance(options[name], Real) and 0 <= options[name] <= 1):
            raise ValueError(
                f"The 'recovery' bound on δ needs `safe_fraction`, `fnr` and `fpr` between 0 and 1; "
                f"`{name}` is {options[name]!r}."
            )


def _fractions(result: Result, delta: Any) -> Floats:
    n_genes = len(result.genes)
    if isinstance(delta, Mapping | pd.Series) and not result.genes.names.equals(getattr(delta, "index", None)):
        named = {position: value for name, value in delta.items() for position in result.genes.find(name)}
        if missing := [name for k, name in enumerate(result.genes.shown) if k not in named]:
            raise ValueError(f"`delta` has no value for {_log.listing(missing)}. Give every gene one, or one for all.")
        delta = [named[k] for k in range(n_genes)]
    values = np.asarray(delta)
    if values.dtype.kind not in "fiu" or values.shape not in ((), (n_genes,)):
        raise ValueError(
            f"`delta` must be one of {_log.listing(METHODS)}, a fraction, or one fraction for each of the "
            f"{n_genes:,} genes, not a {type(delta).__name__} of shape {values.shape}."
        )
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError("`delta` is a fraction of the calibration set, and must lie between 0 and 1 for every gene.")
    return np.broadcast_to(np.array([float(exact(value)) for value in values.ravel()]), n_genes)


def by_context(result: Result, calibrates: Bools) -> list[Contaminants]:
    """The recorded source of δ̂, for the rows of each context."""
    params, contexts = result.params[STEP], result.by_context()
    method, eta = params["method"], params["eta"]
    sizes = [int(calibrates[rows].sum()) for rows in contexts]
    if method == "given":
        return [sources.given(delta) for delta in result.per_gene["given_delta"]]
    if method == "estimate":
        large_p = ~(pvalues_at_most(result, 0.5) | np.isnan(result["statistic"]))
        return [sources.estimate(large_p[rows]) for rows in contexts]
    if method == "labels":
        return [sources.labelled(result["given_labels"][rows], eta) for rows in contexts]
    if method == "bound":
        evidence, rule = Evidence.of(result), {"level": params["level"], "eta": eta}

        def block(rows: slice) -> Bools:
            errors = evidence.equivalence_errors(rows)
            return sources.equivalent(evidence.effect[rows], *errors, min_effect=params["min_effect"], **rule)

        passed = by_rows(result, bool, block)
        return [sources.bound(passed[rows], n, **rule) for rows, n in zip(contexts, sizes, strict=True)]
    most = int(result.rows["n_upstream"].to_numpy()[calibrates].max(initial=0))
    rates = {name: params[name] for name in ("safe_fraction", "fnr", "fpr", "dependence")}
    return [sources.recovered(n, most, eta=None if params["in_expectation"] else eta, **rates) for n in sizes]


def has_score(result: Result) -> Bools:
    """Pairs with an effect on a gene that varies, and a prediction and its scale where those are in use."""
    known = (result.per_gene["status"] == "ok")[result.row_context]
    for name in {"effect", "predicted", "scale"} & result.pairs.keys():
        known &= np.isfinite(result[name])
    return known


def measure(result: Result) -> None:
    """Write δ̂ and the size of each gene's calibration set, with every row calibrating."""
    selected, everyone = has_score(result) & ~result["descendant"], np.ones(len(result.rows), dtype=bool)
    sizes, deltas = [], []
    for rows, source in zip(result.by_context(), by_context(result, everyone), strict=True):
        counts = source.count(selected[rows])
        sizes.append(counts.sum(axis=0))
        deltas.append(fraction(source.among(counts), sizes[-1]))
    result.per_gene |= {"delta": np.array(deltas), "n_cal": np.array(sizes)}


def fraction(n_contaminated: Floats, n: NDArray[Any]) -> Floats:
    """δ̂ from δ̂·n. An empty set has none."""
    return np.where(n > 0, n_contaminated / np.maximum(n, 1), np.nan)
