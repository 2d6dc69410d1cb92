"""Models against the mean effect."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from scpconf._questions.hiding import MEAN_EFFECT
from scpconf._util.docstrings import shared
from scpconf.pl import _style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@shared
def predictors(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """The width of each model's intervals, as predicted and recalibrated, against those around the mean effect.

    A model is of use if it lies left of the dashed line. Beside each are its recalibrated intervals' coverage of all
    hidden perturbations, and of the strongest.

    Parameters
    ----------
    table
        The table of :func:`~scpconf.tl.compare_predictors`.
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> table = sc_cp.tl.compare_predictors(sc_cp.datasets.simulate_screen(), {"no effect": "zero"})
    >>> sc_cp.pl.predictors(table).get_title()
    'Models against the mean effect'
    """
    if not isinstance(table, pd.DataFrame) or not {"model", "recalibrated_width", "adds_to_mean"} <= set(table):
        raise TypeError("`pl.predictors` draws the table of `tl.compare_predictors`. Pass that.")
    models = table[table["model"] != MEAN_EFFECT].sort_values("recalibrated_width", ascending=False)
    ax, y = _style.axes(ax, (6.8, 1.9 + 0.3 * len(models))), np.arange(len(models))
    ax.axvline(1, color=_style.GREY, linestyle="--", linewidth=0.8)
    ax.hlines(y, models["width"], models["recalibrated_width"], _style.PALE, linewidth=1)
    kinds = (
        ("as predicted", "width", np.ones(len(y), bool), _style.GREY, "s"),
        ("recalibrated: adds to the mean", "recalibrated_width", models["adds_to_mean"].to_numpy(), _style.BLUE, "o"),
        ("recalibrated: adds nothing", "recalibrated_width", ~models["adds_to_mean"].to_numpy(), _style.ORANGE, "D"),
    )
    key = []
    for name, column, which, colour, marker in (kind for kind in kinds if kind[2].any()):
        ax.scatter(models[column][which], y[which], 30, colour, marker=marker, linewidths=0, label=name, zorder=3)
        key.append((_style.swatch(colour, marker), name))
    widths = np.append(models[["width", "recalibrated_width"]].to_numpy(), 1)
    ax.set_xscale("log")
    ax.set(xlim=(np.nanmin(widths) / 1.06, np.nanmax(widths) * 1.06), ylim=(-0.6, len(y) - 0.4))
    _style.ratio_ticks(ax.xaxis)
    _style.name_ticks(ax.yaxis, y.tolist(), [str(name) for name in models["model"]])
    for place, line in enumerate(models.itertuples()):
        held = f"  {line.recalibrated_coverage:.0%}, {line.recalibrated_coverage_strong:.0%}"
        ax.annotate(held, (1, place), xycoords=("axes fraction", "data"), va="center", size=_style.SMALL)
    first = table.iloc[0]
    note = (
        f"{100 * (1 - first['alpha']):g}% intervals of {first['n_perturbations']:,} hidden perturbations. "
        "On the right: what the recalibrated ones held of all effects, and of the strongest tenth's."
    )
    _style.describe(
        ax, "Models against the mean effect", [note], x="Width ÷ that around the mean effect", y="", key=key
    )
    return ax
