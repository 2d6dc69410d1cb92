"""An answer for every tested pair."""

from __future__ import annotations

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from scpconf._inference.listed_pairs import in_order_of_list, unanswered
from scpconf._io.screen import Screen
from scpconf._questions.answers import NEGLIGIBLE, describe_pairs
from scpconf._questions.by_part import split_up
from scpconf._result import store
from scpconf._result.pair_tables import check_length
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._util import messages
from scpconf._util.arguments import Data, OneOrMore
from scpconf._util.checks import check_choice
from scpconf._util.docstrings import gene_or_genes, shared
from scpconf.core._types import Ints


@gene_or_genes
@shared
def effects(
    adata: Data,
    perturbations: OneOrMore | None = None,
    genes: OneOrMore | None = None,
    *,
    by: Literal["perturbation", "guide", "replicate"] = "perturbation",
    negligible: float = NEGLIGIBLE,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> pd.DataFrame:
    """For each pair, whether the gene moved, is unchanged, or cannot be told; and what could have been seen.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.affected_genes` or a later step.
    perturbations
        One label or several; by default all.
    genes
        One gene or several; by default all. Where `pairs` were listed, only those are given, unless both
        `perturbations` and `genes` are named.
    by
        `"guide"` or `"replicate"` gives a line for each of those in each pair. The replicates are the column in
        `replicate_key` or `batch_key`, or else one with a name such as `replicate` or `donor`. Both read the cells,
        but a result keeps the guides of hits, own targets and listed pairs.
    negligible
        The largest change that counts as none, as a log2 fold change. 0.5 is a fall by 29% or a rise by 41%.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per `perturbation` and `gene` (and `context`) with `n_cells`, and the measured `log2_fold_change` between
    `log2_fold_change_lower` and `log2_fold_change_upper`. It is never shrunk, and its interval's promise is "estimate".
    Values that are no expression have an `effect` instead, and `negligible` and `detectable` are in its unit.

    `answer` is `"down"` or `"up"` for a hit of the whole screen, however small. Otherwise it is `"unchanged"` if the
    interval lies within ±`negligible`, and `"open"` if it does not, or if there is none. With the default 90%
    intervals, a pair that moves by `negligible` is called unchanged about 5% of the time.

    `detectable` is the size of the smallest fall that would have been a hit of the whole screen with a power of 0.8
    (80% of the time), as a positive log2 fold change. It takes the screen's other hits as they are: more of them lower
    the bar. It is infinite where even a total loss would have been missed. It is NaN for a pair without a test, and
    once genes or perturbations were taken out of the result.

    `pvalue` is that of the test. `qvalue`, `screen_qvalue`, `rests_on` and `explained_by` are as in
    :func:`~scpconf.get.affected_genes`. With a list of pairs, there are also `listed`, `positive_control` and the
    list's further columns. A pair that is not listed has no test, and so cannot be `"down"` or `"up"`.

    A line for a `guide` or a `replicate` has the figures of its own cells, whose noise alone its interval and `pvalue`
    allow for. It is `"down"` or `"up"` if the whole pair is, and its own interval agrees.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.affected_genes(adata)
    >>> target = sc_cp.get.perturbations(adata).index[0]
    >>> sc_cp.get.effects(adata, target, target)["answer"].tolist()
    ['down']
    """
    check_choice("by", by, ("perturbation", "guide", "replicate"))
    if isinstance(negligible, bool) or not isinstance(negligible, Real) or not 0 < negligible < np.inf:
        raise ValueError(f"`negligible` must be a positive number, such as 0.5, and not {negligible!r}.")
    stored = store.read(adata, key, mod, gene_symbols)
    stored.require("affected_genes")
    rows, columns = _chosen_pairs(stored, perturbations, genes)
    table = describe_pairs(stored, rows, columns, negligible)
    if by == "perturbation":
        return table
    return split_up(Run(Screen.of(adata, mod, key), key, stored), table, rows, columns, by, negligible)


def _chosen_pairs(stored: Result, perturbations: OneOrMore | None, genes: OneOrMore | None) -> tuple[Ints, Ints]:
    """Return the row and the gene of each pair that was asked for."""
    rows, columns = stored.select(perturbations), stored.genes.select(genes)
    if "given_pairs" in stored.pairs and (perturbations is None or genes is None):
        if perturbations is None and genes is None and (n_left_out := len(unanswered(stored))):
            messages.log_warning(f"left out {n_left_out:,} listed pairs whose perturbation or gene the result lacks")
        row, column = in_order_of_list(stored)
        is_chosen = np.isin(row, rows) & np.isin(column, columns)
        return row[is_chosen], column[is_chosen]
    check_length(len(rows), len(columns))
    return np.repeat(rows, len(columns)), np.tile(columns, len(rows))
