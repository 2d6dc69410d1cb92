"""What all plots share: colours, headings, and users' text drawn as typed."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from scpconf.core._types import Array, Floats

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# The palette of Okabe and Ito, without its yellow
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
PALETTE = (BLUE, GREEN, ORANGE, PURPLE, VERMILION, SKY, "#000000")
MARKERS = ("o", "s", "D", "^", "v", "P", "X", "*")
INK, GREY, PALE, LIGHT = "#222222", "#666666", "#BBBBBB", "#BFE0F5"

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
SMALL = 8.0  # points, for notes, legends and names
POPULATION_NAMES = {
    "unaffected": "pairs not called affected",
    "affected": "pairs called affected",
    "any": "all pairs, affected or not",
}
_LINE = 1.25 * SMALL
_STRIP, _GAP = 0.2, 0.05  # shares of the height


def axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    """The user's Axes, or those of a new figure of this size in inches."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}. Pass one panel, such as axes[0].")
    ax.grid(False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=SMALL + 1)
    return ax


def extent(ax: Axes) -> Floats:
    """Width and height of the Axes in points."""
    return np.asarray(np.array(ax.bbox.size) * 72 / ax.figure.dpi)


def settled_extent(ax: Axes) -> Floats:
    """The `extent` once the figure's layout has made room for what is drawn so far."""
    figure = ax.figure.figure
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    return extent(ax)


def describe(
    ax: Axes, title: str, notes: Sequence[str], *, x: str, y: str, key: Sequence[tuple[Artist, str]] = ()
) -> None:
    """Label the axes, and stack a legend of (artist, label), the notes and the title above them."""
    width, rise = extent(ax)[0], 4.0
    if key:
        entry = 0.55 * SMALL * max(len(label) for _, label in key) + 3 * SMALL
        n_lines = -(-len(key) // max(int(width // entry), 1))
        legend(ax, key, loc="lower left", bbox_to_anchor=(0, 1), ncols=-(-len(key) // n_lines), borderaxespad=0)
        rise += n_lines * 1.35 * SMALL + 5
    lines = [line for note in notes for line in textwrap.wrap(note, max(int(width / (0.53 * SMALL)), 20))]
    if lines:
        where: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "va": "bottom"}
        ax.annotate("\n".join(lines), (0, 1), (0, rise), size=SMALL, color=GREY, **where, **LITERAL)
    title = textwrap.fill(title, max(int(width / (0.54 * (SMALL + 3))), 20))
    rise += _LINE * len(lines)
    ax.set_title(title, loc="center", x=0, ha="left", pad=rise + 4, size=SMALL + 3, **LITERAL)
    if ax.figure.figure.get_layout_engine() is None:  # nothing else will make room, so the panel gives some up
        left, bottom, across, height = ax.get_position().bounds
        ax.set_position((left, bottom, across, height * max(1 - rise / extent(ax)[1], 0.6)))
        ax.set_in_layout(True)
    ax.set_xlabel(x, size=SMALL + 1.5, **LITERAL)
    ax.set_ylabel(y, size=SMALL + 1.5, **LITERAL)


def legend(ax: Axes, key: Sequence[tuple[Artist, str]], **options: Any) -> None:
    """A legend of (artist, label). The labels are filled in afterwards, or matplotlib would hide one such as `_a`."""
    options |= {"handlelength": 1.6, "handletextpad": 0.5, "columnspacing": 1.0, "labelspacing": 0.3}
    drawn = ax.legend([artist for artist, _ in key], ["-"] * len(key), fontsize=SMALL, frameon=False, **options)
    for text, (_, label) in zip(drawn.get_texts(), key, strict=True):
        text.set(text=label, **LITERAL)


def swatch(colour: str, marker: str) -> Artist:
    """A marker for a legend, of one size however small the points are."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, marker=marker, markersize=5, markeredgewidth=0, linestyle="")


def say(ax: Axes, message: str) -> None:
    """Say in the panel why it has nothing to show."""
    ax.text(
        0.5,
        0.4,
        textwrap.fill(message, 44),
        transform=ax.transAxes,
        ha="center",
        va="center",
        size=SMALL + 1,
        **LITERAL,
    )


def name_ticks(axis: Axis, positions: Sequence[float], names: Sequence[str], **options: Any) -> None:
    """Put names at these positions."""
    axis.set_ticks(positions, names, **options, **LITERAL)
    axis.set_major_formatter(partial(_tick_name, axis, dict(zip(positions, names, strict=True))))


def _tick_name(axis: Axis, names: dict[float, str], value: float, position: int | None) -> str:
    if position is not None:  # ticks that matplotlib makes anew, as when a spine moves, would parse `$` again
        axis.get_major_ticks(position + 1)[position].label1.set(**LITERAL)
    return names.get(value, "")


def plain_log_ticks(axis: Axis) -> None:
    """Ticks of a logarithmic axis as ordinary numbers. Its limits must be set."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(
        LogLocator(subs=(1,) if high > 2000 * low else (1, 2, 5) if high > 6 * low else (1, 1.5, 2, 3, 5, 7))
    )
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_formatter(NullFormatter())


def ratio_ticks(axis: Axis) -> None:
    """Ticks of a logarithmic axis of ratios, which may all lie close to 1. Its limits must be set."""
    from matplotlib.ticker import MaxNLocator

    plain_log_ticks(axis)
    low, high = axis.get_view_interval()
    if high < 3 * low:
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))


def finite_strip(ax: Axes, low: float, label: str) -> Axes:
    """Give the top of `ax` to a panel for the share of finite intervals. Below it, `ax` spans the shares `low` to 1."""
    from matplotlib.ticker import MaxNLocator

    below, margin = 1 - _STRIP - _GAP, 0.03 * (1 - low)
    ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, 1)
    ax.set_yticks([tick for tick in ticks if low - margin <= tick <= 1 + 1e-9])
    ax.set_ylim(low - margin, low - margin + (1 - low + 2 * margin) / below)
    ax.spines["left"].set_bounds(low - margin, 1)
    ax.yaxis.label.set_y(below / 2)
    strip = axes(ax.inset_axes((0, 1 - _STRIP, 1, _STRIP), sharex=ax), (0, 0))
    strip.set(ylim=(-0.12, 1.12), yticks=[0, 0.5, 1])
    strip.set_ylabel(label, size=SMALL + 1.5)
    strip.tick_params(axis="x", which="both", labelbottom=False)
    return strip


def name_points(ax: Axes, points: Array, names: Sequence[str], others: Array) -> None:
    """Name points, each in the nearest place that is free of other names and covers few of the `others`.

    Earlier names choose first, and one that finds no room is left out. The limits and the heading must be set.
    """
    if not len(names):
        return
    size = settled_extent(ax)

    def in_points(xy: Array) -> Floats:
        return np.asarray((ax.transData + ax.transAxes.inverted()).transform(xy) * size)

    spots, crowd = in_points(points), in_points(others)
    angles = np.radians([0, 180, 90, 270, 35, 145, 325, 215, 65, 115, 295, 245])
    directions = np.tile(np.column_stack([np.cos(angles), np.sin(angles)]), (5, 1))
    reach = np.repeat([4.0, 11, 20, 31, 44], len(angles))
    taken = [(spot, np.full(2, 2.0)) for spot in spots]  # centres and half sizes: the points, then the names
    along, leaders = np.linspace(0, 1, 12)[:, None], np.empty((0, 2))
    for point, spot, name in zip(points, spots, names, strict=True):
        half = np.array([0.33 * SMALL * len(name) + 1, 0.58 * SMALL])
        centres = spot + directions * (reach + (half / np.abs(directions).clip(1e-9)).min(axis=1))[:, None]
        free = ((centres >= half) & (centres <= size - half)).all(axis=1)
        for centre, other in taken:
            free &= (np.abs(centres - centre) >= half + other).any(axis=1)
        if not free.any():
            continue
        paths = spot + along * (directions * reach[:, None])[:, None]
        crosses = (np.abs(centres[:, None] - leaders) < half).all(axis=2).any(axis=1)
        for centre, other in taken[len(spots) :]:
            crosses |= (np.abs(paths - centre) < other).all(axis=2).any(axis=1)
        covered = (np.abs(centres[:, None] - crowd) < half + 2).all(axis=2).sum(axis=1)
        best = np.argmin(np.where(free, reach + 25 * np.sqrt(covered) + 100 * crosses, np.inf))
        taken.append((centres[best], half))
        leaders = np.concatenate([leaders, paths[best]])
        leader = {"arrowstyle": "-", "color": GREY, "lw": 0.5, "shrinkA": 0, "shrinkB": 2}
        where: dict[str, Any] = {"textcoords": "offset points", "ha": "center", "va": "center", "arrowprops": leader}
        box = {"pad": 0.5, "facecolor": "none", "edgecolor": "none"}  # where the leader ends
        text = ax.annotate(name, point, centres[best] - spot, size=SMALL, color=INK, bbox=box, **where, **LITERAL)
        text.set_in_layout(False)


def percent(share: float) -> str:
    """A share that reads as 0% or 100% only if it is."""
    if np.isnan(share):
        return "none"
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{100 * share:.1f}".removesuffix(".0") + "%"
