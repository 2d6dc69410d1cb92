"""Which overview pictures a report has, and what they show."""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpconf._report import charts, screen_map
from scpconf._report.contents import Contents

_MOST_NAMES, _MOST_LINES = 40, 400
_MOST_COMPARISONS = 24  # of contexts, that get a picture


def draw(contents: Contents) -> dict[str, str]:
    """Each as SVG, by the name of its file."""
    figures, cells = {}, contents.cells
    if isinstance(check := contents.calibration, pd.DataFrame):
        figures["calibration"] = charts.quantiles("Controls, analysed like perturbations", **check.attrs["qq"])
    if contents.umis is not None:
        series = dict(zip(("called", "not called"), contents.umis, strict=True))
        names = "Molecules (UMIs) of a guide in a cell", "Pairs of a cell and a guide"
        figures["guide_umis"] = charts.histogram("Guide counts and their calls", *names, series, logs=True)
    if cells is not None and cells["n_guides"].notna().any():
        figures["guides_per_cell"] = charts.histogram(
            "Guides in a cell", "Guides", "Cells", {"": cells["n_guides"].to_numpy()}
        )
    if (sizes := contents.cells_per_guide) is not None:
        figures["cells_per_guide"] = charts.histogram("Cells with a guide", "Cells", "Guides", {"": sizes})
    if cells is not None:
        reasons = cells["reason"].value_counts().rename(lambda reason: reason.removesuffix(" of its perturbation"))
        figures["cells"] = charts.bars("Where the cells went", "Cells", {"used": cells["used"].sum(), **reasons})
    if contents.perturbations["target_effect"].notna().any():
        figures["targets"] = _targets(contents)
    overview, names = contents.overview, contents.result.row_names
    if overview.programmes:
        figures["map"] = screen_map.draw(overview, names[overview.of_all.rows].tolist())
    if len((strongest := overview.strongest).rows) > 1:
        figures["similarity"] = charts.heatmap(
            "Which perturbations act alike", names[strongest.rows].tolist(), strongest.similarity, strongest.number
        )
    for number, one in enumerate(contents.compared[:_MOST_COMPARISONS], 1):
        if one.table is not None and one.points is not None:
            size = one.table.attrs["scale"].replace("_", " ")
            figures[f"differences_{number}"] = charts.against_each_other(one.first, one.second, size, *one.points)
    return figures


def _targets(contents: Contents) -> str:
    table = contents.perturbations
    if table["knockdown"].notna().any():
        values, unchanged = 100 * (1 - table[["knockdown", "knockdown_upper", "knockdown_lower"]]), 100
        x_name = "Expression of the target, % of control"
    else:
        values, unchanged, x_name = table[["target_effect", "target_lower", "target_upper"]], 0, "Effect on the target"
    values = values[np.isfinite(values.iloc[:, 0])].sort_values(values.columns[0], ascending=not contents.activates)
    values = values.iloc[:: -(-len(values) // _MOST_LINES)]
    title = f"{'Activation' if contents.activates else 'Knock-down'} of the own target, strongest first"
    return charts.intervals(
        title, x_name, list(values.index) if len(values) <= _MOST_NAMES else None, values.to_numpy(), unchanged
    )
