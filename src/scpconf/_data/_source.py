"""What the matrix holds: cells or groups, raw counts or values to take as they are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from scpconf import _log
from scpconf._data._labels import CONTROL, Labels, is_control_spelling
from scpconf._data._matrix import Matrix
from scpconf._data._reduce import Cells, Codes, Groups
from scpconf._data._screen import Screen
from scpconf.core._effects import Floats

# Written by scanpy's and decoupler's aggregation, and in the bulk files of Replogle et al.: these rows are groups.
_AGGREGATED = ("n_obs_aggregated", "psbulk_cells", "psbulk_n_cells", "num_cells_filtered")
_LARGEST_LOG = 50
_VARIANCE_LAYERS = ("variance", "var")


def read_source(
    screen: Screen, labels: Labels, codes: Codes, strata: Codes, options: dict[str, Any]
) -> tuple[Cells | Groups, dict[str, Any]]:
    """The values behind the labels, and the options that were settled on the way."""
    layer, values = options["layer"], screen.values(options["layer"])
    if values is None:  # as `sc.get.aggregate` leaves it
        layer = next((name for name in ("mean", "sum") if name in screen.layers), None)
        if layer is None:
            raise ValueError("`.X` is empty. Name the layer with the expression values in `layer=`.")
        values = screen.values(layer)
    matrix = Matrix(values)

    sizes = np.bincount(pd.factorize((labels.raw[0] * (strata.max() + 1) + strata)[codes >= 0])[0])
    single = float(np.mean(sizes == 1)) if len(sizes) else 0.0
    n_cells_key, variance_layer = options["n_cells_key"], options["variance_layer"]
    usual_variance = next((name for name in _VARIANCE_LAYERS if name in screen.layers and layer != "sum"), None)
    if n_cells_key is None:
        names = _AGGREGATED + ("n_cells",) * bool(single >= 0.9 or variance_layer or usual_variance)
        n_cells_key = next((name for name in names if name in screen.columns), None)
    if n_cells_key is None and variance_layer is not None:
        raise ValueError("Variances need the number of cells of each row. Name its column in `n_cells_key=`.")
    are_groups = n_cells_key is not None or (
        single == 1 and (options["normalize"] != "auto" or _is_table(matrix, labels))
    )
    if not are_groups and np.mean(np.bincount(codes[codes >= 0]) == 1 if len(sizes) else 0) >= 0.9:
        raise ValueError(
            f"Nearly every label in `.obs[{labels.key!r}]` has one cell; the commonest are {labels.commonest()}. "
            "Pass the column of perturbations as `pert_key=`. If the rows are groups of cells, pass `n_cells_key=`."
        )

    normalize = options["normalize"]
    if normalize == "auto":
        normalize = variance_layer is None and options["control"] != [] and matrix.holds_counts
    elif normalize and (variance_layer is not None or matrix.has_negative):
        cause = "has negative values" if variance_layer is None else "comes with variances"
        raise ValueError(f"`normalize=True` is for counts, and this matrix {cause}. Pass normalize=False.")
    if options["effect"] == "lfc" and (matrix.has_negative or options["control"] == []):
        raise ValueError(
            "effect='lfc' needs counts or log1p expression, but these values are z-scores or effects already "
            "(some are negative, or there is no control). Use effect='difference'."
        )
    if not normalize and not matrix.has_negative and (matrix.sample[np.isfinite(matrix.sample)] > _LARGEST_LOG).any():
        unlogged = (
            f"The values exceed {_LARGEST_LOG}, so they are not log expression. Apply `sc.pp.log1p`, or pass counts."
        )
        if options["effect"] == "lfc":
            raise ValueError(f"effect='lfc' needs counts or log1p expression. {unlogged}")
        if options["normalize"] == "auto":
            _log.warning(f"{unlogged} They are used as they are; normalize=False says that this is meant.")
    if n_cells_key is not None and variance_layer is None and not normalize:
        variance_layer = usual_variance
    library = _amounts(screen, options["size_key"], "size_key", codes) if options["size_key"] is not None else None
    settled = {
        "layer": layer,
        "n_cells_key": n_cells_key,
        "variance_layer": variance_layer,
        "normalized": bool(normalize),
        "rows_are": "groups" if are_groups else "cells",
        "has_variance": not are_groups or variance_layer is not None,
    }
    if not are_groups:
        if options["control"] == []:
            raise ValueError("control=False is for a table with one row of effects per perturbation. Name a `control`.")
        return Cells(matrix, normalize, library if normalize else None), settled
    if options["split_cells"]:
        raise ValueError("`split_cells` needs cells, and these rows are groups. Drop it, or start from the cells.")
    n_cells = np.ones(len(codes)) if n_cells_key is None else _amounts(screen, n_cells_key, "n_cells_key", codes)
    variance = None if variance_layer is None else Matrix(screen.values(variance_layer, "variance_layer"))
    if variance is not None and (variance.sample < -1e-6).any():
        raise ValueError(f"`.layers[{variance_layer!r}]` has negative values. Pass variances as `variance_layer`.")
    return Groups(matrix, normalize, library if normalize else None, variance, n_cells), settled


def _is_table(matrix: Matrix, labels: Labels) -> bool:
    """Whether rows that each have a label of their own are perturbations, rather than cells under their barcodes."""
    if matrix.has_negative:
        return True
    if np.mean(matrix.sample == 0) > 0.5:
        return False
    one_control = np.count_nonzero(labels.codes == CONTROL) == 1 and any(map(is_control_spelling, labels.controls))
    return one_control or not matrix.holds_counts


def _amounts(screen: Screen, key: str, argument: str, codes: Codes) -> Floats:
    """A column of sizes. It may be missing only in rows that are dropped, or in groups without any cell."""
    column = screen.obs(key, argument)
    numbers = column if pd.api.types.is_numeric_dtype(column) else pd.to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(dtype=np.float64, na_value=np.nan)
    valid = np.isfinite(values) & (values >= 0)
    excused = (codes < CONTROL) | (column.isna().to_numpy() & (argument == "n_cells_key"))
    if (bad := np.flatnonzero(~valid & ~excused)).size:
        raise ValueError(
            f"`{argument}={key!r}` must hold numbers that are not negative, but {len(bad):,} rows do not, such as "
            f"{column.index[bad[0]]!r} with {column.iloc[bad[0]]!r}. Mend or drop those rows."
        )
    return np.where(valid, values, 0.0)
