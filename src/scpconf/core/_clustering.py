"""Clusters from a matrix of similarities: average linkage, cut where the clusters stand out best."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from scpconf.core._types import Floats, Ints

# The mean similarities down to which clusters may be merged. A response that all share asks for a high one, and
# effects that each has by itself for a low one.
_CUTS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
_MOST_TO_ORDER = 200  # items. Putting the most similar ones side by side takes time that grows with their cube


def find_clusters(similarity: Floats) -> tuple[Ints, Ints]:
    """Return an order of the items, and the cluster of each in that order. `similarity` runs from −1 to 1.

    The clusters are numbered from 1, the largest first, and within each the items follow the tree.
    """
    if len(similarity) < 2:
        return np.arange(len(similarity)), np.ones(len(similarity), np.int64)
    from scipy.cluster import hierarchy
    from scipy.spatial.distance import squareform

    distances = 1.0 - squareform(similarity, checks=False)
    tree = hierarchy.linkage(distances, "average", optimal_ordering=len(similarity) <= _MOST_TO_ORDER)
    choices = [hierarchy.fcluster(tree, 1 - cut, "distance") - 1 for cut in _CUTS]
    cluster, order = max(choices, key=lambda own: _silhouette(similarity, own)), hierarchy.leaves_list(tree)
    number = np.argsort(np.argsort(-np.bincount(cluster), kind="stable"))[cluster] + 1
    order = order[np.argsort(number[order], kind="stable")]
    return order, number[order]


def _silhouette(similarity: Floats, cluster: Ints) -> float:
    """Return how much nearer the items are to their own cluster than to the next, on average (Rousseeuw, 1987).

    An item by itself scores 0. No other cluster counts as further away than an unrelated one, so one cluster has a
    score too.
    """
    items, sizes = np.arange(len(cluster)), np.bincount(cluster)
    totals = (sparse.csr_array((np.ones(len(items), np.float32), (cluster, items))) @ similarity).T
    to_own = 1 - (totals[items, cluster] - similarity.diagonal()) / np.maximum(sizes[cluster] - 1, 1)
    totals[items, cluster] = 0
    to_next = 1 - (totals / sizes.astype(np.float32)).max(axis=1)
    return float(np.mean((sizes[cluster] > 1) * (to_next - to_own) / np.maximum(np.maximum(to_next, to_own), 1e-6)))
