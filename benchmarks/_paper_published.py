"""The figures printed in Asiaee, Aryan and Long (UAI 2026). "corrected" is their rule, clipped at α′ = 0.01."""

from __future__ import annotations

import pandas as pd


def _table(columns: list[str], rows: dict) -> pd.DataFrame:
    return pd.DataFrame(rows.values(), index=pd.Index(list(rows)), columns=columns, dtype=float)


MAIN = _table(
    ["coverage", "width", "n_cal", "delta"],
    {
        "oracle": (0.901, 3.35, 118.8, 0.0),
        "estimated": (0.899, 3.32, 121.0, 0.018),
        "pooled": (0.899, 3.32, 121.0, None),
        "corrected": (0.918, 3.58, 121.0, 0.018),
    },
)
ABLATION = _table(
    ["coverage", "width"],
    {
        ("oracle", 0.0): (0.905, 3.38),
        ("pooled", 0.0): (0.896, 3.29),
        ("estimated", 0.0): (0.905, 3.38),
        ("estimated", 0.05): (0.901, 3.33),
        ("estimated", 0.1): (0.895, 3.28),
        ("estimated", 0.15): (0.889, 3.22),
        ("estimated", 0.2): (0.882, 3.16),
        ("estimated", 0.3): (0.867, 3.03),
        ("corrected", 0.0): (0.905, 3.38),
        ("corrected", 0.05): (0.955, 4.09),
        ("corrected", 0.1): (0.990, 5.52),
        ("corrected", 0.15): (0.990, 5.48),  # 0.989 in the extended table
        ("corrected", 0.2): (0.989, 5.44),
        ("corrected", 0.3): (0.988, 5.35),
        ("corrected", 0.4): (0.986, 5.25),
        ("corrected", 0.5): (0.984, 5.12),
        ("corrected", 0.6): (0.979, 4.96),
        ("corrected", 0.7): (0.971, 4.75),
    },
)
NONLINEAR = _table(
    ["coverage", "width"],
    {
        ("synthetic", "oracle"): (0.903, 3.34),
        ("synthetic", "estimated"): (0.901, 3.32),
        ("synthetic", "pooled"): (0.901, 3.32),
        ("synthetic", "corrected"): (0.920, 3.59),
        ("ridge", "oracle"): (0.907, 4.35),
        ("ridge", "estimated"): (0.906, 4.35),
        ("ridge", "pooled"): (0.906, 4.35),
        ("ridge", "corrected"): (0.924, 4.39),
    },
)
K562 = _table(
    ["coverage", "width", "n_cal", "finite"],
    {
        "oracle": (0.864, 0.306, 36.7, 1.0),
        "estimated": (0.888, 0.349, 40.0, 1.0),
        "pooled": (0.888, 0.349, 40.0, 1.0),
        "corrected": (0.906, 0.329, 40.0, 0.598),
        "coexpression": (0.925, 0.391, 40.0, 1.0),
        "full_graph": (0.888, 0.354, 39.7, 1.0),
        "observational": (0.888, 0.349, 40.0, 1.0),
    },
)
K562_FEASIBILITY = _table(
    ["coverage", "width", "finite", "delta"],
    {
        ("corrected", 40): (0.890, 0.316, 0.598, 0.083),
        ("corrected", 80): (0.898, 0.338, 0.684, 0.083),
        ("corrected", 160): (0.928, 0.520, 1.0, 0.083),
        ("corrected", 320): (0.925, 0.517, 1.0, 0.083),
        ("corrected", 640): (0.926, 0.519, 1.0, 0.083),
    },
)
