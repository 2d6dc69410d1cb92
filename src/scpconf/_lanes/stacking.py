"""Stacking the lanes' genes into one AnnData, and giving its cells their lanes and the columns of a sample sheet."""

from __future__ import annotations

from collections.abc import Mapping

import anndata as ad
import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._io import pipelines
from scpconf._io.count_files import Counts
from scpconf._io.features import ANTIBODIES_KEY
from scpconf._io.genes import ID_COLUMNS, SYMBOL_COLUMNS
from scpconf._io.ledger import Ledger
from scpconf._io.screen import LANE, barcode_suffixes
from scpconf._lanes.parts import Part
from scpconf._lanes.sheet import Line
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._types import Ints


def gene_positions(var: pd.DataFrame, reference: pd.DataFrame) -> Ints:
    """Return where each gene of one table is in another, or -1: by identifier, or else by the names that fit best."""
    ids = [next((name for name in ID_COLUMNS if name in table), None) for table in (var, reference)]

    def spellings(table: pd.DataFrame, own_ids: str | None) -> list[pd.Index]:
        if all(ids):
            return [pd.Index(table[own_ids])]
        return [table.index, *(pd.Index(table[name]) for name in (own_ids, *SYMBOL_COLUMNS) if name in table)]

    best = np.full(len(var), -1)
    for own in spellings(var, ids[0]):
        for theirs in spellings(reference, ids[1]):
            if own.equals(theirs):
                return np.arange(len(var))
            if own.is_unique and theirs.is_unique:
                best = max(best, theirs.get_indexer(own), key=lambda found: np.count_nonzero(found >= 0))
    return best


def name_lanes(parts: list[Part]) -> list[str]:
    """Return a distinct name for each part, and write its cells' lanes to the column `lane`.

    A part is one lane, unless a column `lane` of its own or its barcodes' suffixes divide it into several.
    """
    names = []
    for part in parts:
        given, own = part.lines[0].name, pipelines.lane_name(part.file)
        is_alone = sum(other.lines == part.lines for other in parts) == 1
        names.append(own if not given else given if is_alone else f"{given} {own}")
    if len(set(names)) < len(names):  # as for the samples of several runs
        runs = [pipelines.lane_name(pipelines.run_folder(part.file).parent / "matrix.mtx") for part in parts]
        names = [f"{run} {name}" if len(set(runs)) > 1 else name for run, name in zip(runs, names, strict=True)]
    if len(set(names)) < len(names) or not all(names):
        names = [f"{name} {k}".strip() for k, name in enumerate(names, 1)]
    for part, name in zip(parts, names, strict=True):
        obs = part.genes.obs
        within = (
            obs[LANE].astype(str).where(obs[LANE].notna(), "unknown") if LANE in obs else barcode_suffixes(obs.index)
        )
        if within is None or within.nunique() < 2:
            obs[LANE] = name
        else:
            obs[LANE] = ("" if len(parts) == 1 else f"{name}-") + within.to_numpy(object)
    return names


def add_columns(obs: pd.DataFrame, lines: Mapping[str, Line]) -> None:
    """Give the cells the further columns of the sheet's line about their lane, in place of any of the same name."""
    lanes = obs[LANE].astype(str)
    for name in next(iter(lines.values())).columns:
        values = pd.Categorical(lanes.map({lane: line.columns[name] or None for lane, line in lines.items()}))
        if name in obs and (obs[name].astype(str).to_numpy() != values.astype(str)).any():
            findings.adjusted("columns", f"The sample sheet's column {name!r} takes the place of the cells' own.")
        obs[name] = values


def stack(parts: list[Part], names: list[str], ledger: Ledger) -> Counts:
    """Put the cells of several parts below one another, with the genes of the first and the columns that all have."""
    first, *others = lanes = [part.genes for part in parts]
    if not others:
        return first
    for k, part in enumerate(parts[1:], 1):
        order = order_of_genes(parts[0], part)
        lanes[k] = lanes[k] if (order == np.arange(len(order))).all() else lanes[k][:, order].copy()
    ledger.add_names(
        "columns",
        (name for lane in lanes for name in lane.obs if not all(name in other.obs for other in lanes)),
        "some lanes lack them",
    )
    layers = [set(lane.layers) for lane in lanes]
    ledger.add_names("layers", sorted(set.union(*layers) - set.intersection(*layers) - {None}), "some lanes lack them")
    if len({lane.X is None for lane in lanes}) > 1:
        raise ValueError(f"Some of {listing(names)} have a main matrix, and others only layers. Store them alike.")
    var, numbers = first.var, pd.DataFrame(index=pd.RangeIndex(first.n_vars).astype(str))
    for lane in lanes:  # the genes are in one order now, and their names may repeat or be spelled otherwise
        lane.var = numbers
    values = _stacked_values(lanes) if all(sparse.issparse(lane.X) for lane in lanes) else None
    antibodies = [lane.obsm.pop(ANTIBODIES_KEY, lane.obs[[]]) for lane in lanes]
    joined = ad.concat(lanes, keys=names, index_unique="-", uns_merge="same")
    joined.var = var
    if any(own.shape[1] for own in antibodies):  # a lane that lacks an antibody has no values of it
        joined.obsm[ANTIBODIES_KEY] = pd.concat(antibodies).set_axis(joined.obs_names)
    if values is not None:
        joined.X = values
    return joined


def _stacked_values(lanes: list[Counts]) -> sparse.csr_matrix:
    """Move the lanes' sparse matrices into one. Each is freed as it is copied, so the screen is never held twice."""
    starts = np.cumsum([0, *(lane.X.nnz for lane in lanes)])
    data = np.empty(starts[-1], np.result_type(*(lane.X.dtype for lane in lanes)))
    indices, row_ends = np.empty(starts[-1], np.int32 if starts[-1] < 2**31 else np.int64), [starts[:1]]
    for lane, start, stop in zip(lanes, starts, starts[1:], strict=False):
        own, lane.X = lane.X.tocsr(), None
        data[start:stop], indices[start:stop] = own.data, own.indices
        row_ends.append(start + own.indptr[1:])
    row_starts = np.concatenate(row_ends).astype(indices.dtype)
    return sparse.csr_matrix((data, indices, row_starts), (len(row_starts) - 1, lanes[0].n_vars))


def order_of_genes(one: Part, other: Part) -> Ints:
    """Return where each gene of `one` is in `other`. Parts whose genes differ are refused, with examples."""
    order = gene_positions(one.genes.var, other.genes.var)
    if one.genes.n_vars == other.genes.n_vars and (order >= 0).all():
        return order
    sides = []
    for part, own, theirs in ((one, one.genes.var, other.genes.var), (other, other.genes.var, one.genes.var)):
        only = own.index[gene_positions(own, theirs) < 0]
        sides.append(f"{part.title} has {len(own):,}" + f", and alone {listing(only, 2)}" * bool(len(only)))
    raise ValueError(
        f"The lanes have different genes: {'; '.join(sides)}. Count them against the same reference, and filter none "
        "out. If one file holds guides, name it in --guides or --samples."
    )
