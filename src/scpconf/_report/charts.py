"""The report's pictures, as SVG. They are few and plain, and matplotlib would take seconds over them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

import numpy as np

from scpconf.core._types import Floats, Ints
from scpconf.pl._style import BLUE, GREY, INK, PALE, VERMILION

_WIDTH, _FONT, _LINE = 400, 11, 16  # in pixels, on a phone
_LONGEST_NAME = 22
_NO_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Chart:
    """A canvas with one panel. Texts are nodes, and never markup."""

    def __init__(self, title: str, height: float, left: float = 52, width: float = _WIDTH, bottom: float = 40) -> None:
        self.left, self.right, self.top, self.bottom = left, width - 14, 28, height - bottom
        style = {"font-family": "system-ui, sans-serif", "font-size": str(_FONT), "fill": INK, "role": "img"}
        self.root = ElementTree.Element(
            "svg", style, xmlns="http://www.w3.org/2000/svg", viewBox=f"0 0 {width:.0f} {height:.0f}"
        )
        self.add("title", title)
        self.add("rect", width=width, height=height, fill="white")
        self.add("text", title, x=4, y=15, font_size=_FONT + 2, font_weight="bold")
        self.x_range = self.y_range = (0.0, 1.0)

    def add(self, tag: str, text: str = "", /, **attributes: object) -> None:
        written = {
            name.replace("_", "-"): f"{v:.1f}" if isinstance(v, float) else str(v) for name, v in attributes.items()
        }
        ElementTree.SubElement(self.root, tag, written).text = _NO_XML.sub("\ufffd", text) or None

    def line(self, x1: float, y1: float, x2: float, y2: float, colour: str = GREY, **style: object) -> None:
        self.add("path", d=f"M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}", stroke=colour, **style)

    def x(self, value: float) -> float:
        return float(np.interp(value, self.x_range, (self.left, self.right)))

    def y(self, value: float) -> float:
        return float(np.interp(value, self.y_range, (self.bottom, self.top)))

    def x_axis(self, name: str, low: float, high: float, ticks: Mapping[float, str] | None = None) -> None:
        self.x_range = low, high
        self.line(self.left, self.bottom, self.right, self.bottom)
        for value, label in (_ticks(low, high) if ticks is None else ticks).items():
            self.line(self.x(value), self.bottom, self.x(value), self.bottom + 4)
            self.add("text", label, x=self.x(value), y=self.bottom + 16, text_anchor="middle")
        self.add("text", name, x=(self.left + self.right) / 2, y=self.bottom + 33, text_anchor="middle")

    def y_axis(self, name: str, high: float, ticks: Mapping[float, str] | None = None, low: float = 0) -> None:
        self.y_range = low, high
        for value, label in (_ticks(low, high) if ticks is None else ticks).items():
            self.line(self.left, self.y(value), self.right, self.y(value), "#eeeeee")
            self.add("text", label, x=self.left - 4, y=self.y(value) + 4, text_anchor="end")
        self.add(
            "text",
            name,
            transform=f"translate(11 {(self.top + self.bottom) / 2:.0f}) rotate(-90)",
            text_anchor="middle",
        )

    def name_line(self, name: str, y: float) -> None:
        self.add("text", short(name), x=self.left - 5, y=y + 4, text_anchor="end")

    def svg(self) -> str:
        return ElementTree.tostring(self.root, encoding="unicode")


def _ticks(low: float, high: float) -> dict[float, str]:
    rough = (high - low) / 5
    step = min(size for k in (1, 2, 5, 10) if (size := k * 10 ** np.floor(np.log10(rough))) >= rough)
    return {float(v): _number(v) for v in step * np.arange(np.ceil(low / step), np.floor(high / step + 1e-9) + 1)}


def _whole_ticks(low: float, high: float) -> dict[float, str]:
    return {value: label for value, label in _ticks(low, high).items() if value == round(value)}


def _powers_of_ten(end: float, start: float = 0.0) -> dict[float, str]:
    """The ticks of a logarithmic axis, on which 1 lies at `start`."""
    return {start + k: _number(10**k) for k in range(int(end - start) + 1)}


def _number(value: float) -> str:
    return f"{value / 1e6:g}M" if value >= 1e6 else f"{value / 1e3:g}k" if value >= 1e4 else f"{value + 0:,g}"


def short(name: str, most: int = _LONGEST_NAME) -> str:
    """Cut a name down to `most` characters."""
    return name if len(name) <= most else f"{name[: most - 1]}…"


def _room_for(names: Sequence[str]) -> float:
    return 12 + 0.68 * _FONT * max((len(short(name)) for name in names), default=0)


def histogram(title: str, x_name: str, y_name: str, series: Mapping[str, Floats], *, logs: bool = False) -> str:
    """Of one or two series of numbers that are not negative. With `logs`, both axes are logarithmic."""
    largest = max(float(np.max(values, initial=1)) for values in series.values())
    chart, step = Chart(title, 230), np.ceil((largest + 1) / 40)
    if logs:
        edges = np.unique(np.geomspace(1, largest + 1, 40).round()) - 0.5
        edges[-1], places = largest + 0.5, np.log10(edges)
        chart.x_axis(x_name, places[0], places[-1], _powers_of_ten(places[-1]))
    else:
        places = edges = np.arange(0, largest + step + 1, step) - 0.5
        chart.x_axis(x_name, edges[0], edges[-1], _whole_ticks(edges[0], edges[-1]))
    counts = np.array([np.histogram(values, edges)[0] for values in series.values()])
    heights = np.log10(np.maximum(counts, 0.5) * 2) if logs else counts
    top = max(float(heights.max()), 1) * 1.15
    chart.y_axis(y_name, top, _powers_of_ten(top, start=np.log10(2)) if logs else _whole_ticks(0, top))
    for k, (name, colour) in enumerate(zip(series, (BLUE, GREY), strict=False)):
        for left, right, height in zip(map(chart.x, places), map(chart.x, places[1:]), heights[k], strict=False):
            size = {"width": max(right - left - 0.5, 0.5), "height": chart.bottom - chart.y(height)}
            chart.add("rect", x=left, y=chart.y(height), fill=colour, fill_opacity="0.65", **size)
        if len(series) > 1:
            chart.add("text", f"■ {name}", x=chart.right, y=38 + 14 * k, fill=colour, text_anchor="end")
    return chart.svg()


def bars(title: str, x_name: str, counts: Mapping[str, int]) -> str:
    """A named bar for each count; the first is in colour."""
    chart = Chart(title, 76 + 1.4 * _LINE * len(counts), _room_for(list(counts)))
    chart.x_axis(x_name, 0, 1.3 * max(*counts.values(), 1))
    for k, (name, count) in enumerate(counts.items()):
        chart.name_line(name, y := chart.top + 1.4 * _LINE * (k + 0.5))
        chart.add("rect", x=chart.left, y=y - 8, width=chart.x(count) - chart.left, height=16, fill=PALE if k else BLUE)
        chart.add("text", f"{count:,}", x=chart.x(count) + 4, y=y + 4)
    return chart.svg()


def intervals(
    title: str,
    x_name: str,
    names: Sequence[str] | None,
    values: Floats,
    unchanged: float,
    sides: Sequence[str],
    note: str,
) -> str:
    """Draw lines of (estimate, lower, upper), from the top. Without `names` they lie close together.

    `sides` says whether a line wholly left of `unchanged`, and one right of it, is "lowered" or "raised".
    """
    pitch = _LINE - 3 if names else min(_LINE, 260 / len(values))
    chart = Chart(title, 90 + 14 * bool(note) + pitch * len(values), _room_for(names) if names else 20)
    colours = {"lowered": BLUE, "raised": VERMILION, "not clearly moved": GREY}
    for k, (words, colour) in enumerate(colours.items()):
        chart.add("text", f"● {words}", x=4 + 72 * k, y=31, fill=colour)
    chart.add("text", note, x=4, y=45, fill=GREY)
    chart.top += 14 + 14 * bool(note)
    # Every estimate is shown. The interval of a target with next to no counts would squeeze all others, and is cut.
    low, high = float(values[:, 0].min(initial=min(unchanged, 0))), float(values[:, 0].max(initial=unchanged))
    margin = 0.1 * ((high - low) or 1)
    chart.x_axis(x_name, low - margin, high + margin)
    chart.line(chart.x(unchanged), chart.top, chart.x(unchanged), chart.bottom, stroke_dasharray="4 3")
    for k, (value, lower, upper) in enumerate(np.where(np.isnan(values), values[:, :1], values)):
        y = chart.top + pitch * (k + 0.5)
        colour = colours[sides[0] if upper < unchanged else sides[1] if lower > unchanged else "not clearly moved"]
        chart.line(chart.x(lower), y, chart.x(upper), y, colour, stroke_opacity=1 if names else "0.15")
        chart.add("circle", cx=chart.x(value), cy=y, r=3 if names else 1.2, fill=colour)
        if names:
            chart.name_line(names[k], y)
    return chart.svg()


def with_warning(svg: str, warning: str) -> str:
    """Return a picture with a line of warning added beneath it."""
    width, height = map(int, re.findall(r'viewBox="0 0 (\d+) (\d+)"', svg)[0])
    line = ElementTree.Element("text", x="4", y=str(height + 11), fill="#b3261e")
    line.text = warning
    added = (
        f'<rect y="{height}" width="{width}" height="16" fill="white"/>{ElementTree.tostring(line, encoding="unicode")}'
    )
    return svg.replace(f' {height}"', f' {height + 16}"', 1).removesuffix("</svg>") + f"{added}</svg>"


def quantiles(title: str, expected: Floats, observed: Floats) -> str:
    """P-values against those that chance gives."""
    x, y = (-np.log10(np.maximum(values, 1e-300)) for values in (expected, observed))
    chart, end = Chart(title, 260), 1.05 * float(x.max(initial=1))
    chart.x_axis("Evidence that chance gives (−log10 p)", 0, end)
    chart.y_axis("Evidence found (−log10 p)", max(1.05 * float(y.max(initial=1)), end))
    chart.line(chart.x(0), chart.y(0), chart.x(end), chart.y(end), stroke_dasharray="4 3")
    chart.add("text", "● a test of a control   – – chance", x=chart.left + 6, y=chart.top + 10, fill=BLUE)
    for across, up in zip(x, y, strict=True):
        chart.add("circle", cx=chart.x(across), cy=chart.y(up), r=2, fill=BLUE)
    return chart.svg()


def against_each_other(first: str, second: str, size: str, differing: Floats, others: Floats) -> str:
    """Draw the pairs' sizes in the `first` context against those in the `second`. Each point is (second, first)."""
    chart, drawn = Chart(f"{short(first)} against {short(second)}", 390), np.vstack([differing, others])
    low, high = 1.08 * float(drawn.min(initial=-1)), 1.08 * float(drawn.max(initial=1))
    chart.x_axis(f"{size} in {short(second)}", low, high)
    chart.y_axis(f"{size} in {short(first)}", high, low=low)
    is_higher = differing[:, 1] > differing[:, 0]
    kinds = {
        "no clear difference": (others, PALE),
        f"higher in {short(first)}": (differing[is_higher], VERMILION),
        f"lower in {short(first)}": (differing[~is_higher], BLUE),
    }
    for k, (name, (points, colour)) in enumerate(kinds.items()):
        dots = "".join(f"M{chart.x(across):.1f} {chart.y(up):.1f}h0" for across, up in points)
        chart.add("path", d=dots, stroke=colour, stroke_width=4, stroke_linecap="round")
        chart.add("text", f"● {name}", x=chart.left + 6, y=chart.top + 12 + 14 * k, fill=colour if k else GREY)
    chart.line(chart.x(low), chart.y(low), chart.x(high), chart.y(high), stroke_dasharray="4 3")
    return chart.svg()


def heatmap(title: str, names: Sequence[str], matrix: Floats, cluster: Ints) -> str:
    """Values from −1 to 1 in blue to red, with a frame round each cluster of several."""
    room, pitch = _room_for(names), float(np.clip(280 / len(names), 12, 30))
    side = pitch * len(names)
    chart = Chart(title, 28 + side + room + 24, room, max(room + side + 14, _WIDTH), room + 24)
    for (row, column), value in np.ndenumerate(matrix):
        if abs(value) >= 0.05:
            place = {"x": room + pitch * column, "y": chart.top + pitch * row, "width": pitch, "height": pitch}
            chart.add("rect", fill=VERMILION if value > 0 else BLUE, fill_opacity=f"{abs(value):.2f}", **place)
    chart.add("rect", x=room, y=chart.top, width=side, height=side, fill="none", stroke=PALE)
    for start, size in zip(*np.unique(cluster, return_index=True, return_counts=True)[1:], strict=True):
        if size > 1:
            place = {"x": room + pitch * start, "y": chart.top + pitch * start}
            chart.add("rect", width=pitch * size, height=pitch * size, fill="none", stroke=INK, **place)
    for k, name in enumerate(names):
        chart.name_line(name, chart.top + pitch * (k + 0.5))
        turned = f"translate({room + pitch * (k + 0.5) + 4:.1f} {chart.bottom + 5:.1f}) rotate(-90)"
        chart.add("text", short(name), transform=turned, text_anchor="end")
    for k, (words, colour) in enumerate(
        (("■ alike (1)", VERMILION), ("□ unrelated (0)", GREY), ("■ opposite (−1)", BLUE))
    ):
        chart.add("text", words, x=4 + 110 * k, y=chart.bottom + room + 14, fill=colour)
    return chart.svg()
