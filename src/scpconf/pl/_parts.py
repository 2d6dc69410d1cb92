"""Parts of a stored result, small enough to calibrate again while the user waits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration.evaluate import recalibrated
from scpconf._calibration.methods import METHODS, IntervalOptions
from scpconf._result.result import Result
from scpconf._util.arguments import without
from scpconf.core._types import Ints

MAX_PAIRS = 10_000_000  # that one plot may calibrate, over all its methods and levels
_MIN_GENES = 50


def gene_sample(result: Result, n_calibrations: int = 1) -> tuple[Result, list[str]]:
    """The result, on evenly spaced genes if it is large, and a note that says so.

    Calibration treats each gene by itself, from stored tests and sets, so the genes kept get the intervals they had.
    """
    usable = np.flatnonzero((result.per_gene["status"] == "ok").any(axis=0))
    most = max(MAX_PAIRS // (n_calibrations * max(len(result.rows), 1)), _MIN_GENES)
    if len(result.genes) <= most or not len(usable):
        return result, []
    kept = usable[np.linspace(0, len(usable) - 1, min(most, len(usable))).round().astype(np.int64)]
    notes = [f"{len(kept):,} evenly spaced genes of {len(usable):,}"] if len(kept) < len(usable) else []
    return result.of_genes(kept), notes


def in_context(result: Result, context: object) -> Result:
    """The rows of one context; all rows for `None`."""
    if context is None:
        return result
    k = result.context_position(context)
    rows = result.by_context()[k]
    return replace(
        result,
        rows=result.rows.iloc[rows].reset_index(drop=True),
        contexts=[result.contexts[k]],
        pairs={name: array[rows] for name, array in result.pairs.items()},
        per_gene={name: array[k : k + 1] for name, array in result.per_gene.items()},
    )


def context_note(result: Result, context: object) -> list[str]:
    """Which contexts a plot is about."""
    if context is not None:
        return [f"in {result.contexts[result.context_position(context)]}"]
    return [f"{len(result.contexts):,} contexts together"] if len(result.contexts) > 1 else []


def corrected(result: Result) -> Result:
    """The default method's intervals, whichever method the result holds."""
    plain = replace(result, pairs=without(result.pairs, "excluded"))
    return recalibrated(plain, replace(plain.options(IntervalOptions), method="corrected", stratum="unaffected"))


def calibration_sets(result: Result, context: object) -> tuple[pd.DataFrame, list[str]]:
    """`n_cal` and `delta` of each usable `gene` in each context, with notes. An empty set has a NaN for δ̂."""
    result.require("contamination")
    notes = context_note(result, context)
    stored = result.params.get("selective_conformal", {"method": "corrected", "holds_for": "unaffected"})
    if stored["holds_for"] != "unaffected":  # the stored columns describe no set of unaffecting perturbations
        sample, sampled = gene_sample(result)
        result, notes = corrected(sample), [*notes, "sets of the corrected method", *sampled]
    elif METHODS[stored["method"]].exclusions is not None:
        notes.append(f"sets of the {stored['method']} method")
    columns = in_context(replace(result, pairs={}), context).per_gene
    line, gene = np.nonzero(columns["status"] == "ok")
    table = {"gene": result.genes.shown[gene]} | {name: columns[name][line, gene] for name in ("n_cal", "delta")}
    return pd.DataFrame(table), notes


def effect_name(result: Result, genes: Ints) -> str:
    """Return the label of an axis of effects on these genes or readouts, with their unit where it is known."""
    if result.readout_units is not None:
        units = set(result.readout_units[genes])
        return f"Effect, {units.pop()}" if len(units) == 1 else "Effect, in each readout's unit"
    if result.asked.effect == "lfc":
        return "Effect, log2 fold change"
    return "Effect on mean log expression" if result.facts.normalized else "Effect"
