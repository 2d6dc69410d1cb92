"""From a fit to the arrays and tables that a result holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from scpconf._design.design import Design
from scpconf._model import caveats
from scpconf._model.depth import DepthAdjustment
from scpconf._model.fit import Compared, Fit
from scpconf._model.levels import RelativeVariance
from scpconf._model.replicates import DEVIATIONS, INFLATION, OF_ROWS, SPREAD, Replicates
from scpconf._result.result import Result
from scpconf._tally.tally import COUNTS, LOGS
from scpconf.core._moments import difference, measured_fold_change
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Array, Bools, Floats, Ints, Texts

OfUnits = dict[str, Array]  # arrays with a line for each unit, by name
# The names under which a result holds the control guides' arrays, as genes × guides
OF_CONTROL_GUIDES = {
    "effect": "control_effect",
    "tested_effect": "tested_control_effect",
    "variance": "control_guide_variance",
    "control_variance": "control_guide_reference_variance",
    "count_effect": "control_count_effect",
    "count_variance": "control_count_variance",
    SPREAD: "control_replicate_spread",
    INFLATION: "control_replicate_inflation",
}
ON_COUNTS = ["count_effect", "count_variance"]
_OF_COUNT_TEST = ["count_noise", "count_skew"]
_OF_FOLD_CHANGES = ["composition", "relative_depth", "relative_control_depth"]


@dataclass(frozen=True, kw_only=True)
class Model:
    """A fit, with the adjustments for depth and variance and the caveats that follow each comparison."""

    design: Design
    fit: Fit
    logs: slice  # the tally's columns that effects are measured on
    depth: DepthAdjustment | None = None
    relative_variance: RelativeVariance | None = None
    replicates: Replicates | None = None
    rests_on: caveats.RestsOn | None = None
    rivals: Mapping[int, Fit] = field(default_factory=dict)  # see `caveats.explained_by`

    @property
    def stores_counts(self) -> bool:
        """Whether the result gets the mean counts that fold changes are taken from."""
        return (
            self.logs == LOGS and self.design.asked.effect == "difference" and self.design.asked.fold_change == "counts"
        )

    def of_units(self, units: slice) -> OfUnits:
        """Compare a range of the perturbations' or the control guides' units, a few at a time on all cores."""
        n_units, out = units.stop - units.start, {}

        def fill(lines: slice) -> OfUnits:
            """Write a block into `out`. Return its arrays on counts, which have lines only for units that need them."""
            with np.errstate(all="ignore"):  # genes with NaN or infinity are flagged afterwards
                found = self._of_block(slice(units.start + lines.start, units.start + lines.stop))
                on_counts = {name: found.pop(name) for name in ON_COUNTS if name in found}
                for name, values in found.items():
                    if name not in out:
                        dtype = np.float32 if values.ndim == 2 and values.dtype == np.float64 else values.dtype
                        out[name] = np.empty((n_units, *values.shape[1:]), dtype)
                    out[name][lines] = values
            return on_counts

        first, *others = slices(n_units, len(self.design.genes))
        blocks = [fill(first), *map_threads(fill, others)]  # the first makes the arrays
        return out | {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _of_block(self, units: slice) -> OfUnits:
        """Return the `difference` from control of a few units, and the other arrays that this design has."""
        design, fit, compared, found = self.design, self.fit, self.fit.compare(units), OfUnits()
        logs, counts = compared.of_columns(self.logs), compared.of_columns(COUNTS)
        is_rest, are_rows = design.facts.against == "rest", units.stop <= fit.units.perturbations.stop
        if self.relative_variance is not None:
            logs = logs._replace(control_variance=logs.control_variance * self.relative_variance.of_units(units))
        if self.depth is not None:
            logs, counts, on_counts, of_units = self.depth.mend(logs, counts, units)
            found |= of_units
            found["has_counts"] = has_any = on_counts.any(axis=1)
            found["count_effect"] = np.where(on_counts[has_any], counts.effect[has_any], np.nan).astype(np.float32)
            found["count_variance"] = counts.variance[has_any].astype(np.float32)

        found["difference"] = logs.effect
        if design.asked.effect == "lfc":
            found["effect"] = _as_fold_change(design, fit, units, logs)
        if design.facts.has_variance and design.facts.against != "nothing":
            found["variance"] = logs.variance
            if is_rest or self.relative_variance is not None:
                found["control_variance"] = logs.control_variance
        if self.stores_counts and are_rows:
            found |= {"linear_mean": counts.mean, "linear_variance": counts.variance}
            if is_rest or design.batches or fit.contrast.gap.shape[1]:
                found["linear_control_mean"] = difference(counts.mean - counts.effect, counts.mean)
            if is_rest:
                found["linear_control_variance"] = counts.control_variance

        if self.replicates is None and not (are_rows and (self.rests_on or self.rivals)):
            return found
        z = logs.effect / np.sqrt(logs.control_variance * fit.contrast.variance[units, None])
        if self.replicates is not None:
            found |= self.replicates.of_units(units, compared, logs, z)
        if self.rests_on is not None and are_rows:
            factor = found.get("composition", np.ones(len(z)))
            found["rests_on"], by_column = self.rests_on.codes(units, z, counts if self.logs == LOGS else logs, factor)
            found |= {"explained_by": by_column} if self.rests_on.column.any() else {}
        if self.rivals and are_rows:
            before = compared.effect[:, self.logs]
            codes = caveats.explained_by(self.rivals, units, before, logs.effect, self.logs)
            found["explained_by"] = np.where(codes > 0, codes, found.get("explained_by", codes))
        return found

    def as_result(self, table: pd.DataFrame, units: slice, arrays: OfUnits) -> Result:
        """Put the arrays of `of_units` into a result whose rows are those of `table`, with the controls' moments.

        With `split_cells`, what the tests read is of the first half, and what is scored of the second. Each is
        copied then, which frees the other half.
        """
        design, fit, tested, scored = self.design, self.fit, slice(0, len(table)), slice(-len(table), None)
        rows, pairs = _by_half(design, table, fit, units, arrays)
        contexts = np.arange(max(len(design.contexts), 1))
        of_tested, of_scored = (design.stratum_of(contexts, half) for half in (0, design.n_halves - 1))
        control, counts, features = fit.control.of_columns(self.logs), fit.control.of_columns(COUNTS), {}
        per_gene: dict[str, Array] = {"control_mean": control.mean[of_scored]}
        if design.asked.split_cells:
            per_gene["tested_control_mean"] = control.mean[of_tested]
        if "variance" in arrays:
            rows["control_df"] = fit.contrast.control_df[units][tested]
            if design.facts.against != "rest":
                per_gene["control_variance"] = control.variance()[of_tested]
        for name in ("variance", "control_variance", "rests_on", "explained_by", SPREAD, INFLATION, *DEVIATIONS):
            pairs |= {name: arrays[name][tested]} if name in arrays else {}
        rows = rows.assign(**{name: arrays[name][tested] for name in OF_ROWS if name in arrays})
        if self.stores_counts:
            pairs |= {name: array[scored] for name, array in arrays.items() if name.startswith("linear_")}
            per_gene["linear_control_mean"] = counts.mean[of_scored]
            per_gene["linear_control_variance"] = counts.variance()[of_scored]
            rows = rows.assign(**{name: arrays[name][scored] for name in _OF_FOLD_CHANGES if name in arrays})
        if self.depth is not None and self.depth.applies:
            has_counts = arrays["has_counts"][tested]
            rows["count_line"] = np.where(has_counts, np.cumsum(has_counts) - 1, -1)
            rows = rows.assign(**{name: arrays[name][tested] for name in _OF_COUNT_TEST})
            features = {name: arrays[name][: has_counts.sum()].T for name in ON_COUNTS if has_counts.any()}
            per_gene |= {"count_mean": counts.mean[of_tested], "count_dispersion": self.depth.dispersion(of_tested)}
        return Result(
            rows=rows,
            genes=design.genes,
            asked=design.asked,
            facts=design.facts,
            contexts=design.contexts,
            pairs={name: array.copy() if design.asked.split_cells else array for name, array in pairs.items()},
            per_gene=per_gene,
            features=features,
        )

    def of_control_guides(self, table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Array]]:
        """Compare each control guide with the other controls. Returns their table, and arrays of genes × guides."""
        if table.empty:
            return pd.DataFrame(), {}
        design, units = self.design, self.fit.units.control_guides
        found = self.as_result(table, units, self.of_units(units))
        table, pairs = found.rows, {name: array.T for name, array in found.pairs.items()}
        if design.facts.shares_control:  # each context has them all
            table = pd.concat([table.assign(context=context) for context in design.contexts], ignore_index=True)
            pairs = {name: np.tile(array, len(design.contexts)) for name, array in pairs.items()}
        return table, {OF_CONTROL_GUIDES[name]: array for name, array in {**pairs, **found.features}.items()}


def _as_fold_change(design: Design, fit: Fit, units: slice, compared: Compared) -> Floats:
    """Turn some units' differences of mean logs into scanpy's log2 fold changes, for `effect="lfc"`."""
    unit, n, n_control = design.facts.to_natural_log, fit.contrast.n[units, None], fit.contrast.n_control[units, None]
    control_mean, variance = (
        np.maximum(compared.control_mean, 0),
        np.maximum(compared.variance, compared.control_variance),
    )
    return measured_fold_change(
        compared.effect * unit, control_mean * unit, variance * unit**2, n, n_control, design.asked.pseudocount
    )


def _by_half(
    design: Design, table: pd.DataFrame, fit: Fit, units: slice, arrays: OfUnits
) -> tuple[pd.DataFrame, dict[str, Array]]:
    """Return the table with its numbers of cells, and the arrays `effect` and, if it differs, `tested_effect`."""
    tested, scored = slice(0, len(table)), slice(-len(table), None)  # the same units, unless the cells were split
    n_cells, n_control = fit.contrast.n[units], fit.contrast.n_control[units]
    n: Array = n_cells.astype(np.int64) if (n_cells == np.rint(n_cells)).all() else n_cells
    table = table.assign(n_cells=n[scored], n_control=n_control[scored])
    if not design.facts.counts_cells:
        table[["n_cells", "n_control"]] = np.nan
    found: dict[str, Array] = {"effect": arrays.get("effect", arrays["difference"])[scored]}
    if design.asked.split_cells:
        table = table.assign(tested_n_cells=n[tested], tested_n_control=n_control[tested])
    if design.asked.split_cells or "effect" in arrays:
        found["tested_effect"] = arrays["difference"][tested]
    return table, found


def flag_genes(design: Design, arrays: OfUnits) -> Texts:
    """Return each gene's status in each context, and set the effects of the non-finite ones to NaN in place."""
    context: Ints = np.tile(design.row_context, design.n_halves)
    statuses = []
    for k in range(max(len(design.contexts), 1)):
        units = np.flatnonzero(context == k)
        differences = arrays["difference"][units] if design.contexts else arrays["difference"]
        status = gene_status(differences, whole_gene=design.facts.rows_are == "cells")
        for name in {"difference", "effect"} & arrays.keys():
            arrays[name][units[:, None], status == "non-finite"] = np.nan
        is_gene = design.genes.is_gene
        statuses.append(status if is_gene is None else np.where(is_gene, status, "other feature"))
    return np.array(statuses, dtype=object)


def gene_status(effect: Floats, whole_gene: bool) -> Texts:
    """Tell whether each gene is "non-finite" (with `whole_gene`, in any one row), "constant" (no effects) or "ok"."""

    def scan(rows: slice) -> Bools:
        """Mark the genes that have a value which is not finite, a finite one, and a finite one other than zero."""
        finite = np.isfinite(effect[rows])
        return np.stack([~finite.all(axis=0), finite.any(axis=0), (finite & (effect[rows] != 0)).any(axis=0)])

    flags = np.zeros((3, effect.shape[1]), dtype=bool)
    for part in map_threads(scan, slices(*effect.shape)):
        flags |= part
    has_gaps, has_values, moves = flags
    broken = (has_gaps & whole_gene) | ~has_values
    return np.select([broken, ~moves], ["non-finite", "constant"], "ok").astype(object)
