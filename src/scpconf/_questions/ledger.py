"""The ledger as a table: what became of the files, and of the cells, guides and features in the analysis."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._io import pipelines
from scpconf._io.ledger import WHOLE_SCREEN, Entry, Ledger
from scpconf._io.screen import LANE, barcode_suffixes
from scpconf._result.run import Run
from scpconf.core._types import Bools

COLUMNS = ["what", "lane", "file", "name", "n", "used", "reason"]
_KINDS = ["files", "cells", "guide barcodes", "guides", "features", "columns", "layers"]
_OF_STATUS = {
    "constant": "no counts, or one value in all cells",
    "non-finite": "missing or infinite values",
    "other feature": "no gene",
}


def describe_ledger(run: Run, cells: pd.DataFrame | None, ledger: Ledger, proteins: list[str]) -> pd.DataFrame:
    """Return the table of ledger.csv. `cells` is that of `get.cells`, where the screen has single cells.

    Guides, features and columns that were set aside have a line each, but for the genes without counts. The
    `proteins` were tested as readouts.
    """
    entries = [*ledger.files.values(), *ledger.entries, *_of_features(run, proteins)]
    if cells is not None:
        entries = [entry for entry in entries if not (entry.what == "cells" and entry.used)]
        entries += [*_of_cells(run, cells, ledger), *_of_guides(run, cells["used"].to_numpy())]
    lanes_of = pd.Series({one.lane: one.file for one in ledger.entries if one.lane}, dtype=object)
    only_lane = {file: lane for lane, file in lanes_of[~lanes_of.duplicated(keep=False)].items()}
    lines = []
    for entry in entries:
        file, lane = "" if entry.file is None else ledger.shown(entry.file), entry.lane or only_lane.get(entry.file, "")
        if entry.what == "cells" and not lane and entry.file is not None:
            lane = pipelines.lane_name(entry.file)
        for name in entry.names or [""]:
            lines.append((entry.what, lane, file, name, 1 if entry.names else entry.n, entry.used, entry.reason))
    table = pd.DataFrame(lines, columns=COLUMNS)
    order = np.lexsort((~table["used"].to_numpy(bool), table["what"].map(_KINDS.index).to_numpy(int)))
    return table.iloc[order].reset_index(drop=True)


def lanes_of_cells(run: Run) -> pd.Series | None:
    """Return each cell's lane, from the column `lane` or the barcodes' suffixes; `None` if neither tells."""
    screen = run.screen
    return screen.obs(LANE, "batch_key") if LANE in screen.columns else barcode_suffixes(screen.adata.obs_names)


def _of_cells(run: Run, cells: pd.DataFrame, ledger: Ledger) -> Iterator[Entry]:
    """Count each lane's cells by the reason for which the analysis left them out."""
    file_of = {entry.lane: entry.file for entry in ledger.entries if entry.what == "cells" and entry.used}
    only_file = next((file for file, entry in ledger.files.items() if entry.reason == WHOLE_SCREEN), None)
    lanes = lanes_of_cells(run)
    lanes = np.full(len(cells), "") if lanes is None else lanes.array
    table = pd.DataFrame({"lane": lanes, "reason": cells["reason"].array})
    for (lane, reason), n in table.groupby(["lane", "reason"], observed=True, dropna=False).size().items():
        lane, reason = ("" if pd.isna(text) else str(text) for text in (lane, reason))
        yield Entry("cells", n, not reason, reason, file_of.get(lane, only_file), lane)


def _of_guides(run: Run, is_used: Bools) -> Iterator[Entry]:
    """Count the guides that are in a used cell, and name the others."""
    design = run.design
    if design is not None and design.cells.carries is not None and design.cells.guides is not None:
        names, carries = design.cells.guides, design.cells.carries
        n_all, n_used = carries.sum(axis=0), is_used @ carries
    elif design is not None and design.guides is not None:
        names, codes = design.guides.names, design.guides.codes
        n_all, n_used = (np.bincount(own[own >= 0], minlength=len(names)) for own in (codes, codes[is_used]))
    else:
        return
    is_excluded = pd.Index(names).isin(run.result.asked.excluded_guides)
    yield Entry("guides", int(np.count_nonzero((n_used > 0) & ~is_excluded)), True)
    for reason, marked in {
        "left out, as asked": is_excluded,
        "no cell has it": (n_all == 0) & ~is_excluded,
        "its cells were left out": (n_all > 0) & (n_used == 0) & ~is_excluded,
    }.items():
        if marked.any():
            yield Entry("guides", int(marked.sum()), False, reason, names=tuple(np.array(names, object)[marked]))


def _of_features(run: Run, proteins: list[str]) -> Iterator[Entry]:
    """Count the genes that got a test in some context, and the others by their status."""
    by_context = run.result.per_gene["status"]
    status = np.where((by_context == "ok").any(axis=0), "ok", by_context[0])
    yield Entry("features", int(np.count_nonzero(status == "ok")), True)
    if proteins:
        yield Entry("features", len(proteins), True, "antibodies")
        status[(status == "other feature") & run.result.genes.names.isin(proteins)] = "ok"
    for name, reason in _OF_STATUS.items():
        if (marked := status == name).any():
            entry = Entry("features", int(marked.sum()), False, reason)
            yield entry if name == "constant" else replace(entry, names=tuple(run.result.genes.shown[marked]))


def by_lane(ledger: pd.DataFrame) -> pd.DataFrame:
    """Return a line for each lane, with its number of barcodes, of used cells, and of the others by reason."""
    cells = ledger[ledger["what"] == "cells"]
    fate = cells["reason"].where(~cells["used"], "used")
    table = cells["n"].groupby([cells["lane"], fate], sort=False).sum().unstack(fill_value=0)
    table = table.reindex(index=cells["lane"].unique(), columns=list(dict.fromkeys(["used", *fate])), fill_value=0)
    table.insert(0, "barcodes", table.sum(axis=1))
    return table


def in_words(ledger: pd.DataFrame) -> str:
    """Return a sentence on how many of the files, guides and features were used."""
    counts = []
    for what in ("files", "guides", "features"):
        if n := (own := ledger[ledger["what"] == what])["n"].sum():
            counts.append(f"{what}: {own['n'][own['used']].sum():,} of {n:,}")
    n_lanes = ledger["lane"][(ledger["what"] == "cells") & ledger["used"]].nunique()
    return f"{f'There are {n_lanes:,} lanes. ' * (n_lanes > 1)}Used {'; '.join(counts)}."
