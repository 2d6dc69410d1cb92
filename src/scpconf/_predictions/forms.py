"""The forms that predictions come in, each read into one: rows of values under the predictor's own names."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import anndata as ad
import numpy as np
import pandas as pd

from scpconf._guides.labels import LABEL_COLUMNS
from scpconf._io.limits import check_size
from scpconf._io.matrix import Matrix, Stored, as_dense
from scpconf._io.names import factorize, text
from scpconf._io.screen import Screen, in_memory
from scpconf._io.sparse_checks import check_sparse
from scpconf._io.table import Names, Table, group_rows, is_path, repeated, spread
from scpconf._io.text_files import is_number
from scpconf._io.units import Unit, unit_of_cells
from scpconf._predictions.fold_changes import is_named_so
from scpconf._predictions.names import GENE_COLUMNS, Vocabulary
from scpconf._predictions.plausibility import of_the_screens_types
from scpconf._tally.cells import Cells
from scpconf._tally.depths import Depths
from scpconf._tally.members import as_members
from scpconf._util import messages
from scpconf._util.arguments import OneOrMore
from scpconf._util.messages import listing
from scpconf.core._threads import slices
from scpconf.core._types import Bools, Floats, Ints

MARK = "scpconf_predictions"  # in the `.uns` of what `pp.align_predictions` returns
_LABELS = (*(name for name in LABEL_COLUMNS if name != "gene"), "pert", "target", "group")
_GENES = ("var_name", "gene", "feature", "variable", "names", *GENE_COLUMNS)
_SUMMARIES = ("total", "grand total", "sum", "mean", "average")
_MANY_LABELS = 1000
_CHECK_LABELS = "Check that `pert_key` names the predictions' perturbations, and not a label for each cell."
_VALUES = ("predicted", "prediction", "effect", "value")


@dataclass(frozen=True)
class Sheet:
    """Rows × genes, as the predictor names and orders them."""

    form: Literal["table", "vectors", "cells"]
    labels: list[str]
    contexts: list[str] | None
    genes: list[list[str]]  # each a way to name the columns
    values: Floats
    scale: Floats | None = None
    n_cells: Floats | None = None  # behind each row
    from_counts: bool = False
    unit: Unit | None = None  # of cells
    from_file: bool = False
    effect: str | None = None  # the kind of effect, where the predictions state it
    name: str = ""  # of the column or the layer that the values are from


@dataclass(frozen=True)
class Reader:
    """How to read predictions for one screen. The options are those of `pp.align_predictions`."""

    screen: Vocabulary
    genes: OneOrMore | None = None
    pert_key: str | None = None
    context_key: str | None = None
    layer: str | None = None
    obsm: str | None = None
    cell_types: dict[str, set[str]] = field(default_factory=dict)  # of the screen, by column
    are_effects: bool = False  # so rows with one label are no cells to average
    normalize: bool = False  # cells that hold counts
    size_key: str | None = None

    def read(self, source: object) -> Sheet:
        """Read any form."""
        if is_path(source) and Path(source).suffix.lower() == ".h5ad":
            source = ad.read_h5ad(Path(source).expanduser())
        if isinstance(source, ad.AnnData):
            return self._anndata(source)
        if self.layer is not None or self.obsm is not None or isinstance(self.genes, str):
            raise ValueError("`layer`, `obsm`, and `genes` as the name of a column, are for an AnnData of predictions.")
        if isinstance(source, pd.Series) and source.index.nlevels > 1:
            source = source.to_frame(source.name if is_named_so(str(source.name)) else "predicted")
        if isinstance(source, Mapping):
            return self._mapping(source)
        if is_path(source) or hasattr(source, "columns"):
            return replace(self._table(Table(source)), from_file=is_path(source))
        raise TypeError(
            f"Predictions cannot be read from a {type(source).__name__}. `pp.align_predictions` takes a DataFrame or "
            "an AnnData of perturbations × genes, a long table, a mapping from perturbation to values, or a file."
        )

    def _named(self, own: list[list[str]], width: int) -> list[list[str]]:
        if self.genes is None:
            return own
        if len(names := [text(name) for name in self.genes]) != width:
            raise ValueError(
                f"`genes` has {len(names):,} names, and the predictions have {width:,} values for each perturbation. "
                "Pass the model's own genes, in its order."
            )
        return [names]

    def _mapping(self, source: Mapping[object, object]) -> Sheet:
        if not source:
            raise ValueError("The mapping of predictions is empty.")
        labels = [key_label(key) for key in source]
        rows: list[Any] = [pd.Series(row) if isinstance(row, Mapping) else row for row in source.values()]
        if all(isinstance(row, pd.Series) for row in rows):
            if not all(row.index.equals(rows[0].index) for row in rows):
                if twice := [label for label, row in zip(labels, rows, strict=True) if not row.index.is_unique]:
                    raise ValueError(f"Gene names repeat in the predictions for {listing(twice)}. Keep one each.")
                names = pd.Index(list(dict.fromkeys(name for row in rows for name in row.index.tolist())))
                rows = [row.reindex(names) for row in rows]
            own = [[text(name) for name in rows[0].index]]
            return Sheet("table", labels, None, self._named(own, len(own[0])), _stack(labels, rows))
        values = _stack(labels, rows)
        if self.genes is None:
            raise ValueError(
                "These predictions are bare vectors, as GEARS and scGPT return them, and name no genes. Call "
                "`pp.align_predictions(adata, predictions, genes=..., values=...)` with the model's genes in its "
                "order, and values='expression' or 'effect'."
            )
        return Sheet("vectors", labels, None, self._named([], values.shape[1]), values)

    def _table(self, table: Table) -> Sheet:
        def usual(names: Iterable[str | None]) -> list[int]:
            """A gene may be called like a column of names, and holds numbers."""
            candidates = table.find(name for name in names if name)
            return [k for k in candidates if table.holds_text(k) or not self.screen.is_gene(table.columns[k])]

        if self.context_key is not None:
            context = [table.position(self.context_key, "`context_key`")]
        else:
            context = usual((self.screen.context_key, "context"))[:1]
        if self.pert_key is not None:
            label = [table.position(self.pert_key, "`pert_key`")]
        else:
            own = () if self.screen.pert_key == "gene" else (self.screen.pert_key,)
            label = [k for k in usual((*own, *_LABELS)) if k not in context][:1]
        gene = [k for k in usual(_GENES) if k not in label + context]
        rest = [k for k, name in enumerate(table.columns) if name and k not in (*label, *context, *gene)]
        if label and gene and self.genes is None and not any(self.screen.is_gene(table.columns[k]) for k in rest):
            return self._long(table, label[0], gene[0], context, [k for k in rest if not table.holds_text(k)])
        return self._wide(table, label, context, gene)

    def _wide(self, table: Table, label: list[int], context: list[int], gene: list[int]) -> Sheet:
        others = [k for k in range(len(table.columns)) if k not in context]
        words = [k for k in others if table.holds_text(k) and not (k and table.columns[k] in self.screen)]
        first = (label or words or others)[0]
        taken = {first, *words, *gene}
        numbers = [k for k in others if k not in taken and table.columns[k]]
        if not numbers:
            raise ValueError(f"The predictions have no column of numbers. The columns are {table.listing()}.")
        (rows, *contexts), values = table.read([first, *context], numbers, np.float32)
        table.check_for_dates(rows, self.screen)
        table.check_for_dates(None, self.screen)
        index, columns = rows.tolist(), [table.columns[k] for k in numbers]
        if index[-1].casefold() in _SUMMARIES and index[-1] not in self.screen:
            raise ValueError(f"{table.where(len(index) - 1)}: {index[-1]!r} looks like a summary row. Remove it.")
        if all(map(is_number, index)) and not any(name in self.screen for name in index):
            raise ValueError(
                f"The rows of the predictions have no names, only numbers such as {index[0]!r}. Put the perturbations "
                "in the index, or in a column 'perturbation'."
            )
        if ignored := [table.columns[k] for k in words if k != first]:
            messages.log_info(f"ignored the predictions' columns of text: {listing(ignored)}")
        if not label and not context and self.genes is None and self.screen.is_transposed(index, columns):
            index, columns, values = columns, index, values.T
        genes = self._named([columns], len(columns))
        return Sheet("table", index, contexts[0].tolist() if contexts else None, genes, values)

    def _long(self, table: Table, label: int, gene: int, context: list[int], numbers: list[int]) -> Sheet:
        scale = [k for k in table.find(["scale"]) if k in numbers][:1]
        value = [k for k in table.find(_VALUES) if k in numbers][:1] or [
            k for k in numbers if is_named_so(table.columns[k])
        ]
        value = value or [k for k in numbers if k not in scale] or scale
        if len(value) != 1:
            raise ValueError(
                f"The long table of predictions has the columns {table.listing()}, and it is unclear which holds the "
                "values. Name that one 'predicted'."
            )
        (labels, genes, *contexts), values = table.read([label, gene, *context], value + scale, np.float32)
        table.check_for_dates(labels, self.screen)
        table.check_for_dates(genes, self.screen)
        rows, names, where = group_rows(labels, contexts[0] if contexts else None)
        # A name that several genes of the screen share is left out later.
        single = np.array([len(self.screen.genes.find(name)) < 2 for name in genes.distinct])
        if (again := np.flatnonzero(repeated(rows, genes.codes) & single[genes.codes])).size:
            raise ValueError(
                f"{table.where(again[0])}: a second prediction for {names[rows[again[0]]]!r} and the gene "
                f"{genes.distinct[genes.codes[again[0]]]!r}. Keep one, or name the column of contexts 'context'."
            )
        arrays = [spread((len(names), len(genes.distinct)), rows, genes.codes, column) for column in values.T]
        return Sheet(
            "table",
            names,
            where,
            [genes.distinct],
            arrays[0],
            arrays[1] if scale else None,
            name=table.columns[value[0]],
        )

    def _anndata(self, adata: ad.AnnData) -> Sheet:
        if self.obsm is not None:
            adata = self._from_obsm(adata, self.obsm)
        source, var, aligned = Screen(adata), in_memory(adata.var), MARK in adata.uns
        if (matrix := source.values(self.layer)) is None or not min(adata.shape):
            raise ValueError(
                f"The AnnData of predictions is empty, or has no `.X` (its layers: {listing(source.layers)}). "
                "Name the layer that holds them in `layer=` of `pp.align_predictions`."
            )
        if isinstance(self.genes, str) and self.genes not in var:
            raise KeyError(f"`genes={self.genes!r}` is not a column of the predictions' `.var`.")
        if isinstance(self.genes, str):
            genes = [[text(name) for name in var[self.genes]]]
        else:
            columns = [var.index, *(var[name] for name in GENE_COLUMNS if name in var)]
            genes = self._named([[text(name) for name in names] for names in columns], adata.n_vars)

        labels = self._obs_labels(source, aligned)
        usual = [name for name in (self.screen.context_key, "context") if name in source.columns]
        key = self.context_key or (usual[0] if usual and (self.screen.contexts or aligned) else None)
        contexts = None if key is None else Names(*factorize(source.obs(key, "context_key")))
        known = (labels.codes >= 0) & (contexts is None or contexts.codes >= 0)
        if not known.all():
            messages.log_warning(
                f"dropped {np.count_nonzero(~known):,} rows of the predictions that lack a label or context"
            )
        if not known.any():
            raise ValueError("No row of the predictions has a label. Check `pert_key`.")
        if contexts is None and not aligned:
            known &= of_the_screens_types(source, self.cell_types)
        labels, contexts = replace(labels, codes=labels.codes[known]), _subset(contexts, known)
        rows, names, where = group_rows(labels, contexts)
        check_size(len(names), max(adata.n_vars, len(self.screen.genes)), _CHECK_LABELS)
        n_cells = np.bincount(rows, minlength=len(names))
        if n_cells.max() > 1 and not self.are_effects and not aligned:
            groups = np.full(adata.n_obs, -1)
            groups[known] = rows
            means, unit, from_counts = self._average(source, Matrix(matrix), groups, len(names))
            return Sheet(
                "cells",
                names,
                where,
                genes,
                means,
                n_cells=n_cells.astype(np.float64),
                from_counts=from_counts,
                unit=unit,
            )

        def dense(array: Stored) -> Floats:
            with np.errstate(over="ignore"):
                check_sparse(array)
                block = in_memory(array[:])
                check_sparse(block)
                array = as_dense(block).astype(np.float32, copy=False)
            return np.asarray(array if known.all() else array[known])

        scale = dense(adata.layers["scale"]) if "scale" in source.layers else None
        effect = str(adata.uns[MARK]["effect"]) if aligned else None
        where = None if contexts is None else contexts.tolist()
        return Sheet(
            "table",
            labels.tolist(),
            where,
            genes,
            dense(matrix),
            scale,
            effect=effect,
            name=self.layer or self.obsm or "",
        )

    def _from_obsm(self, adata: ad.AnnData, key: str) -> ad.AnnData:
        """An AnnData of the matrix in `.obsm`. Its genes are its columns, those of `.var`, or the variable ones."""
        if key not in adata.obsm or self.layer is not None:
            raise KeyError(f"`obsm={key!r}` must be one of {listing(adata.obsm)}, and goes without `layer`.")
        values, var = Screen(adata).obsm(key), in_memory(adata.var)
        if isinstance(values, pd.DataFrame):
            values, var = values.to_numpy(), pd.DataFrame(index=values.columns.astype(str))
        elif "highly_variable" in var and var["highly_variable"].sum() == values.shape[1]:
            var = var[var["highly_variable"].to_numpy(bool)]
        elif len(var) != values.shape[1]:
            var = pd.DataFrame(index=pd.RangeIndex(values.shape[1]).astype(str))
        return ad.AnnData(values, obs=in_memory(adata.obs), var=var)

    def _few_enough(self, source: Screen, labels: pd.Series | pd.Index) -> Names:
        """A column of labels, which is refused unread if it has too many, or one for nearly each of many cells."""
        n_labels = labels.nunique()
        check_size(n_labels, max(source.adata.n_vars, len(self.screen.genes)), _CHECK_LABELS)
        if n_labels > max(_MANY_LABELS, 0.9 * len(labels)):
            some = {self.screen.split(text(name), "_") for name in labels.to_numpy()[:: len(labels) // 200]}
            names_any = labels.isin(self.screen.measured).any()
            if not names_any and not any(label.split("+")[0] in self.screen for label in some):
                raise ValueError(
                    f"The predictions have {n_labels:,} labels, such as {listing(sorted(some - {''}), 3)}, that name "
                    f"no perturbation or gene; the limit for such labels is {_MANY_LABELS:,}. {_CHECK_LABELS}"
                )
        return Names(*factorize(labels))

    def _obs_labels(self, source: Screen, aligned: bool) -> Names:
        """The column that was named, else whichever of the usual ones and the index names most of the screen."""
        if self.pert_key is not None or aligned:
            return self._few_enough(source, source.obs(self.pert_key or "perturbation", "pert_key"))
        keys = [key for key in dict.fromkeys((self.screen.pert_key, *LABEL_COLUMNS)) if key in source.columns]
        options = [self._few_enough(source, source.obs(str(key), "pert_key")) for key in keys]

        def fit(names: Names) -> tuple[int, int]:
            labels = {self.screen.split(name, "_") for name in names.distinct}
            return len(labels & self.screen.measured), sum(label.split("+")[0] in self.screen for label in labels)

        if not any(fit(names)[0] for names in options):
            options.append(self._few_enough(source, source.adata.obs_names))
        best = max(options, key=fit)
        if not keys and not any(fit(best)) and source.columns:
            raise KeyError(
                f"The predictions' `obs_names` ({listing(best.distinct, 3)}) name no perturbation or gene of the "
                f"screen. Pass one of {listing(source.columns, 20)} as `pert_key=` to `pp.align_predictions`."
            )
        return best

    def _average(self, source: Screen, matrix: Matrix, groups: Ints, n: int) -> tuple[Floats, Unit, bool]:
        unit = unit_of_cells(source, matrix, "auto")
        counts, sizes = self.normalize and unit.kind == "counts", None
        if counts and self.size_key in source.columns:
            sizes = source.obs(str(self.size_key), "size_key").to_numpy(np.float64)
        tally = Cells(matrix, counts, Depths(matrix, sizes) if counts else None).tally(as_members(groups, n))
        means = np.empty((n, matrix.shape[1]), dtype=np.float32)
        for chosen in slices(*means.shape):
            means[chosen] = tally.moments(chosen).mean
        return means, unit, counts and sizes is None


def key_label(key: object) -> str:
    """A mapping's key as a label. A tuple is a combination."""
    return "+".join(map(text, key)) if isinstance(key, tuple | frozenset) else text(key)


def _subset(names: Names | None, keep: Bools) -> Names | None:
    return None if names is None else replace(names, codes=names.codes[keep])


def _stack(labels: list[str], rows: list[Any]) -> Floats:
    """One vector for each label; a matrix of predicted cells is averaged."""
    vectors: list[Floats] = []
    for label, row in zip(labels, rows, strict=True):
        check_sparse(row)
        try:
            with np.errstate(over="ignore"):
                row = row.to_numpy(np.float32, na_value=np.nan) if isinstance(row, pd.Series) else row
                vector = as_dense(row).astype(np.float32, copy=False)
        except (TypeError, ValueError):
            raise TypeError(f"The predictions for {label!r} are not numbers. Give one for each gene.") from None
        vector = vector.mean(axis=0, dtype=np.float64) if vector.ndim == 2 and len(vector) else vector
        if vector.ndim != 1 or (vectors and len(vector) != len(vectors[0])):
            like = f"{len(vectors[0]):,} values, as {labels[0]!r} has" if vectors else "a value for each gene"
            raise ValueError(f"The predictions for {label!r} have the shape {vector.shape}. Give it {like}.")
        vectors.append(vector)
    return np.array(vectors, dtype=np.float32)
