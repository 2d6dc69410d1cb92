"""The map of a screen: its perturbations with a phenotype, against the programmes of genes that they move."""

from __future__ import annotations

import numpy as np

from scpconf._report.charts import Chart, short
from scpconf._report.overview import Overview
from scpconf.core._types import Floats
from scpconf.pl._style import BLUE, GREY, PALE, VERMILION

# In pixels: the room for the clusters' names, for their readouts and for the programmes' names
_LEFT, _RIGHT, _ABOVE = 200.0, 250.0, 150.0
_HEIGHT, _LEAST_BAND, _GAP = 520.0, 28.0, 4.0  # of all perturbations together, of a cluster, and between two
_THINNEST_LINE, _NAMED_LINE = 2.0, 14.0  # thinner lines are averaged with their neighbours
_MOST_NAMED = 45  # up to so many perturbations each have their name


def draw(overview: Overview, names: list[str]) -> str:
    """Draw a band for each large cluster, and one for all other perturbations. `names` are those of the lines."""
    sizes = [len(cluster.members) for cluster in overview.largest]
    sizes += [n_others] if (n_others := len(names) - sum(sizes)) else []
    are_named, n_programmes = len(names) <= _MOST_NAMED, len(overview.programmes)
    heights = np.maximum(np.multiply(sizes, _NAMED_LINE if are_named else _HEIGHT / len(names)), _LEAST_BAND)
    pitch = float(np.clip(360 / n_programmes, 22, 50))
    right, top = _LEFT + pitch * n_programmes, 28 + _ABOVE
    chart = Chart("Map of the screen", bottom := top + (heights + _GAP).sum() + 30, width=right + _RIGHT)
    for k, genes in enumerate(overview.programmes):
        label = ", ".join(short(gene, 10) for gene in genes[:2]) + f" +{len(genes) - 2:,}" * (len(genes) > 2)
        chart.add("text", label, transform=f"translate({_LEFT + pitch * (k + 0.5) + 3:.1f} {top - 5}) rotate(-60)")

    full = max(float(np.quantile(np.abs(overview.on_programmes).max(axis=1), 0.8)), 1e-9)
    for k, (stop, size, height) in enumerate(zip(np.cumsum(sizes), sizes, heights.tolist(), strict=True)):
        _draw_band(chart, overview.on_programmes[stop - size : stop] / full, top, height, pitch)
        middle, cluster = top + height / 2, overview.largest[k] if k < len(overview.largest) else None
        title = "Others" if cluster is None else f"Cluster {cluster.number}"
        if are_named:
            chart.add("text", title, x=4, y=middle + 4, font_weight="bold")
            for line, name in enumerate(names[stop - size : stop]):
                y = top + height * (line + 0.5) / size + 4
                chart.add("text", short(name, 18), x=_LEFT - 5, y=y, text_anchor="end")
        else:
            examples = "alone, or in small clusters" if cluster is None else short(", ".join(cluster.members[:6]), 26)
            chart.add("text", f"{title} ({size:,})", x=_LEFT - 5, y=middle - 2, text_anchor="end", font_weight="bold")
            chart.add("text", examples, x=_LEFT - 5, y=middle + 10, text_anchor="end", fill=GREY)
        readouts = [] if cluster is None else cluster.readouts[: min(int(height // 13), 4)]
        for line, readout in enumerate(readouts):
            y = middle + 13 * (line - len(readouts) / 2) + 10
            chart.add("text", short(readout, 34), x=right + 6, y=y)
        top += height + _GAP
    for k, (words, colour) in enumerate((("■ lowered", BLUE), ("■ raised", VERMILION))):
        chart.add("text", words, x=_LEFT + 70 * k, y=bottom - 10, fill=colour)
    chart.add("text", f"full colour: {full:.2g} SD among cells", x=_LEFT + 135, y=bottom - 10, fill=GREY)
    return chart.svg()


def _draw_band(chart: Chart, values: Floats, top: float, height: float, pitch: float) -> None:
    """Draw perturbations × programmes, where ±1 is full colour, in a frame."""
    lines = [own.mean(axis=0) for own in np.array_split(values, min(len(values), int(height // _THINNEST_LINE)))]
    size = {"width": pitch - 1, "height": height / len(lines), "shape_rendering": "crispEdges"}
    for (line, column), value in np.ndenumerate(np.clip(lines, -1, 1)):
        if abs(value) >= 0.08:
            place = {"x": _LEFT + pitch * column, "y": top + height * line / len(lines)}
            chart.add("rect", fill=VERMILION if value > 0 else BLUE, fill_opacity=f"{abs(value):.2f}", **place, **size)
    chart.add("rect", x=_LEFT, y=top, width=pitch * values.shape[1], height=height, fill="none", stroke=PALE)
