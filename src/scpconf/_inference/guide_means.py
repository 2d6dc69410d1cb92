"""Each guide's mean for the pairs that matter most: the hits, the own targets and the listed pairs.

A result keeps those, so that it can show them guide by guide without the cells. Keeping all would multiply its size.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpconf._io.genes import indicator
from scpconf._model import measure
from scpconf._model.splits import Split
from scpconf._result.empty_genes import narrowed
from scpconf._result.pair_tables import positions_of
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf.core._types import Ints

TABLE = "guide_means"


def to_keep(run: Run, result: Result, *, may_read: bool) -> pd.DataFrame | None:
    """Return the table to store with `result`, which has the hits; `None` if no guide's mean is at hand.

    The means come from the pass that has just measured the effects, or else from the table that is stored. If that
    lacks some and `may_read` is true, the cells are read again.
    """
    if result.facts.guide_column is None and not result.facts.high_moi:
        return None
    if "given_pairs" in result.pairs:  # the hits are among those
        rows, genes = np.nonzero(result["given_pairs"] == 1)
    else:
        rows, genes = np.divmod(np.flatnonzero(called := narrowed(result)["de"]), called.shape[1])
        genes = genes if result.columns is None else result.columns.genes[genes]
    own = np.ravel_multi_index(indicator(result.targets(), len(result.genes)).nonzero(), result.shape)
    keys = np.union1d(rows * len(result.genes) + genes, own)
    rows, genes = np.divmod(keys, len(result.genes))
    means = at_hand(result, rows, genes)
    if may_read and run.has_cells and means["pair"].nunique() < len(rows):
        design = run.cells("A guide's mean")[1]
        if (split := Split.by_guide(design)) is not None:
            means = measure.part_means(design, split, rows)(rows, genes)
    if means.empty:
        return None
    pair, names = means.pop("pair").to_numpy(), result.genes.names.to_numpy(object)
    return means.assign(row=pd.Categorical(result.row_names)[rows[pair]], var_name=pd.Categorical(names)[genes[pair]])


def at_hand(result: Result, rows: Ints, genes: Ints) -> pd.DataFrame:
    """Return the lines of `PartMeans` for those of a list of pairs that need no pass over the cells."""
    if result.guide_means is not None:
        return result.guide_means(rows, genes)
    if (stored := result.tables.get(TABLE)) is None:
        return pd.DataFrame({"pair": np.zeros(0, np.int64)})
    row, gene = positions_of(stored["row"], result.row_names), positions_of(stored["var_name"], result.genes.names)
    keys = np.where((row >= 0) & (gene >= 0), row * len(result.genes) + gene, -1)
    pair = pd.Index(rows * len(result.genes) + genes).get_indexer(keys)
    found = stored.drop(columns=["row", "var_name"]).assign(pair=pair)[pair >= 0]
    return found.sort_values("pair", kind="stable", ignore_index=True)
