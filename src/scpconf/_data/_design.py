"""The design of a screen: which rows of the matrix form which perturbation, control, batch and context."""

from __future__ import annotations

import hashlib
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._genes import Genes
from scpconf._data._labels import CONTROL, DROPPED, Labels, factorize, find_labels, label_hash
from scpconf._data._matrix import Matrix
from scpconf._data._reduce import Cells, Codes, Groups, one_group
from scpconf._data._screen import Screen
from scpconf._data._source import read_source

MAX_ROWS = 200_000  # perturbations × contexts
BYTES_PER_PAIR = 40  # the sums, and the arrays of a default run


@dataclass(frozen=True)
class Design:
    """Everything that `perturbation_effects` needs to know before it reads the values.

    `rows` has one line per perturbation and context that is large enough. For each row of the matrix, `row` gives its
    line there, `CONTROL` or `DROPPED`; `context`, `batch` and `half` (1: scored; 0: tested) say where it belongs.
    """

    source: Cells | Groups
    genes: Genes
    rows: pd.DataFrame
    skipped: pd.DataFrame
    contexts: list[str]
    batches: list[str]
    row: Codes
    context: Codes
    batch: Codes
    half: Codes
    settled: dict[str, Any]  # the options, with what was detected filled in

    @property
    def row_context(self) -> Codes:
        """The context of each line of `rows`."""
        return context_positions(self.rows, self.contexts)

    def fingerprint(self) -> dict[str, str]:
        """Hashes that differ when anything that the effects rest on does."""
        source = self.source
        digest = hashlib.sha1(repr((self.rows.to_numpy().tolist(), self.genes.shown.tolist())).encode())
        for array in (self.row, self.context, self.batch, self.half, source.sizes, source.n_cells):
            if array is not None:
                digest.update(np.ascontiguousarray(array).data)
        matrices: list[Matrix] = [m for m in (source.matrix, getattr(source, "variance", None)) if m is not None]
        sample, full = ("".join(hashes) for hashes in zip(*(m.fingerprint() for m in matrices), strict=True))
        return {"design": digest.hexdigest(), "sample": sample, "values": full}


def context_positions(rows: pd.DataFrame, contexts: list[str]) -> Codes:
    """The position of each line's context among `contexts`; 0 where there are none."""
    return pd.Index(contexts).get_indexer(rows["context"]) if contexts else np.zeros(len(rows), dtype=np.int64)


def read_design(screen: Screen, options: dict[str, Any]) -> Design:
    """Check the options of `perturbation_effects` against the object, and settle the ones left open."""
    if min(screen.adata.shape) == 0:
        raise ValueError(f"The object has shape {screen.adata.shape}. Check the filters that made it.")
    control = options["control"]
    labels = find_labels(screen, options["pert_key"], control, options["targets"], options["separator"])
    if (labels.codes == DROPPED).all():
        raise ValueError(f"Every label in `.obs[{labels.key!r}]` is missing or unassigned. Check `pert_key`.")
    context, contexts = _strata(screen, options, "context_key")
    batch, batches = _strata(screen, options, "batch_key")
    codes = np.where((context < 0) | (batch < 0), DROPPED, labels.codes)
    source, settled = read_source(screen, labels, codes, context * max(len(batches), 1) + batch, options)
    against = _check_control(labels, control, options)
    weights = source.n_cells
    codes[weights == 0] = DROPPED

    member = codes >= 0
    line, found = pd.factorize(context[member] * len(labels.names) + codes[member], sort=True)
    names = found % max(len(labels.names), 1)
    rows = pd.DataFrame({"perturbation": np.array(labels.names, dtype=object)[names]})
    if contexts:
        rows["context"] = np.array(contexts, dtype=object)[found // len(labels.names)]
    rows["targets"] = np.array(labels.targets, dtype=object)[names]
    rows["n_cells"] = np.bincount(line, weights[member], minlength=len(rows))
    counted = isinstance(source, Cells) or settled["n_cells_key"] is not None
    least = max(options["min_cells"], 4 if options["split_cells"] else 2 if settled["has_variance"] else 1)
    large = (rows["n_cells"] >= least).to_numpy() | (not counted)
    if not large.any():
        raise ValueError(
            f"No perturbation in `.obs[{labels.key!r}]` has {least} cells or more. The commonest labels are "
            f"{labels.commonest()}. Check `pert_key`, or lower `min_cells`."
        )
    skipped = rows[~large].drop(columns="targets").assign(reason=f"fewer than {least} cells").reset_index(drop=True)
    rows = rows[large].reset_index(drop=True)
    _check_size(len(rows) * (1 + options["split_cells"]), screen.adata.n_vars, labels)

    row = codes.copy()
    # Against the rest, the cells of a skipped group still belong to the rest of the others.
    row[member] = np.where(large, np.cumsum(large) - 1, CONTROL if against == "rest" else DROPPED)[line]
    half = _halves(row, context, batch, options["rng"]) if options["split_cells"] else one_group(len(row))
    if options["gene_symbols"] is None:
        genes = Genes.naming(screen.adata, (t for joined in labels.targets for t in joined.split("+")))
    else:
        genes = Genes.of(screen.adata, options["gene_symbols"])
    settled |= {
        "pert_key": labels.key,
        "control": labels.controls if control is None else control,
        "against": against,
        "separators": labels.separators,
        "gene_symbols": genes.symbol_key,
        "label_hash": label_hash(*labels.raw),
        "n_dropped": int(np.count_nonzero(codes == DROPPED)),
    }
    return Design(source, genes, rows, skipped, contexts, batches, row, context, batch, half, options | settled)


def _strata(screen: Screen, options: dict[str, Any], argument: str) -> tuple[Codes, list[str]]:
    if options[argument] is None:
        return one_group(screen.adata.n_obs), []
    values = screen.obs(options[argument], argument)
    codes, names = factorize(values)
    if blank := [name for name in names if name in ("", "nan")]:
        codes, names = factorize(np.array([None if n in blank else n for n in names] + [None], dtype=object)[codes])
    if not names:
        raise ValueError(f"`.obs[{options[argument]!r}]` has no values. Fill it in, or drop `{argument}`.")
    return codes, names


def _check_control(labels: Labels, control: list[str] | None, options: dict[str, Any]) -> str:
    """What effects are measured against: "control", "rest", or "nothing" for values that are effects already."""
    where = f"`.obs[{labels.key!r}]`"
    if control == [] or (control == ["rest"] and not labels.controls):
        if options["batch_key"] is not None:
            raise ValueError("`batch_key` compares with the control cells of each batch. Name a `control`, or drop it.")
        return "rest" if control else "nothing"
    if control is None and len(labels.controls) > 1:
        raise ValueError(
            f"{where} has several labels that look like controls: {_log.listing(labels.controls)}. "
            f"Pass the right one as `control=`, or pool them with control={labels.controls}."
        )
    missing = sorted(set(control or ()) - set(labels.controls))
    if missing or not labels.controls:
        cause = f"The control {_log.listing(missing)} is not" if missing else "No usual name for a control is"
        raise ValueError(
            f"{cause} in {where}, whose commonest labels are {labels.commonest()}. Pass the control's label or labels "
            "as `control=` (guides can also be mapped to it with `targets=`), control='rest' to compare each "
            "perturbation with all other cells, or control=False if the values are effects already."
        )
    return "control"


def _check_size(n_rows: int, n_genes: int, labels: Labels) -> None:
    needed, have = n_rows * n_genes * BYTES_PER_PAIR, memory_limit()
    if n_rows > MAX_ROWS or needed > have:
        limit = f"the limit is {MAX_ROWS:,} perturbations" if n_rows > MAX_ROWS else f"there are {have / 1e9:,.0f} GB"
        raise MemoryError(
            f"{n_rows:,} perturbations × {n_genes:,} genes need about {needed / 1e9:,.0f} GB of memory, and {limit}. "
            f"Check that `.obs[{labels.key!r}]` holds perturbations (its commonest labels are {labels.commonest()}), "
            "or run on fewer genes or one context at a time."
        )


def memory_limit() -> float:
    """Bytes of memory of this machine, or of this container if that has less; infinite where unknown."""
    limit = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")) if hasattr(os, "sysconf") else np.inf
    try:
        return min(limit, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return limit


def _halves(row: Codes, context: Codes, batch: Codes, seed: int) -> Codes:
    """Deal the cells of each group, in random order and batch by batch, into two halves."""
    order = np.lexsort((np.random.default_rng(seed).random(len(row)), batch, row, context))
    half = np.empty_like(row)
    half[order] = np.arange(len(row)) % 2
    return half
