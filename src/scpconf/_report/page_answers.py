"""What the page's script needs to give every pair's answer, and each guide's part in a hit."""

from __future__ import annotations

import base64

import numpy as np
import pandas as pd

from scpconf._inference import guide_means
from scpconf._inference.fold_changes import has_fold_changes, has_means
from scpconf._questions.answers import NEGLIGIBLE, is_unchanged, plain_sizes, size_name
from scpconf._questions.by_part import sizes_of_parts
from scpconf._report.contents import Contents
from scpconf.core._threads import slices
from scpconf.core._types import Bools, Ints

_MOST_MARKS = 20_000_000  # pairs that get a bit each, which takes a sixth of a byte in the page
_BITS_OF_A_POSITION = 54  # what a pair's position takes when written out


def marks(contents: Contents) -> dict[str, object]:
    """Return which pairs are `unchanged` and which are `listed`, each as `None` where that does not apply or fit."""
    result, listed = contents.result, contents.listed
    n_pairs = result.shape[0] * result.shape[1]
    if listed is not None:
        positions = listed.rows * len(result.genes) + listed.genes
        unchanged = positions[(listed.measured["answer"] == "unchanged").to_numpy()]
        return {"unchanged": _at(unchanged, n_pairs), "listed": _at(positions, n_pairs)}
    if n_pairs > _MOST_MARKS:
        return {"unchanged": None, "listed": None}
    is_marked = np.empty(n_pairs, dtype=bool)
    for block in slices(n_pairs, 1):
        sizes = plain_sizes(result, *np.divmod(np.arange(block.start, block.stop), len(result.genes)))
        is_marked[block] = is_unchanged(sizes, NEGLIGIBLE)
    return {"unchanged": _as_bits(is_marked), "listed": None}


def _at(positions: Ints, n_pairs: int) -> dict[str, object]:
    """Encode the pairs at some positions in the shorter way: as that list, or as a bit for every pair."""
    if len(positions) * _BITS_OF_A_POSITION < n_pairs:
        return {"at": positions.tolist()}
    is_marked = np.zeros(n_pairs, dtype=bool)
    is_marked[positions] = True
    return _as_bits(is_marked)


def _as_bits(is_marked: Bools) -> dict[str, object]:
    return {"bits": base64.b64encode(np.packbits(is_marked, bitorder="little").tobytes()).decode()}


def listed_lines(contents: Contents) -> pd.DataFrame:
    """Return the listed pairs: the positive controls, then those that moved, then the others, the clearest first."""
    if (listed := contents.listed) is None:
        return pd.DataFrame()
    name = size_name(contents.result)
    table = listed.measured.filter(["answer", "detectable", "n_cells", "screen_qvalue", "positive_control", "pvalue"])
    table = table.assign(**{"size" + end: listed.measured[name + end] for end in ("", "_lower", "_upper")})
    table = table.assign(row=listed.rows, position=listed.genes, gene=listed.measured["gene"])
    table = table.join(listed.measured[["rests_on", "explained_by"]])
    return table.sort_values(["positive_control", "screen_qvalue", "pvalue"], ascending=[False, True, True])


def guides_of_hits(contents: Contents, rows: Ints, genes: Ints) -> pd.DataFrame:
    """Return a line for each guide of each of some hits that has several, in the order of the hits."""
    result = contents.result
    means = guide_means.at_hand(result, rows, genes)
    if (means := means[means["pair"].duplicated(keep=False)]).empty or has_fold_changes(result) != has_means(result):
        return pd.DataFrame()
    rows, genes = rows[means["pair"]], genes[means["pair"]]
    sizes = sizes_of_parts(result, means, rows, genes)[0]
    return means.assign(row=rows, position=genes, guide=means["name"], **sizes.columns("size"))
