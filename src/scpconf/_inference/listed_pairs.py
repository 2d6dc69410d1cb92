"""Line up a user's list of (perturbation, gene) pairs, such as enhancers and their neighbours, with the result."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from scpconf._io.expected import simplified
from scpconf._io.files import read_texts
from scpconf._io.genes import gene_of_promoter
from scpconf._io.names import factorize, text
from scpconf._result.result import Result
from scpconf._util import findings
from scpconf._util.arguments import FilePath, OneOrMore, as_list
from scpconf._util.messages import listing
from scpconf.core._types import Array, Bools, Ints, Texts

Pairs: TypeAlias = "pd.DataFrame | Sequence[tuple[str, str]] | Mapping[str, OneOrMore] | FilePath"
_Positions: TypeAlias = tuple[int, ...]  # the rows or the genes of the result that a name stands for
_Found: TypeAlias = dict[tuple[int, int], set[tuple[_Positions, _Positions]]]
_PERTURBATION_COLUMNS = ("perturbation", "target", "grna_target")
_GENE_COLUMNS = ("gene", "response_id", "gene_id")
_NAME_THE_COLUMNS = "Call the two columns that you mean 'perturbation' and 'gene'."
TABLE, POSITIVE, _KEYS = "given_list", "positive_control", ["perturbation", "var_name"]
CONTEXT = "context_of_pair"  # a third key of the stored list, if that named contexts
_POSITIVE_CONTROL = re.compile(r"(?<![a-z])pos(itive)?[-_. ]?(control|ctrl|cntrl|ctl)", re.IGNORECASE)
_NEGATION = re.compile(r"(?<![a-z])no[nt]?(?![a-z])", re.IGNORECASE)
_OF_TYPES = re.compile(r"type|class|categor|group|kind|role|control", re.IGNORECASE)  # in a column's name
_POSITIVE_TYPE = re.compile(rf"{_POSITIVE_CONTROL.pattern}|^(pos(itive)?|(self[-_ ]?)?TSS|promoter)$", re.IGNORECASE)


def read_list(result: Result, pairs: Pairs) -> tuple[Array, pd.DataFrame]:
    """Return an array of rows × genes with 1 for each listed pair, and the list as a table to store.

    The table has the `perturbation` and `var_name` as the result spells them, `positive_control`, and the list's other
    columns. Listed pairs that the result lacks stay as they were written, and are reported. A list without any pair of
    the result is refused.
    """
    perturbations, genes, further = _columns_of_list(result, pairs)
    marks, missing, lines = np.zeros(result.shape, dtype=np.int8), [], list[tuple[int, str, str, bool]]()
    labels, names, targets = result.rows["perturbation"].tolist(), result.genes.names.tolist(), result.targets()
    contexts = _contexts_of_lines(result, further)
    for line, (label, rows, gene) in enumerate(zip(perturbations, _rows_of(result, perturbations), genes, strict=True)):
        if contexts is not None and contexts[line]:
            rows = tuple(row for row in rows if result.contexts[result.row_context[row]] == contexts[line])
        if rows and (columns := result.genes.find(gene)):
            marks[np.ix_(rows, columns)] = 1
            # A perturbation's own target is a positive control.
            lines += [(line, labels[row], names[k], k in targets[row]) for row in rows for k in columns]
        else:
            missing.append(f"{label}, {gene}")
            lines.append((line, text(label), text(gene), False))
    if not marks.any():
        raise _no_pair(result, f"it names {listing(perturbations, 2)} and {listing(genes, 2)}")
    if missing:
        findings.note(
            "pairs",
            f"{len(missing):,} of the {len(genes):,} listed pairs are not measured, were skipped, or are of a control: "
            f"{listing(missing, 3)}.",
            is_loud=True,
        )
    table = pd.DataFrame(lines, columns=["line", *_KEYS, POSITIVE]).drop_duplicates(ignore_index=True)
    place = table.pop("line").to_numpy()
    table = table if contexts is None else table.assign(**{CONTEXT: contexts[place]})
    is_positive = table[POSITIVE] | _is_marked_positive(further)[place]
    table[POSITIVE] = is_positive.groupby([table[key] for key in _keys(table)]).transform("any")
    further = further.drop(columns=POSITIVE, errors="ignore").iloc[place].reset_index(drop=True)
    table = _once_each(beside(table, further))
    return marks, pd.DataFrame({name: _storable(values) for name, values in table.items()})


def _keys(table: pd.DataFrame) -> list[str]:
    return [*_KEYS, CONTEXT] if CONTEXT in table else _KEYS


def _contexts_of_lines(result: Result, further: pd.DataFrame) -> Texts | None:
    """Return each line's context, if a further column holds them. An empty one stands for all.

    That column is known by its name, or because it has texts that are all contexts of the result.
    """
    for name, values in further.items() if result.contexts else ():
        codes, words = factorize(values)
        is_named_so, shared = str(name) in ("context", result.asked.context_key), set(words) & set(result.contexts)
        holds_contexts = shared == set(words) and not pd.api.types.is_numeric_dtype(values)
        if is_named_so and words and not shared:
            problem = (
                f"The list's column {name!r} has {listing(words)}, and the contexts are {listing(result.contexts)}."
            )
            findings.note("pairs", f"{problem} So each pair is tested in all of them.", is_loud=True)
        if shared and (is_named_so or holds_contexts):
            problem = f"Each listed pair is tested only in the context that the list's column {name!r} names."
            findings.adjusted("pairs", problem)
            return np.array([*words, ""], dtype=object)[codes]
    return None


def _once_each(table: pd.DataFrame) -> pd.DataFrame:
    """Keep the first line of each pair, and report the later ones that say something else."""
    again = table.duplicated(_keys(table))
    if (differs := again & ~table.astype(str).duplicated()).any():
        examples = listing(table.loc[differs, _KEYS].agg(", ".join, axis=1), 3)
        problem = f"{differs.sum():,} lines of the list repeat a pair with other values in its columns: {examples}."
        findings.note("pairs", f"{problem} Each pair is tested once, and keeps its first line.", is_loud=True)
    return table[~again].reset_index(drop=True)


def beside(table: pd.DataFrame, of_list: pd.DataFrame) -> pd.DataFrame:
    """Return a table followed by columns of the user's list. A name that is taken gets "_listed" added."""
    return pd.concat([table, of_list.rename(columns={name: f"{name}_listed" for name in table})], axis=1)


def _is_marked_positive(further: pd.DataFrame) -> Bools:
    """Mark the lines that some column calls positive controls.

    A bare "positive" or "TSS" counts only in a column of types, as it could also be a strand or a distance's origin.
    """
    is_marked = np.zeros(len(further), dtype=bool)
    for name, values in further.items():
        codes, words = factorize(values)
        if _POSITIVE_CONTROL.search(str(name)) and not _NEGATION.search(str(name)):
            says = [word.casefold() in ("true", "t", "yes", "y", "1") for word in words]
        else:
            pattern = _POSITIVE_TYPE if _OF_TYPES.search(str(name)) else _POSITIVE_CONTROL
            says = [bool(pattern.search(word) and not _NEGATION.search(word)) for word in words]
        is_marked |= np.array([*says, False])[codes]
    return is_marked


def _storable(values: pd.Series) -> Array | pd.Categorical:
    """Return a column as plain numbers or as categories of text, which any file can hold."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    if pd.api.types.is_numeric_dtype(values) or values.isna().all():
        return values.astype(object).where(values.notna(), np.nan).to_numpy(np.float64)
    return pd.Categorical(values.astype(object).map(str, na_action="ignore").to_numpy(object))


def lines_in_list(result: Result, rows: Ints, genes: Ints) -> Ints:
    """Return the line of the stored list that each of some pairs has, or -1. A guide has that of its perturbation."""
    if (table := result.tables.get(TABLE)) is None:  # a release before 0.4.0 kept only the marks
        return np.full(len(rows), -1)
    labels = result.rows.get("guide_of", result.rows["perturbation"]).to_numpy(object)
    pairs, listed = [labels[rows], result.genes.names.to_numpy(object)[genes]], table[_keys(table)].astype(object)
    find = pd.MultiIndex.from_frame(listed).get_indexer
    if CONTEXT not in table:
        return np.asarray(find(pd.MultiIndex.from_arrays(pairs)))
    contexts = np.array(result.contexts or [""], object)[result.row_context[rows]]
    in_own, in_all = (find(pd.MultiIndex.from_arrays([*pairs, own])) for own in (contexts, [""] * len(rows)))
    return np.asarray(np.where(in_own >= 0, in_own, in_all))


def unanswered(result: Result) -> pd.DataFrame:
    """Return the lines of the stored list whose perturbation or gene the result lacks."""
    given = result.tables.get(TABLE, pd.DataFrame()).reset_index(drop=True)
    return given[~given.index.isin(lines_in_list(result, *np.nonzero(result["given_pairs"] == 1)))]


def in_order_of_list(result: Result) -> tuple[Ints, Ints]:
    """Return the rows and the genes of the listed pairs, in the order in which the user gave them."""
    rows, genes = np.nonzero(result["given_pairs"] == 1)
    order = np.argsort(lines_in_list(result, rows, genes), kind="stable")
    return rows[order], genes[order]


def columns_of(result: Result, rows: Ints, genes: Ints) -> pd.DataFrame:
    """Return `positive_control` and the list's further columns for some pairs; missing values for unlisted ones."""
    table = result.tables.get(TABLE, pd.DataFrame({POSITIVE: np.zeros(0, bool)})).reset_index(drop=True)
    table = table.drop(columns=_keys(table), errors="ignore").reindex(lines_in_list(result, rows, genes))
    table = table.reset_index(drop=True)
    return table.assign(**{POSITIVE: table[POSITIVE].eq(True)})


def promoters_genes(result: Result) -> Texts:
    """Return, for each row that is named after a promoter whose gene is not found by that name, its listed gene.

    That is its one positive control, or its one pair if none is marked. All other rows get "".
    """
    rows, genes = np.nonzero(result["given_pairs"] == 1)
    is_positive, found = columns_of(result, rows, genes)[POSITIVE].to_numpy(), np.full(len(result.rows), "", object)
    for row, (name, measured) in enumerate(zip(result.rows["targets"], result.targets(), strict=True)):
        if not len(measured) and gene_of_promoter(name) != name:
            own = slice(*np.searchsorted(rows, [row, row + 1]))
            if len(likely := genes[own][is_positive[own]] if is_positive.any() else genes[own]) == 1:
                found[row] = result.genes.names[likely[0]]
    return found


def _no_pair(result: Result, content: str) -> ValueError:
    """Make the error for a list without a pair of the result. `content` says what the list has."""
    return ValueError(
        f"`pairs` has no pair of this screen: {content}, and the screen has the perturbations "
        f"{listing(result.rows['perturbation'].unique(), 2)} and the genes {listing(result.genes.shown, 2)}. "
        "List a perturbation and a gene in each line, spelled as in the screen."
    )


def _rows_of(result: Result, names: Sequence[object]) -> list[_Positions]:
    """Return the rows that each name stands for: those of the perturbation, or else all that have this target."""
    rows_of = {
        label: tuple(rows.tolist())
        for column in ("targets", "perturbation")
        for label, rows in result.rows.groupby(column, observed=True).indices.items()
        if label
    }
    return [rows_of.get(label, ()) for label in result.labels(names)]


def _columns_of_list(result: Result, pairs: Pairs) -> tuple[list[object], list[object], pd.DataFrame]:
    """Return the perturbations, the genes and the further columns of a list, whatever form it came in."""
    if isinstance(pairs, Mapping):
        pairs = [(label, str(gene)) for label, genes in pairs.items() for gene in as_list(genes)]
    if isinstance(pairs, str | os.PathLike):
        table = _read(result, Path(pairs).expanduser())
    else:
        table = pairs if isinstance(pairs, pd.DataFrame) else pd.DataFrame(as_list(pairs))
    is_list_of_two = not isinstance(pairs, str | os.PathLike | pd.DataFrame) and list(table.columns) == [0, 1]
    first, second = (0, 1) if is_list_of_two else _choose_columns(result, table)
    further: dict[str, pd.Series] = {}
    for k in (k for k in range(table.shape[1]) if k not in (first, second)):
        name, values = str(table.columns[k]), table.iloc[:, k].reset_index(drop=True)
        name = f"column {k + 1}" if name in further or name.isdigit() or not name else name
        further[name] = _numbers_or_texts(values) if isinstance(pairs, str | os.PathLike) else values
    return table.iloc[:, first].tolist(), table.iloc[:, second].tolist(), pd.DataFrame(further, range(len(table)))


def _numbers_or_texts(texts: pd.Series) -> pd.Series:
    """Return a file's column as numbers if all its values are, and no leading zero says that they are names."""
    numbers = pd.to_numeric(known := texts.mask(texts.isin(["", "NA", "NaN", "nan"])), errors="coerce")
    is_of_numbers = numbers.count() == known.count() and not texts.astype(str).str.match(r"0\d").any()
    return numbers if is_of_numbers else texts.mask(texts == "")


def _read(result: Result, path: Path) -> pd.DataFrame:
    """Read a file of pairs, and give its columns of usual names their usual spelling.

    Of a workbook, the sheet is read that holds most pairs of the result.
    """
    genes, rows = result.genes, result.rows
    known = {*rows["perturbation"], *rows["targets"], *genes.names, *genes.shown}
    known.update(() if genes.ids is None else genes.ids)
    usual = {simplified(name): name for name in (*_PERTURBATION_COLUMNS, *_GENE_COLUMNS)}
    table = read_texts(
        path,
        known - {""},
        usual,
        lambda lines: max(_pairs_by_columns(result, pd.DataFrame(lines)).values(), key=len, default=set()),
    )
    return table.rename(columns=lambda name: usual.get(simplified(name), name))


def _choose_columns(result: Result, table: pd.DataFrame) -> tuple[int, int]:
    """Return the positions of the column of perturbations and of the column of genes.

    Usual names decide if both columns have one. Otherwise the two columns are taken that hold most pairs of the
    result, and where they hold as many in either order, the perturbations come first.
    """
    names = list(table.columns)
    first, second = (
        next((names.index(name) for name in usual if name in names), None)
        for usual in (_PERTURBATION_COLUMNS, _GENE_COLUMNS)
    )
    if first is not None and second is not None:
        return first, second
    if not (found := _pairs_by_columns(result, table)):
        content = f"its first line has {listing(table.iloc[0])}" if len(table) else "it is empty"
        raise _no_pair(result, content)
    # One usual name narrows the columns down, but does not give their order: a 'target' may be the gene that responds.
    found = {two: held for two, held in found.items() if first in two or second in two} or found
    best = max(found, key=lambda two: len(found[two]))
    choice = f"the perturbations in the column {names[best[0]]!r} and the genes in {names[best[1]]!r}"
    as_written = found[best], found.get(best[::-1])
    for two, held in found.items():
        if len(held) == len(found[best]) and held not in as_written:
            raise ValueError(
                f"`pairs` fits the screen as well with {choice} as with {listing(names[k] for k in two)}. "
                f"{_NAME_THE_COLUMNS}"
            )
    if len(names) > 2 or best != (0, 1):
        findings.note("pairs", f"`pairs` was read with {choice}, by what they hold.", is_loud=True)
    return best


def _pairs_by_columns(result: Result, table: pd.DataFrame) -> _Found:
    """Return the result's pairs that each ordered choice of two columns holds. Choices without any are left out."""
    rows, genes = [], []
    for _, column in table.items():
        codes, names = factorize(column)
        as_rows, as_genes = [*_rows_of(result, names), ()], [*(tuple(result.genes.find(name)) for name in names), ()]
        rows.append([as_rows[code] for code in codes] if any(as_rows) else [])
        genes.append([as_genes[code] for code in codes] if any(as_genes) else [])
    found = {
        (first, second): set(filter(all, zip(rows[first], genes[second], strict=False)))
        for first, second in permutations(range(table.shape[1]), 2)
    }
    return {two: held for two, held in found.items() if held}
