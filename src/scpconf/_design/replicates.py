"""The replicates that `replicate_key` names, such as donors."""

from __future__ import annotations

import numpy as np

from scpconf._guides.labels import CONTROL
from scpconf._io.options import EffectOptions, Facts
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Ints

# Each takes four bytes a pair while the cells are read. Further replicates are pooled with these, which leaves the
# pools independent, and costs only degrees of freedom that hardly matter.
MOST_REPLICATES = 16
_FEWEST_CELLS = 10  # of the typical replicate. A column with fewer to a value holds amounts or barcodes


def without_controls(others_have_both: bool) -> str:
    """Return the advice for lanes or batches without controls, given whether others hold both kinds of cell."""
    experiment = "can be confirmed only by another experiment, with control guides in every lane."
    if others_have_both:
        return f"No analysis can mend this. The hits of the perturbations there {experiment} All others can be used."
    return f"No analysis can mend this, since controls and perturbed cells never lie together. The hits {experiment}"


def lack_controls(codes: Ints, names: list[str], row: Ints, stratum: Ints) -> Bools:
    """Mark the perturbed cells whose replicate has no control cells in their `stratum`, and report those replicates.

    None is marked where that is true of most, as when the controls have wells of their own.
    """
    block, is_perturbed = stratum * len(names) + codes, row >= 0
    is_bare = is_perturbed & ~np.isin(block, block[row == CONTROL])
    if not 0 < is_bare.sum() <= is_perturbed.sum() / 2:
        return np.zeros(len(row), dtype=bool)
    problem = (
        f"The replicate {listing(names[k] for k in np.unique(codes[is_bare]))} has no control cells to compare with, "
        f"so {is_bare.sum():,} of its cells were left out."
    )
    findings.adjusted("replicates", problem)
    return np.asarray(is_bare)


def pool_replicates(
    codes: Ints, is_perturbed: Bools, context: Ints, contexts: list[str], options: EffectOptions, facts: Facts
) -> Ints:
    """Return each cell's replicate as a number below `MOST_REPLICATES`.

    Refuses rows that are groups, a column that holds no replicates, and a context that has only one.
    """
    key, fix = options.replicate_key, "Drop `replicate_key`, or name the column of donors or of independent infections."
    if facts.rows_are != "cells":
        raise ValueError(
            "`replicate_key` needs single cells, and these rows are groups. Start from the cells, or name the column "
            "in `guide_key=`, which takes each of a perturbation's rows as independent."
        )
    cells = np.zeros((max(len(contexts), 1), codes.max() + 1), np.int64)
    np.add.at(cells, (context[is_perturbed], codes[is_perturbed]), 1)
    n_replicates = np.count_nonzero(cells, axis=1)
    if len(alone := np.flatnonzero(n_replicates == 1)):
        where = f" in the context {listing(contexts[k] for k in alone)}" if contexts else ""
        problem = f"The column {key!r} has one replicate only{where}, and it takes two to see how effects vary."
        raise ValueError(f"{problem} {fix}")
    if cells.sum() < _FEWEST_CELLS * np.count_nonzero(cells.any(axis=0)):
        raise ValueError(f"The column {key!r} has {cells.shape[1]:,} values, with only a few cells each. {fix}")
    # The replicates are dealt out context by context, starting with the one that has fewest, and the largest first.
    turn = np.where(cells > 0, np.argsort(np.argsort(n_replicates))[:, None], len(cells)).min(axis=0)
    return np.asarray(np.argsort(np.lexsort((-cells.sum(axis=0), turn)))[codes] % MOST_REPLICATES)
