"""Opening a screen from disk, read-only. The matrices of a large screen stay on disk, and are read in pieces."""

from __future__ import annotations

import importlib.util
import os
import tempfile
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

import anndata as ad
import h5py

from scpconf._io import pipelines
from scpconf._io.damage import naming
from scpconf._io.hdf5_filters import check_filters
from scpconf._io.ledger import WHOLE_SCREEN, Ledger
from scpconf._io.matrix import Stored
from scpconf._io.screen import Screen
from scpconf._io.zarr_chunks import lost_chunks
from scpconf._lanes import guide_union
from scpconf._lanes.guide_tables import read_guide_table
from scpconf._lanes.joining import join_parts
from scpconf._lanes.parts import Asked, Part, from_pipeline, from_stored
from scpconf._lanes.sheet import Line, Sheet, read_sheet
from scpconf._result.store import DEFAULT_KEY, is_standalone
from scpconf._util import findings
from scpconf._util.arguments import Data

_LARGE = 500_000_000  # bytes on disk, above which the matrices are not loaded into memory
_FORMATS = "an .h5ad, .h5mu or .zarr file, or the output of Cell Ranger or Parse"


def open_screens(paths: Sequence[Path], asked: Asked | None = None) -> tuple[Data, Ledger]:
    """Open the inputs as one screen, and return it with the ledger of what they held. Several inputs are its lanes."""
    asked, ledger = asked or Asked(), Ledger()
    sheet = None if asked.samples is None else read_sheet(asked.samples.absolute())
    if sheet is not None:
        sheet.enter(ledger)
    tables = {"the guides' targets": asked.targets, "the pairs to test": asked.pairs, "the gene sets": asked.gene_sets}
    for role, named in tables.items():
        if named is not None and os.path.isfile(path := Path(named).expanduser().absolute()):  # noqa: PTH113
            ledger.use(path, role)
    lines = _lines_to_read([path.absolute() for path in paths], asked, sheet)
    _refuse_missing_files(lines, sheet, ledger)
    with ExitStack() as scratch:
        reader = _Reader(asked, ledger, scratch, is_one_input=len(lines) == 1 and len(lines[0].genes) == 1)
        for line in lines:
            for path in line.genes:
                reader.read(path, line, as_guides=False)
            if line.guides is not None:
                reader.read(line.guides, line, as_guides=True)
        parts, first = reader.parts, reader.parts[0].stored
        if asked.guides not in (None, guide_union.KEY) and not lines[0].guides and not any(p.stored for p in parts):
            raise ValueError(f"--guides names {asked.guides!r}, which is no file or folder of counts. Check the path.")
        if len(parts) == 1 and first is not None and sheet is None:
            ledger.use(parts[0].file, WHOLE_SCREEN)
            return first.adata if first.mdata is None else first.mdata, ledger
        if results := [part.title for part in parts if part.stored and is_standalone(part.stored.adata)]:
            raise ValueError(f"{results[0]} is a result, and holds no cells to join with others. Name it alone.")
        adata = join_parts(parts, asked, sheet, ledger)
    ledger.report()
    holders = (part.stored.mdata for part in parts if part.stored and part.stored.adata is adata)
    return next((mdata for mdata in holders if mdata is not None), adata), ledger


def _lines_to_read(paths: list[Path], asked: Asked, sheet: Sheet | None) -> list[Line]:
    """Return the lines of a sheet that names the matrices, or else one line with the `paths` that the user named."""
    lines = [Line(paths)]
    if sheet is not None and not paths:
        lines = sheet.lines
        if not lines[0].genes:
            raise ValueError(
                f"{sheet.path.name!r} names no matrices. Add a column 'genes' with their paths, or name the screen too."
            )
        # Cell Ranger leaves its sheet beside the matrix that it made, and the lanes' own runs may be elsewhere.
        is_beside = sheet.is_aggregation and any(sheet.path.parent.glob("**/filtered_feature_bc_matrix*"))
        if is_beside and not all(line.genes[0].is_dir() for line in lines):
            lines = [Line([sheet.path.parent])]
    elif sheet is not None and sheet.lines[0].genes and not sheet.is_aggregation:
        raise ValueError(f"{sheet.path.name!r} names the matrices. Add any further lane there, and name no other file.")
    if asked.targets is not None and any(line.library for line in lines):
        raise ValueError("Both --targets and the sample sheet name libraries. Drop one.")
    if asked.guides is not None and _is_guides_file(guides := Path(asked.guides).expanduser()):
        if any(line.guides for line in lines):
            raise ValueError("Both --guides and the sample sheet name the guides' matrices. Drop one.")
        for line in lines:
            line.guides = guides.absolute()
    return lines


def _is_guides_file(path: Path) -> bool:
    """Whether `--guides` names a file or a folder of counts, and not a matrix within the screen."""
    if path.is_dir():
        return (path / "obs").is_dir() or bool(pipelines.find_matrices(path, Ledger()))
    return (
        path.is_file()
        or bool(pipelines.TABLE.fullmatch(path.name))
        or path.name.endswith((".h5", ".h5ad", ".zarr", *pipelines.ARCHIVES))
    )


def _refuse_missing_files(lines: list[Line], sheet: Sheet | None, ledger: Ledger) -> None:
    """Refuse a path that leads nowhere, and an input that is named twice, before anything is read."""
    for line in lines:
        for path in filter(None, (*line.genes, line.guides, line.library)):
            if not path.exists():
                is_listed = sheet is not None and line in sheet.lines
                fix = "Paths in the sample sheet are relative to it" if is_listed else f"Name {_FORMATS}"
                raise FileNotFoundError(f"There is no file {ledger.shown(path)!r}. {fix}.")
    named = Counter(path.resolve() for line in lines for path in line.genes)
    if twice := [path for path, n in named.items() if n > 1]:
        raise ValueError(f"{ledger.shown(twice[0])!r} is named twice, and its cells would count twice. Name each once.")


@dataclass
class _Reader:
    """Reads files into `parts`, each once."""

    asked: Asked
    ledger: Ledger
    scratch: ExitStack  # removes the unpacked archives
    is_one_input: bool  # whether no other input of genes is named
    parts: list[Part] = field(default_factory=list)
    _guides_at: dict[Path, list[Part]] = field(default_factory=dict)  # several lanes can name one matrix of guides

    def read(self, path: Path, line: Line, *, as_guides: bool) -> None:
        """Read all that is at `path`, and note which `line` names it."""
        found = self._guides_at.get(path) if as_guides else None
        if found is None:
            self.parts += (found := self._parts_at(path, line, as_guides))
            self._guides_at |= {path: found} if as_guides else {}
        for part in found:
            part.lines.append(line)

    def _parts_at(self, path: Path, line: Line, as_guides: bool) -> list[Part]:
        """Read a stored screen, a table of guides, or each matrix in a pipeline's file, folder or archive."""
        with naming(path):
            for finding in lost_chunks(path):
                findings.report(finding)
            data = _open_stored(path)
        if data is not None:
            is_beside_others = isinstance(data, ad.AnnData) and (as_guides or not self.is_one_input)
            screen = Screen.of(data, None if is_beside_others else self.asked.mod, DEFAULT_KEY)
            return [from_stored(path, screen, self.asked, self.ledger, as_guides=as_guides)]
        if path.is_file() and pipelines.TABLE.fullmatch(path.name) and (as_guides or not self.is_one_input):
            return [read_guide_table(path, self.ledger, as_guides=as_guides)]
        files, known = self._matrices_in(path), {part.file: part for part in self.parts}
        if as_guides:  # a folder of guides may hold the genes too
            files = [file for file in files if file not in known or known[file].guides is not None]
        elif taken := [known[file] for file in files if file in known and known[file].genes is not None]:
            if taken[0].lines != [line]:
                raise ValueError(f"Two lines of the sample sheet lead to {taken[0].title}. List each lane once.")
            files = [file for file in files if file not in known]
        return [from_pipeline(file, self.ledger, as_guides=as_guides) for file in files]

    def _matrices_in(self, path: Path) -> list[Path]:
        """Find the count matrices in a pipeline's file, folder or archive. An archive is unpacked first."""
        place, shown = path, self.ledger.shown(path)
        if path.is_file() and path.name.endswith(pipelines.ARCHIVES):
            with naming(path):
                place = Path(self.scratch.enter_context(tempfile.TemporaryDirectory()), path.name.partition(".")[0])
            pipelines.unpack(path, place)
            self.ledger.unpacked[place] = path
        if place.is_file() and not pipelines.is_matrix(place):
            cause = "holds no screen" if h5py.is_hdf5(place) else "is not an HDF5 file, or is damaged"
            raise ValueError(f"{shown!r} {cause}. Name {_FORMATS}. A sample sheet goes after --samples.")
        if not (found := pipelines.find_matrices(place, self.ledger)):
            raise ValueError(" ".join([f"{shown!r} holds no screen. Name {_FORMATS}.", *self.ledger.passed_over()]))
        return found


def _open_stored(path: Path) -> Data | None:
    """Open a file or folder that holds an AnnData or a MuData, whatever its suffix. Return `None` for anything else."""
    if (path / "mod").is_dir():
        return _mudata().read_zarr(path)
    if (path / "obs").is_dir():
        import zarr

        is_large = sum(file.stat().st_size for file in path.rglob("*")) > _LARGE / 4  # Zarr is compressed
        return _on_disk(zarr.open_group(path, mode="r")) if is_large else ad.read_zarr(path)
    if path.is_dir() or not h5py.is_hdf5(path):
        return None
    with h5py.File(path, "r") as file:
        names = set(file)
        check_filters(file, None if "mod" in names else ("X", "layers", "obs", "var", "obsm", "uns"))
    is_large = path.stat().st_size > _LARGE
    if "mod" in names:
        return _mudata().read_h5mu(path, backed="r" if is_large else None)
    if "obs" in names:
        return _on_disk(h5py.File(path, "r")) if is_large else ad.read_h5ad(path)
    return None


def _on_disk(group: Stored) -> ad.AnnData:
    """Open an HDF5 or Zarr group as an AnnData whose `X` and layers stay on disk.

    anndata's `backed="r"` would load the layers. A stored result holds no cells, and is read whole.
    """
    parts: dict[str, Stored] = {name: ad.io.read_elem(group[name]) for name in ("uns",) if name in group}
    if is_standalone(ad.AnnData(**parts)):
        return cast(ad.AnnData, ad.io.read_elem(group))

    def matrix(element: Stored) -> Stored:
        return element if hasattr(element, "shape") else ad.io.sparse_dataset(element)

    parts |= {name: ad.io.read_elem(group[name]) for name in ("obs", "var", "obsm") if name in group}
    layers = {name: matrix(group["layers"][name]) for name in group.get("layers", ())}
    return ad.AnnData(matrix(group["X"]) if "X" in group else None, layers=layers, **parts)


def _mudata() -> Stored:
    """Import the optional package mudata, or say how to install it."""
    if importlib.util.find_spec("mudata") is None:
        raise ModuleNotFoundError("Reading a MuData needs the package mudata. Run: pip install 'scpconf[mudata]'")
    return importlib.import_module("mudata")
