"""The report's files, and how each is written."""

from __future__ import annotations

import io
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import pandas as pd

from scpconf._report import figures
from scpconf._report.contents import Contents
from scpconf._report.folder import PAGE
from scpconf._report.page import render
from scpconf._report.trust import NOT_CHECKED
from scpconf._result import store

_OF_RESULTS = ("hits", "pairs", "differences", "readouts", "perturbations", "guides")
_TABLES = (*_OF_RESULTS, "cells", "ledger", "calibration")
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")  # the start of a text that a spreadsheet would run as a formula
_ZEROS_AT_A_TIME = 2**16
_SMALL_WRITE = 2**16  # bytes; HDF5 reads back only its own records, which are smaller


def files_of(contents: Contents, title: str) -> dict[str, Callable[[Path], object]]:
    """Return, for the name of each file of the report, a function that writes it to a path.

    The page and the figures are drawn here, so that all that is left is to write.
    """
    tables = {name: getattr(contents, name) for name in _TABLES}
    tables |= {name: _with_verdict(tables[name], contents) for name in _OF_RESULTS if tables[name] is not None}
    if (readouts := contents.readout_tables) is not None and isinstance(readouts.check, pd.DataFrame):
        levels = readouts.check.attrs["level"], contents.trust.level
        tables["readouts"]["verdict"] = min(levels, key=["failed", "in doubt", NOT_CHECKED, "sound"].index)
    drawn = figures.draw(contents)
    page = render(contents, title, drawn).encode("utf-8", "replace")  # a file's name need not be Unicode
    return {
        **{
            f"{name}.csv": partial(_write_csv, table)
            for name, table in tables.items()
            if isinstance(table, pd.DataFrame)
        },
        **{f"figures/{name}.svg": partial(Path.write_text, data=svg, encoding="utf-8") for name, svg in drawn.items()},
        "result.h5ad": partial(_write_result, contents),
        PAGE: lambda path: path.write_bytes(page),
    }


def _with_verdict(table: pd.DataFrame, contents: Contents) -> pd.DataFrame:
    """Add the screen's `verdict` to each line, and the kinds of `doubt` that touch its perturbation."""
    rows = contents.result.rows.assign(doubt=contents.trust.doubts_of_rows).dropna(subset="doubt")

    def doubts(**columns: str) -> pd.Series:
        """Look up each line's row. `columns` names the table's column for each key of the rows."""
        keys = pd.DataFrame({key: table[name].to_numpy(object) for key, name in columns.items() if key in rows})
        return keys.merge(rows[[*keys, "doubt"]].astype(object), how="left")["doubt"]

    if rows.empty:
        doubt = None
    elif "difference" in table and "second" in table:  # a difference has the doubts of both its contexts
        both = zip(*(doubts(perturbation="perturbation", context=side) for side in ("first", "second")), strict=True)
        doubt = [", ".join(dict.fromkeys(", ".join(filter(pd.notna, own)).split(", "))) or None for own in both]
    else:
        doubt = doubts(perturbation="perturbation", context="context").tolist()
    table = table.rename(columns={name: f"{name}_listed" for name in ("verdict", "doubt")})  # the user's own columns
    return table.assign(verdict=contents.trust.level, doubt=doubt)


def _write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV that is safe to open in a spreadsheet.

    It starts with the mark by which Excel knows UTF-8. Text that would be run as a formula gets an apostrophe before
    it.
    """

    def as_text(label: str) -> str:
        return f"'{label}" if _FORMULA.match(label) else label

    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    table = table.assign(**{name: table[name].map(as_text, na_action="ignore") for name in texts})
    table.to_csv(path, index=False, float_format="%.6g", encoding="utf-8-sig", errors="replace")


def _write_result(contents: Contents, path: Path) -> None:
    """Write the result as an .h5ad file, in such a way that HDF5 never meets a failed write.

    The tables go through a file that hides failures. That is slow for the many chunks of the pair arrays, so HDF5
    writes those itself, into room that was filled with zeros beforehand.
    """
    with _ErrorDeferringFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        store.write_standalone(contents.whole, contents.var, file)
    if raw.failure is not None:
        raise raw.failure
    with h5py.File(path, "r+", locking=False) as file:

        def reserve(n_bytes: int) -> None:
            with path.open("ab") as end:
                missing = file.id.get_filesize() + n_bytes - end.tell()
                end.writelines([bytes(_ZEROS_AT_A_TIME)] * -(-missing // _ZEROS_AT_A_TIME))

        store.write_standalone_pairs(contents.whole, file, reserve)
        file.flush()
        size = file.id.get_filesize()
    os.truncate(path, size)


class _ErrorDeferringFile(io.FileIO):
    """A file that hides failed writes from HDF5, and keeps the first error in `failure` for the caller to raise.

    After a failed write, HDF5 could not close its file, and would crash the process. Small writes from then on are kept
    in memory, so that HDF5 can read its own records back.
    """

    failure: OSError | None = None

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._unwritten: list[tuple[int, bytes]] = []

    def write(self, data: Any) -> int:
        whole, n_written = memoryview(data).cast("B"), 0
        try:
            while self.failure is None and n_written < len(whole):
                n_written += super().write(whole[n_written:])
        except OSError as error:
            self.failure = error.with_traceback(None)
        if self.failure is not None and len(whole) <= _SMALL_WRITE:
            self._unwritten.append((self.tell() - n_written, bytes(whole)))
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        whole, start = memoryview(buffer).cast("B"), self.tell()
        n_read = super().readinto(whole) or 0
        whole[n_read:] = bytes(len(whole) - n_read)
        for place, data in self._unwritten:
            if (first := max(place, start)) < (last := min(place + len(data), start + len(whole))):
                whole[first - start : last - start] = data[first - place : last - place]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error.with_traceback(None)
            return size or 0
