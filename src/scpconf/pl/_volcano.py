"""One perturbation's effects against their evidence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from scpconf._inference.calls import Calls
from scpconf._inference.fold_changes import log2_fold_changes
from scpconf._result import store
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data
from scpconf._util.checks import check_count
from scpconf._util.docstrings import shared
from scpconf._util.messages import listing
from scpconf.pl import _style
from scpconf.pl._parts import effect_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SMALLEST_PVALUE = 1e-300


@shared
def volcano(
    adata: Data,
    perturbation: str | None = None,
    *,
    n_labels: int = 10,
    context: str | None = None,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each gene's fold change under one perturbation against its p-value, with the hits in colour.

    Where the values have no fold changes, the effects are drawn.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.affected_genes` or a later step.
    perturbation
        By default the one with the most hits.
    n_labels
        How many of the strongest hits to name. The perturbation's own target is always named.
    context
        The context to draw. It must be named if the perturbation was measured in several.
    {gene_symbols}
    {reading}
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> sc_cp.pl.volcano(adata).get_xlabel()
    'log2 fold change'
    """
    check_count("n_labels", n_labels, 0)
    result = store.read(adata, key, mod, gene_symbols)
    tests, rows = Calls(result), result.select(None if perturbation is None else [perturbation])
    if context is not None and not len(rows := rows[result.row_context[rows] == result.context_position(context)]):
        raise KeyError(f"{perturbation!r} was not measured in {context!r}. Name another `context`, or drop it.")
    if perturbation is not None and len(rows) > 1:
        raise ValueError(
            f"{perturbation!r} was measured in {listing(result.rows['context'][rows])}. Name one in `context=`."
        )
    row = rows[np.argmax(result.rows["n_affected"].to_numpy()[rows])] if perturbation is None else rows[0]
    genes = np.flatnonzero(~np.isnan(tests.statistic(np.array([row]))[0]))
    in_row = np.full(len(genes), row)
    x, x_name = log2_fold_changes(result, in_row, genes).value, "log2 fold change"
    if np.isnan(x).all() or (result.readout_units is not None and np.isnan(x).any()):
        x, x_name = result["effect"][row, genes], effect_name(result, genes)
    y = -np.log10(np.maximum(tests.columns(in_row, genes)["de_pvalue"], _SMALLEST_PVALUE))
    drawn = np.isfinite(x + y)
    genes, x, y = genes[drawn], x[drawn], y[drawn]
    is_hit, is_target = result["de"][row, genes], np.isin(genes, result.targets()[row])

    ax = _style.axes(ax, (5.6, 4.6))
    ax.axvline(0, color=_style.PALE, linewidth=0.8, zorder=0)
    kinds = {"no hit": (~is_hit, _style.PALE), "lowered": (is_hit & (x < 0), _style.BLUE)}
    kinds["raised"] = (is_hit & (x >= 0), _style.VERMILION)
    entries = []
    for name, (which, colour) in kinds.items():
        ax.scatter(x[which], y[which], 12, colour, linewidths=0, label=name, rasterized=len(x) > 2000)
        entries.append((_style.swatch(colour, "o"), f"{name} ({which.sum():,})"))
    if is_target.any():
        ring = ax.scatter(x[is_target], y[is_target], 70, "none", edgecolors=_style.INK, linewidths=0.9)
        entries.append((ring, "own target"))
    reach, top = 1.25 * (np.abs(x).max(initial=0) or 1), 1.1 * y.max(initial=2)
    ax.set(xlim=(-reach, reach), ylim=(-0.02 * top, top))
    note = "hits are the largest effects" if tests.options.top_fraction else f"hits at an FDR of {tests.options.fdr:g}"
    _style.describe(ax, f"Effects of {result.row_names[row]}", [note], x=x_name, y="−log10 p", key=entries)
    strongest = np.flatnonzero(is_hit & ~is_target)
    named = np.append(np.flatnonzero(is_target), strongest[np.argsort(-y[strongest])][:n_labels])
    points = np.column_stack([x, y])
    _style.name_points(ax, points[named], result.genes.shown[genes[named]].tolist(), points)
    return ax
