"""Tidy tables with one line per pair."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from scpconf._result.result import Result
from scpconf.core._types import Array, Ints

MAX_LINES = 200_000_000


def pair_names(result: Result, rows: pd.DataFrame, row: Ints, gene: Ints) -> dict[str, pd.Categorical]:
    """The columns that say which pair each line is about. `row` points into `rows`."""
    columns = {name: pd.Categorical(rows[name])[row] for name in ("perturbation", "context") if name in rows}
    columns["gene"] = pd.Categorical(result.genes.shown)[gene]
    if result.genes.symbols is not None:
        columns["var_name"] = pd.Categorical(result.genes.names)[gene]
    return {name: values.remove_unused_categories() for name, values in columns.items()}


def pair_table(
    result: Result, rows: pd.DataFrame, genes: Ints, columns: Mapping[str, Array], texts: Mapping[str, str]
) -> pd.DataFrame:
    """Every one of `rows` with every one of `genes`. `columns` are arrays of that shape; `texts` hold for all lines."""
    row, gene = np.repeat(np.arange(len(rows)), len(genes)), np.tile(genes, len(rows))
    same = {name: pd.Categorical.from_codes(np.zeros(len(row), np.int8), [value]) for name, value in texts.items()}
    return pd.DataFrame(pair_names(result, rows, row, gene) | {k: v.ravel() for k, v in columns.items()} | same)


def check_length(n_rows: int, n_genes: int) -> None:
    """Refuse a table that is too long to be of use, before building it."""
    if n_rows * n_genes > MAX_LINES:
        raise MemoryError(
            f"A table of {n_rows:,} perturbations × {n_genes:,} genes is above the limit of {MAX_LINES:,} lines. "
            "Name some in `perturbations=` or `genes=`; `get.result` holds all measured pairs as arrays."
        )


def positions_of(names: pd.Series, among: pd.Index) -> Ints:
    """Return the position of each of a stored table's `names`; -1 for one that `among` lacks, or has twice."""
    stored, is_single = pd.Categorical(names), ~among.duplicated(keep=False)
    position = np.append(np.flatnonzero(is_single), -1)[among[is_single].get_indexer(stored.categories)]
    return np.asarray(position[stored.codes])
