"""Which perturbations act alike, as a clustered heatmap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from scpconf._inference.calls import CallOptions
from scpconf._inference.clusters import Clusters, with_most_hits
from scpconf._result import store
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data, OneOrMore
from scpconf._util.docstrings import shared
from scpconf.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 60


@shared
def similarity(
    adata: Data,
    perturbations: OneOrMore | None = None,
    *,
    context: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The table of :func:`~scpconf.get.similarity`, with like perturbations side by side and their clusters framed.

    Parameters
    ----------
    adata
        An object that holds a result.
    perturbations
        One label or several; by default all. At most the 60 with most hits are drawn, and none that cannot be told
        from noise.
    context
        The context to draw. By default all together.
    {reading}
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.affected_genes(adata)
    >>> sc_cp.pl.similarity(adata).get_title()
    'Which perturbations act alike'
    """
    from matplotlib.colors import LinearSegmentedColormap
    from matplotlib.patches import Rectangle

    result = store.read(adata, key, mod)
    asked = result.select(perturbations)
    if context is not None:
        asked = asked[result.row_context[asked] == result.context_position(context)]
    of_screen = Clusters.of(result, result.options(CallOptions).fdr) if "de" in result.pairs else None
    drawn = with_most_hits(result, asked, _MOST_ROWS, of_screen)
    rows, matrix, cluster = drawn.rows, drawn.similarity, drawn.number
    side = max(4.6, 1.8 + 0.125 * len(rows))
    ax = _style.axes(ax, (side + 1, side + 0.4))
    if len(rows):
        colours = LinearSegmentedColormap.from_list("similarity", [_style.BLUE, "white", _style.VERMILION])
        picture = ax.imshow(matrix, cmap=colours, vmin=-1, vmax=1, aspect="auto", interpolation="nearest")
        ax.figure.colorbar(picture, ax=ax, shrink=0.5, ticks=[-1, 0, 1], label="Similarity")
    else:
        _style.say(ax, "No perturbation can be told from noise.")
    for start, size in zip(*np.unique(cluster, return_index=True, return_counts=True)[1:], strict=True):
        if size > 1:
            ax.add_patch(Rectangle((start - 0.5, start - 0.5), size, size, fill=False, color=_style.INK, linewidth=0.8))
    for axis, rotation in ((ax.xaxis, 90), (ax.yaxis, 0)):
        _style.name_ticks(
            axis, range(len(rows)), result.row_names[rows].tolist(), rotation=rotation, size=_style.SMALL - 1
        )
    notes = [f"{len(rows):,} of {len(asked):,}: the others have fewer hits, or cannot be told from noise"]
    _style.describe(ax, "Which perturbations act alike", notes * (len(rows) < len(asked)), x="", y="")
    return ax
