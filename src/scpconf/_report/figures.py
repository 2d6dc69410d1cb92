"""Which overview pictures a report has, and what they show."""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpconf._report import charts, screen_map
from scpconf._report.contents import Contents

_MOST_NAMES, _MOST_LINES = 50, 1000
_OF_RESULTS = ("targets", "map", "similarity", "differences")  # the pictures that carry a bad verdict with them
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
    warning = contents.trust.warning
    return {
        name: charts.with_warning(svg, warning) if warning and name.startswith(_OF_RESULTS) else svg
        for name, svg in figures.items()
    }


def _targets(contents: Contents) -> str:
    """Draw each perturbation's effect on its own target, in the unit of the tables."""
    table, name = contents.perturbations, "activation" if contents.activates else "knockdown"
    values, unchanged = table[[name, f"{name}_lower", f"{name}_upper"]], float(contents.activates)
    x_name = "Activation: times the controls' expression" if contents.activates else "Knock-down: % of expression lost"
    values, moved = (
        values * (1 if contents.activates else 100),
        ("lowered", "raised") if contents.activates else ("raised", "lowered"),
    )
    if values[name].isna().all():
        values, unchanged, x_name = table[["target_effect", "target_lower", "target_upper"]], 0, "Effect on the target"
        moved = "lowered", "raised"
    size = values.iloc[:, 0][np.isfinite(values.iloc[:, 0])]
    order = size.sort_values(ascending=moved[0] == "lowered" and not contents.activates, kind="stable").index
    kept = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_LINES)).round().astype(int)]
    title = f"{'Activation' if contents.activates else 'Knock-down'} of the own target, strongest first"
    note = f"{len(kept):,} of {len(order):,}, evenly from the strongest to the weakest" * (len(kept) < len(order))
    names = list(kept) if len(kept) <= _MOST_NAMES else None
    return charts.intervals(title, x_name, names, values.loc[kept].to_numpy(), unchanged, moved, note)
