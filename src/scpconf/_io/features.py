"""Read features that were measured beside the genes, such as antibodies, in the order of the screen's cells."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
from anndata import AnnData

from scpconf._io.barcodes import Barcodes, mismatch, positions_in
from scpconf._io.matrix import Matrix, Stored, as_dense
from scpconf._io.screen import Screen, column, in_memory
from scpconf._util.arguments import Features
from scpconf._util.messages import listing, nearest
from scpconf.core._types import Floats, Ints

ANTIBODY_FEATURES = "Antibody Capture"
ANTIBODIES_KEY = "antibodies"  # of `.obsm`, where the command puts those of a pipeline's files
_OF_ANTIBODIES = re.compile(r"(prot(eins?)?|adts?|antibod(y|ies)|cite)([ _](counts|expression|capture))?", re.I)
_MOST_FEATURES = 2000  # they are held as a dense table


def places_of_features(screen: Screen) -> list[str]:
    """List the names that `features=` can take: types of features, other modalities, and keys of `.obsm`."""
    var = screen.adata.var
    types = column(var, "feature_types").dropna().unique() if "feature_types" in var.columns else ()
    others = [name for name in (() if screen.mdata is None else screen.mdata.mod) if name != screen.mod]
    return [*(name for name in types if name != "Gene Expression"), *others, *screen.adata.obsm]


def usual_antibodies(screen: Screen) -> str | None:
    """Return the first place whose name says that it holds antibodies; `None` if there is none."""
    return next(filter(_OF_ANTIBODIES.fullmatch, places_of_features(screen)), None)


def read_features(screen: Screen, source: Features) -> pd.DataFrame:
    """Return cells × features, with NaN for a cell that the source lacks."""
    if isinstance(source, str):
        source = _at_place(screen, source)
    if isinstance(source, AnnData):
        values = source.layers.get("counts", source.X)
        if values is None:
            raise ValueError("The `.X` of `features` is empty. Put their counts there, or in a layer 'counts'.")
        source = pd.DataFrame(_loaded(values), source.obs_names, source.var_names)
    if not isinstance(source, pd.DataFrame):
        raise TypeError("`features` must be a modality's name, a key of `.obsm`, a feature type, or a table of cells.")
    if not (source := source.select_dtypes(["number", "bool"])).shape[1]:
        raise ValueError("`features` has no column of numbers. Name columns of categories in `obs=`.")
    cells, values = screen.adata.obs_names, source.to_numpy(np.float32, na_value=np.nan)
    if not (source.index.equals(cells) or source.index.equals(pd.RangeIndex(len(cells)))):
        if not source.index.is_unique:
            raise ValueError("Cell names repeat in `features`, so they cannot be joined. Make them unique.")
        own, theirs = Barcodes("the screen", cells), Barcodes("`features`", source.index.astype(str))
        if ((position := positions_in(own, theirs)) < 0).all():
            raise ValueError(f"{mismatch(own, 0, [theirs])} Name the cells alike in both, with the cells in the rows.")
        values = np.where(position[:, None] >= 0, values[position], np.nan)
    return pd.DataFrame(values, cells, source.columns.astype(str))


def _at_place(screen: Screen, name: str) -> pd.DataFrame | AnnData:
    """Return the features that have this type, or are in the modality or the `.obsm` of this name."""
    adata = screen.adata
    if name not in (places := places_of_features(screen)):
        have = f"Pass one of {listing(places, 12)}" if places else "This screen has none: pass a table of its cells"
        raise KeyError(f"{name!r} is no modality, key of `.obsm` or type of features.{nearest(name, places)} {have}.")
    if screen.mdata is not None and name in screen.mdata.mod:
        return screen.mdata.mod[name]
    if name in adata.obsm:
        if isinstance(values := in_memory(screen.obsm(name)), pd.DataFrame):
            return values
        values = _loaded(values.reshape(-1, 1) if values.ndim == 1 else values)
        names = np.ravel(in_memory(adata.uns.get(f"{name}_names", ())))
        numbered = [f"{name} {k + 1}" for k in range(values.shape[1])]
        return pd.DataFrame(values, adata.obs_names, names if len(names) == values.shape[1] else numbered)
    columns = np.flatnonzero(column(adata.var, "feature_types") == name)
    values = screen.values("counts" if "counts" in screen.layers else None)
    return pd.DataFrame(_loaded(values, columns), adata.obs_names, adata.var_names[columns])


def _loaded(values: Stored, columns: Ints | None = None) -> Floats:
    """Return a stored matrix, or these `columns` of it, as a dense array. Too many columns are refused."""
    if (n_features := values.shape[1] if columns is None else len(columns)) > _MOST_FEATURES:
        raise ValueError(
            f"`features` has {n_features:,} columns, and the limit is {_MOST_FEATURES:,}. Analyse so many as a screen "
            "of their own, with `mod=`."
        )
    matrix = Matrix(values)
    own = slice(None) if columns is None or matrix.by_column else columns
    return np.vstack([as_dense(band[:, own]) for _, band in matrix.bands(columns, np.ones(matrix.shape[0], bool))])
