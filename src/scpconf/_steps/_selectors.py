"""The methods that choose or weight calibration rows by something other than Ẑ."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from scpconf._data._labels import CONTROL
from scpconf._steps._descendants import with_own_targets
from scpconf._steps._intervals import WEIGHTED, Rule, Weighting
from scpconf._steps._run import Run
from scpconf.core._effects import Floats

Bools = NDArray[np.bool_]


def exclusions(run: Run, method: str) -> Bools | None:
    """The pairs that a method takes to be affected, if they are not those of Ẑ. No test row informs them."""
    result = run.result
    if method == "oracle":
        return result["given_labels"] == 1
    if method not in ("full_graph", "observational"):
        return None
    from scpconf.core._baselines import full_graph_descendants, observational_descendants

    seen, targets = result.rows["role"].to_numpy() != "test", result.targets()
    effect = result["tested_effect" if result.params["perturbation_effects"].get("split_cells") else "effect"]
    found = np.zeros(result.shape, dtype=bool)
    for rows in (rows for rows in result.by_context() if seen[rows].any()):
        own = [targets[row] for row in np.arange(len(found))[rows]]
        if method == "full_graph":
            found[rows] = full_graph_descendants(effect[rows], seen[rows], own)
        else:
            size = result.rows["n_descendants"].to_numpy()[rows][seen[rows]].mean()
            found[rows] = observational_descendants(effect[rows], seen[rows], own, size)
    return with_own_targets(result, found)


def weighting(run: Run, rule: Rule) -> Weighting | None:
    """How a weighted method turns scores into thresholds."""
    if rule.method not in WEIGHTED:
        return None
    from scpconf.core import _weighted

    result = run.result
    contexts, calibrates = result.by_context(), result.rows["role"].to_numpy() == "calibration"
    if rule.method == "coexpression":
        by_row = [
            _coexpression(run, k, np.arange(len(calibrates))[rows], calibrates[rows]) for k, rows in enumerate(contexts)
        ]
        return lambda k, _, scores: _weighted.by_row(scores, calibrates[contexts[k]], by_row[k], rule.alpha)

    distance, depth = result["distance"], result.params["local_icp"]["depth"]
    weights = _weighted.distance_weights(depth, rule.kernel, rule.bandwidth)

    def by_distance(k: int, genes: slice, scores: Floats) -> tuple[Floats, Floats, Floats]:
        block = distance[contexts[k], genes].T
        levels = np.ascontiguousarray(np.fmin(block, depth + 1), dtype=np.int64)
        thresholds, pvalues, sizes = _weighted.by_level(scores, calibrates[contexts[k]], levels, weights, rule.alpha)
        for array in (thresholds, pvalues, sizes):  # a gene that local ICP was not asked about gets no interval
            array[np.isnan(block)] = np.nan
        return thresholds, pvalues, sizes

    return by_distance


def _coexpression(run: Run, context: int, rows: NDArray[np.int64], calibrates: Bools) -> Floats:
    from scpconf.core._baselines import coexpression_weights

    cells, design = run.cells("method='coexpression'")
    if design.settled["against"] != "control":
        raise ValueError("method='coexpression' needs control cells. Name a `control`, or use another method.")
    every = run.result.targets()
    genes = np.unique(np.concatenate([np.empty(0, dtype=np.int64), *(every[row] for row in rows)]))
    if len(rows) and not len(genes):
        raise ValueError("method='coexpression' needs measured target genes. Check `gene_symbols` and `targets`.")
    n, origin, sums, products = 0, None, np.zeros(len(genes)), np.zeros((len(genes), len(genes)))
    with np.errstate(all="ignore"):  # a constant or broken gene has no correlation
        for _, block in cells.blocks(genes, (design.row == CONTROL) & (design.context == context)):
            origin = block[0].copy() if origin is None else origin
            block = block - origin
            n, sums = n + len(block), sums + block.sum(axis=0)
            products += block.T @ block
        products -= np.outer(sums, sums / n)
        spread = np.sqrt(np.diag(products))
        products /= np.outer(spread, spread)
    return coexpression_weights(products, [np.searchsorted(genes, every[row]) for row in rows], calibrates)
