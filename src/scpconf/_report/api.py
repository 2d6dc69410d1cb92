"""The public function."""

from __future__ import annotations

import os
from pathlib import Path

from scpconf._report.contents import gather
from scpconf._report.files import files_of
from scpconf._report.folder import Folder
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data, OneOrMore, Pathways
from scpconf._util.docstrings import shared


@shared
def write_report(
    adata: Data,
    folder: str | os.PathLike[str],
    *,
    title: str = "Perturbation screen",
    overwrite: bool = False,
    reference: str | None = None,
    gene_sets: Pathways | None = None,
    readouts: OneOrMore | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
) -> Path:
    """Write a page that a colleague can open in a browser, with the tables and the result beside it.

    The page starts with the verdict of :func:`~scpconf.tl.check_calibration`. Steps that are missing are run with
    their defaults and `fallback="genes"`; `adata` is not changed. The files appear once all are complete.

    Parameters
    ----------
    adata
        A screen, with or without a result. The AnnData of :func:`~scpconf.get.result` does too, but has no cells to
        check the calibration on.
    folder
        A new or empty folder.
    title
        The page's heading.
    overwrite
        Replace an earlier report. A folder that holds anything else is never replaced.
    reference
        The context that each other one is compared with. By default one that is called a control, or else the first.
    gene_sets, readouts
        Gene sets, and columns of `.obs` or places of features, to test as :func:`~scpconf.tl.readouts` does. Antibodies
        under a usual name are tested in any case.
    {reading}

    Returns
    -------
    The path of `report.html`. Beside it are `hits.csv`, `perturbations.csv` and `result.h5ad`, and where they apply
    `pairs.csv`, `differences.csv`, `readouts.csv`, `guides.csv`, `cells.csv`, `ledger.csv` and `calibration.csv`, and
    the page's pictures as SVG in `figures/`.
    A label that a spreadsheet would take for a formula has an apostrophe in front.

    Examples
    --------
    >>> import tempfile
    >>> import scpconf as sc_cp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sc_cp.write_report(sc_cp.datasets.simulate_screen(100, 20), folder).name
    'report.html'
    """
    run = Run.open(adata, key, mod)
    place = Folder(Path(folder).expanduser(), overwrite, [*filter(None, [run.screen.adata.filename])])
    place.try_out()
    options = {"reference": reference, "gene_sets": gene_sets, "readouts": readouts}
    return place.write(files_of(gather(run, options), str(title)))
