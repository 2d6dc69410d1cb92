"""Effects against control, and whether the stored ones still match the screen."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._contrast import Contrast, contrast
from scpconf._data._design import Design, read_design
from scpconf._data._labels import factorize, label_hash, text
from scpconf._result import Result
from scpconf._steps._run import Run, check_count, seed_of
from scpconf.core._threads import map_threads, slices

STEP = "perturbation_effects"
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("pert_key", "control", "layer", "size_key", "gene_symbols", "targets")),
    **dict.fromkeys(("batch_key", "context_key", "n_cells_key", "variance_layer")),
    **{"normalize": "auto", "effect": "difference", "separator": "+", "min_cells": 10, "split_cells": False, "rng": 0},
}
_MEANING = ("effect", "normalized", "against", "layer", "has_variance", "rows_are")  # what the fingerprint cannot see


def compute(run: Run, **options: Any) -> None:
    """Start a new result from the screen."""
    if run.standalone:
        raise ValueError("This object is a result, and holds no cells to compute effects from. Pass the screen.")
    _reduce(run, _design(run, DEFAULTS | tidy(options)))


def ensure(run: Run, **given: Any) -> None:
    """Keep the stored effects if the screen and the `given` options still match them."""
    if run.standalone:
        if given:
            raise ValueError(f"This object is a result, whose effects are fixed. Drop {_log.listing(given)}.")
        return
    if run.design is not None and not given:
        return
    options, given = _remembered(run), tidy(given)
    if given.get("pert_key", options["pert_key"]) != options["pert_key"] and options["pert_key"] is not None:
        options |= {"control": None, "targets": None}  # they describe the labels of the other column
    design = _design(run, options | given)
    if run.stored is not None and _matches(run.stored.params[STEP], design):
        run.design, run.stored.skipped, run.stored.genes = design, design.skipped, design.genes
        run.stored.record(STEP, _storable(design.settled))
        return
    if run.stored is not None:
        _log.info("the cells, labels or options have changed: computing the effects again")
    _reduce(run, design)


def _design(run: Run, options: dict[str, Any]) -> Design:
    design = read_design(run.screen, options)
    detected = [name for name in DEFAULTS if options[name] is None and design.settled[name] is not None]
    design.settled.update(detected=detected, fingerprint=design.fingerprint())
    return design


def tidy(options: dict[str, Any]) -> dict[str, Any]:
    """Check the options that can be checked alone, and give each one form."""
    options = {name: value.item() if isinstance(value, np.generic) else value for name, value in options.items()}
    for name, choices in (("normalize", ("auto", True, False)), ("effect", ("difference", "lfc"))):
        _log.check_choice(name, options.get(name, choices[0]), choices)
    if "min_cells" in options:
        options["min_cells"] = check_count("min_cells", options["min_cells"], 0)
    if "rng" in options:
        options["rng"] = seed_of(options["rng"])
    if "split_cells" in options:
        options["split_cells"] = bool(options["split_cells"])
    if "separator" in options:
        options["separator"] = options["separator"] or ""
    if (control := options.get("control")) is False:
        options["control"] = []
    elif control is not None:
        options["control"] = sorted({text(c) for c in (control if pd.api.types.is_list_like(control) else [control])})
        if not options["control"]:
            raise ValueError("`control` is empty. Name the control's label, or leave `control` out to have it found.")
    if isinstance(targets := options.get("targets"), Mapping | pd.Series):
        options["targets"] = {
            text(label): "+".join(map(text, aim)) if pd.api.types.is_list_like(aim) else text(aim)
            for label, aim in targets.items()
        }
    elif not isinstance(targets, str | None):
        raise TypeError("`targets` must be a mapping from label to target gene, or the name of a column of `.obs`.")
    return options


def _storable(settled: dict[str, Any]) -> dict[str, Any]:
    targets = settled["targets"]
    if isinstance(targets, dict):  # labels are values, never keys
        return settled | {"targets": {"labels": list(targets), "genes": list(targets.values())}}
    return settled


def _remembered(run: Run) -> dict[str, Any]:
    """The user's options of the last run. What was detected is detected again, but the label column stays."""
    if run.stored is None:
        return dict(DEFAULTS)
    options = run.stored.options(STEP, DEFAULTS)
    for name in run.stored.params[STEP].get("detected", []):
        if name != "pert_key" or options[name] not in run.screen.columns:
            options[name] = None
    if isinstance(options["targets"], dict):
        options["targets"] = dict(zip(options["targets"]["labels"], options["targets"]["genes"], strict=True))
    return options


def _matches(stored: dict[str, Any], design: Design) -> bool:
    then, now = stored["fingerprint"], design.settled["fingerprint"]
    # A matrix on disk has no hash of all its values, and neither had one that was on disk at the time.
    same = all(then[name] == now[name] for name in now if then[name] and now[name])
    return same and all(stored.get(name) == design.settled[name] for name in _MEANING)


def _reduce(run: Run, design: Design) -> None:
    settled, n_rows, n_contexts = design.settled, len(design.rows), max(len(design.contexts), 1)
    found = contrast(design)
    tested, scored = slice(0, n_rows), slice(-n_rows, None)  # the same rows, unless the cells were split
    counted = settled["rows_are"] == "cells" or settled["n_cells_key"] is not None

    rows = design.rows.assign(n_cells=_whole(found.n_cells[scored]), n_control=found.n_control[scored])
    if not counted:
        rows[["n_cells", "n_control"]] = np.nan
    result = Result(rows, design.genes, design.contexts, skipped=design.skipped)
    result.pairs["effect"] = found.effect[scored]
    result.per_gene["control_mean"] = found.control_mean[-n_contexts:]
    if found.variance is not None:
        rows["control_df"] = found.control_df[tested]
        result.pairs["variance"] = found.variance[tested]
        if found.rest_variance is None:
            result.per_gene["control_variance"] = found.control_variance[:n_contexts]
        else:
            result.pairs["control_variance"] = found.rest_variance[tested]
    if settled["split_cells"]:
        rows["tested_n_cells"], rows["tested_n_control"] = _whole(found.n_cells[tested]), found.n_control[tested]
    if settled["split_cells"] or settled["effect"] == "lfc":
        result.pairs["tested_effect"] = found.difference[tested]
    result.per_gene["status"] = _flag_genes(result, found, whole_gene=settled["rows_are"] == "cells")
    rows["unmatched_targets"] = design.genes.unmatched(rows["targets"])
    result.record(STEP, _storable(settled))
    if run.stored is not None:
        _carry_over(run.stored, result)
    run.stored, run.design = result, design
    _report(result, settled)


def _whole(n: np.ndarray) -> np.ndarray:
    return n.astype(np.int64) if (n == np.rint(n)).all() else n


def _flag_genes(result: Result, found: Contrast, whole_gene: bool) -> np.ndarray:
    """Status of each gene in each context. Among cells, one NaN or infinity takes out the whole gene."""
    status = []
    halves = [array.reshape(-1, *result.shape) for array in (found.difference, found.effect)]
    for rows in result.by_context():
        broken, constant = degenerate(halves[0][:, rows].reshape(-1, len(result.genes)), whole_gene)
        for array in halves if broken.any() else ():
            array[:, np.arange(len(result.rows))[rows, None], broken] = np.nan
        status.append(np.select([broken, constant], ["non-finite", "constant"], "ok"))
    return np.array(status, dtype=object)


def degenerate(effect: np.ndarray, whole_gene: bool) -> tuple[np.ndarray, np.ndarray]:
    """Genes without values (with `whole_gene`, lacking any one), and genes on which every effect is zero."""

    def scan(rows: slice) -> np.ndarray:
        finite = np.isfinite(effect[rows])
        return np.stack([~finite.all(axis=0), finite.any(axis=0), (finite & (effect[rows] != 0)).any(axis=0)])

    blank = np.zeros((3, effect.shape[1]), dtype=bool)
    gaps, known, moves = np.any([blank, *map_threads(scan, slices(*effect.shape))], axis=0)
    return (gaps & whole_gene) | ~known, ~moves


def _carry_over(old: Result, new: Result) -> None:
    """Keep the options of the later steps, and the sets and labels that the user gave them."""
    new.pending = {step: params for step, params in (old.pending | old.params).items() if step != STEP}
    position = old.row_names.get_indexer(new.row_names)
    for name in [name for name in old.pairs if name.startswith("given_")]:
        new.pairs[name] = np.where(position[:, None] >= 0, old[name][position], -1).astype(np.int8)
    new.graphs |= {name: graph for name, graph in old.graphs.items() if name.startswith("given_")}


def _report(result: Result, settled: dict[str, Any]) -> None:
    against = {"control": _log.listing(settled["control"]), "rest": "all other cells", "nothing": "zero"}
    _log.info(
        f"effects of {len(result.rows):,} perturbations in `.obs[{settled['pert_key']!r}]` "
        f"against {against[settled['against']]}; the rows are {settled['rows_are']}"
    )
    for name in set(settled["detected"]) - {"pert_key", "control"}:
        _log.info(f"detected {name}={settled[name]!r}")
    if settled["normalized"]:
        size = "each row's sum" if settled["size_key"] is None else f"`.obs[{settled['size_key']!r}]`"
        _log.info(f"the values are counts: normalised to 10,000 by {size}, then log1p, on the fly")
    elif settled["size_key"] is not None:
        _log.warning("`size_key` was not used, since the values were not normalised. normalize=True forces that.")
    if settled["layer"] == "X_pert":
        _log.info("Mixscape's X_pert is control minus cell: the effects' signs were turned")
    if settled["n_dropped"]:
        _log.info(f"dropped {settled['n_dropped']:,} rows that are unassigned, or lack a label, batch or context")
    if len(result.skipped):
        names = _log.listing(result.skipped["perturbation"].unique())
        _log.warning(f"skipped {names} ({result.skipped['reason'].iloc[0]}): their effects are unknown")
    if unmatched := sorted({name for joined in result.rows["unmatched_targets"] for name in joined.split("+") if name}):
        _log.info(f"targets that are not measured, or that match several genes: {_log.listing(unmatched)}")
    for status, say in (("constant", _log.info), ("non-finite", _log.warning)):
        if (flagged := (result.per_gene["status"] == status).any(axis=0)).any():
            say(f"{status} genes get no test and no interval: {_log.listing(result.genes.shown[flagged])}")


def caution_if_relabelled(run: Run) -> None:
    """Warn if the labels no longer fit the stored result. This reads `.obs`, and no cell."""
    params = run.result.params[STEP]
    if run.standalone or not run.screen.adata.n_obs or params["pert_key"] not in run.screen.columns:
        return
    if label_hash(*factorize(run.screen.obs(params["pert_key"], "pert_key"))) != params["label_hash"]:
        _log.caution(
            "The cells or their labels have changed since this result was stored, and it describes the earlier ones. "
            "Run `tl.selective_conformal` again to bring it up to date."
        )
