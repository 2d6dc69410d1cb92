"""What `scpconf run` does, from the files to the report."""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path

import pandas as pd
from anndata import AnnData
from tqdm import tqdm

from scpconf._command import simulated
from scpconf._command.screens import open_screens
from scpconf._io.gene_sets import read_gene_sets
from scpconf._io.ledger import Ledger
from scpconf._io.screen import Screen
from scpconf._io.sparse_checks import DamagedError
from scpconf._lanes.parts import Asked
from scpconf._questions.ledger import in_words
from scpconf._report.contents import OF_THE_REPORT, STAGES, Contents, gather
from scpconf._report.files import files_of
from scpconf._report.folder import Folder
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY, is_standalone
from scpconf._steps.public_call import sort_keywords
from scpconf._util import findings, messages
from scpconf._util.command_words import reword_by_sentence
from scpconf._util.messages import listing
from scpconf._util.options import Params


def run(
    files: list[Path], mod: str | None, options: Params, folder: Folder, quiet: bool
) -> tuple[list[tuple[str, str]], str]:
    """Analyse the files or those of a sample sheet, or else a simulated screen, and write the report to the folder.

    Return the remarks to print, each as "note" or "warning" with its text, and a summary of the result.
    """
    asked = Asked(mod=mod, **{field.name: options[field.name] for field in fields(Asked) if field.name in options})
    options = {name: value for name, value in options.items() if name != "samples"}
    # Refuse bad options early.
    sort_keywords({name: value for name, value in options.items() if name not in OF_THE_REPORT})
    if asked.gene_sets is not None:
        read_gene_sets(asked.gene_sets)
    named = files or [*filter(None, [asked.samples])]
    title = ", ".join(file.resolve().name for file in named) or simulated.TITLE
    options = options if named else {"context_key": simulated.CONDITION} | options
    stages = ["opening", *STAGES, "writing the report"]
    messages.shows_progress = not quiet
    try:
        with tqdm(total=len(stages), bar_format="{desc} {bar} [{elapsed}]", leave=False, disable=quiet or None) as bar:

            def begin(stage: str) -> None:
                bar.n = stages.index(stage)
                bar.set_description_str(stage)

            begin(stages[0])
            with findings.collecting() as of_files:
                data, ledger = open_screens(files, asked) if named else (simulated.simulated_screen(), Ledger())
            options = options | ({} if ledger.guides_key is None else {"guides": ledger.guides_key})
            screen = Screen.of(data, None if ledger.n_barcodes and isinstance(data, AnnData) else mod, DEFAULT_KEY)
            screen = replace(screen, set_before=ledger.lane_columns)
            # A result file is taken up where it stands. A screen is analysed afresh, whatever result it holds.
            start = (
                Run.open(data, DEFAULT_KEY, None) if is_standalone(screen.adata) else Run.afresh(screen, DEFAULT_KEY)
            )
            with findings.collecting():  # the result keeps them, and they are shown at the end
                contents = gather(start, options, of_files, ledger, begin)
            begin(stages[-1])
            page = folder.write(files_of(contents, title))
    except DamagedError as error:
        raise ValueError(f"In {listing(named)}: {error}") from None
    finally:
        messages.shows_progress = True
    remarks = [
        (kind, text) for kind, level in (("note", "adjusted"), ("warning", "doubt")) for text in contents.said(level)
    ]
    return remarks, f"{_summary(contents)}\nOpen {page} in a browser."


def _summary(contents: Contents) -> str:
    """Return the lines that end a run: what was used, the verdict, and the number of hits."""
    check, of_rows = contents.calibration, contents.perturbations
    verdict = check.attrs["verdict"] if isinstance(check, pd.DataFrame) else f"No check was made. {check}"
    with_hits = f"{(of_rows['n_screen_hits'] > 0).sum():,} of {len(of_rows):,} perturbations have a hit"
    hits = f"{with_hits}, and the screen has {contents.n_screen_hits:,} hits."
    if contents.n_with_caveats:
        hits += (
            f" That leaves out {contents.n_with_caveats:,} with a caveat: see rests_on and explained_by in hits.csv."
        )
    phenotypes = f"Perturbations that move a gene beyond their own target: {of_rows['has_phenotype'].sum():,}."
    used = f"{in_words(contents.ledger)} ledger.csv accounts for all.\n{contents.cells_in_words}"
    differing = [
        f"\nPairs that differ between {one.first!r} and {one.second!r}: {len(one.table):,}."
        for one in contents.compared
        if one.table is not None
    ]
    if contents.listed is not None:
        hits = f"{contents.listed.in_words} See pairs.csv.\n{hits}"
    if (readouts := contents.readout_tables) is not None:
        phenotypes += f"\n{readouts.in_words} See readouts.csv."
    return f"{used}\n{reword_by_sentence(verdict)}\n{hits}\n{phenotypes}" + "".join(differing)
