"""Results per gene and for the whole screen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from scpconf import _store
from scpconf._docs import shared
from scpconf._steps._evaluate import POPULATIONS, summary_lines


@shared
def genes(adata: Any, *, gene_symbols: str | None = None, key: str = "scpconf", mod: str | None = None) -> pd.DataFrame:
    """The per-gene table.

    Parameters
    ----------
    adata
        An object that holds a result.
    {gene_symbols}
    {reading}

    Returns
    -------
    One line per gene (and `context`), indexed like `.var`, with the columns computed so far. `status` is `ok`,
    `constant` or `non-finite`; only the first kind gets intervals. `n_affecting` perturbations have the gene in Ẑ, and
    `n_cal` calibrate it, of which a share `delta` may affect it. `threshold` is the score that bounds the interval of
    a new perturbation, and `coverage_floor` its worst-case coverage if `delta` is a true bound, which the default
    estimate is not.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> bool(sc_cp.get.genes(adata)["coverage_floor"].min() >= 0.9)
    True
    """
    found = _store.read(adata, key, mod, gene_symbols)
    n_contexts, columns = max(len(found.contexts), 1), {}
    if found.genes.symbols is not None:
        columns["gene"] = np.tile(found.genes.shown, n_contexts)
    if found.contexts:
        columns["context"] = np.repeat(np.array(found.contexts, dtype=object), len(found.genes))
    columns |= {name: values.ravel() for name, values in found.per_gene.items() if not name.startswith("given_")}
    if "descendant" in found.pairs:
        columns["n_affecting"] = np.concatenate([found["descendant"][rows].sum(axis=0) for rows in found.by_context()])
    return pd.DataFrame(columns, index=found.genes.names[np.tile(np.arange(len(found.genes)), n_contexts)])


@shared
def summary(adata: Any, *, key: str = "scpconf", mod: str | None = None) -> pd.DataFrame:
    """How often the stored intervals hold this screen's own effects, and for which pairs they promise to.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.selective_conformal`.
    {reading}

    Returns
    -------
    One line for each population of pairs: `unaffected` (neither called by the test nor in Ẑ), `affected` and `any`.
    The columns are those of :func:`~scpconf.tl.compare_methods`. Genes without intervals are not counted.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> sc_cp.get.summary(adata)["promise"].to_dict()
    {'unaffected': 'estimate', 'affected': 'none', 'any': 'none'}
    """
    found = _store.read(adata, key, mod)
    lines = [line for population in POPULATIONS for line in summary_lines(found, population)]
    return pd.DataFrame(lines).drop(columns="cells").set_index("population")
