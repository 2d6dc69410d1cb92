"""The command's entry point: it reads the options, starts the run, and turns any failure into one line.

No heavy library is imported until the options are read and signals are caught, so `--help` and Ctrl-C answer at once.
"""

from __future__ import annotations

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from scpconf._report.folder import Folder
from scpconf._util import signals
from scpconf._util.command_words import WORDS, reword_by_sentence, with_flags
from scpconf._util.errors import TooLargeError

_COLUMNS = {
    "--pert-key": "the column of perturbation labels; by default it is found",
    "--guide-key": "the column of guides, clones or wells, or 'none'; by default it is found",
    "--size-key": "the column of each cell's total counts, if genes were filtered out",
    "--gene-symbols": "the genes' column with their symbols",
}
_COLUMNS_THAT_COMBINE = {
    "--batch-key": "the column of batches, each with its own control cells",
    "--context-key": "the column of conditions, cell types, doses or times, to analyse apart and compare",
    "--replicate-key": "the column of donors or animals, if the hits should hold in new ones",
}
_NOT_OF_THE_ANALYSIS = ("command", "files", "out", "mod", "overwrite", "quiet", "threads")
# The options whose values "none", "yes" and "no" stand for None, True and False
_TAKE_WORDS = ("adjust", "guide_key", "size_key", "separator", "normalize", "flip_sign")


class _Parser(argparse.ArgumentParser):
    """A parser that reports a wrong option in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"scpconf: error: {message}. See {self.prog} --help.\n")


class _Once(argparse.Action):
    """Stores an option that names one file, and refuses a second, which would replace the first without a word."""

    def __call__(self, parser: argparse.ArgumentParser, given: argparse.Namespace, value: Any, flag: Any = "") -> None:
        if getattr(given, self.dest) not in (None, value):
            parser.error(f"{flag} is given twice. Merge the two, or name each lane's files in one sheet for --samples")
        setattr(given, self.dest, value)


def _thread_count(text: str) -> int:
    """Read the value of `--threads`."""
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    """Declare the command's options. Those of the analysis default to `None`, which leaves Python's default."""
    parser = _Parser(prog="scpconf", description="Say which effects in a CRISPR perturbation screen can be trusted.")
    parser.add_argument("--version", action="version", version=f"scpconf {version('scpconf')}")
    about = "Analyse a screen, and write report.html, the tables and the result to a folder. The input is not changed."
    run = parser.add_subparsers(dest="command", required=True).add_parser("run", help=about, description=about)
    file_help = "an .h5ad, .h5mu or .zarr file, or Cell Ranger's output. Several are lanes; none, a simulated screen"
    run.add_argument("files", nargs="*", type=Path, metavar="FILE", help=file_help)
    sheet_help = "a table with a line for each lane: its genes' matrix, its guides' and its library, and any columns"
    run.add_argument(
        "--samples", action=_Once, type=lambda text: Path(text).expanduser(), metavar="FILE", help=sheet_help
    )
    run.add_argument("--out", type=Path, default="scpconf_report", metavar="FOLDER", help="default: %(default)s")
    run.add_argument("--overwrite", action="store_true", help="replace an earlier report in that folder")
    run.add_argument("--quiet", action="store_true", help="show no progress")
    threads_help = "how many threads to compute on; by default one for each core that the job may use"
    run.add_argument("--threads", type=_thread_count, metavar="N", help=threads_help)
    screen = run.add_argument_group("the screen")
    for flag, text in _COLUMNS.items():
        screen.add_argument(flag, metavar="COLUMN", help=text)
    for flag, text in _COLUMNS_THAT_COMBINE.items():
        screen.add_argument(flag, action="append", metavar="COLUMN", help=f"{text}. Repeat it to combine columns")
    reference_help = "the context that each other one is compared with; by default a control, or else the first"
    screen.add_argument("--reference", metavar="CONTEXT", help=reference_help)
    screen.add_argument(
        "--control",
        action="extend",
        nargs="+",
        metavar="LABEL",
        help="the control's labels, or 'rest' for all other cells",
    )
    screen.add_argument("--covariates", action="extend", nargs="+", metavar="COLUMN", help="columns to adjust for")
    screen.add_argument(
        "--guides",
        action=_Once,
        metavar="KEY",
        help="a matrix of cells × guides: its file, its name in the screen, or a modality",
    )
    screen.add_argument(
        "--targets", action=_Once, metavar="FILE", help="the guide library, or a column with the guides' targets"
    )
    exclude_help = "guides to leave out, such as a control guide that acts off target"
    screen.add_argument("--exclude-guides", action="extend", nargs="+", metavar="GUIDE", help=exclude_help)
    umis_help = "from which a cell has a guide; by default a model tells"
    screen.add_argument("--min-guide-umis", type=lambda n: n if n == "auto" else float(n), metavar="N", help=umis_help)
    screen.add_argument("--multiplets", choices=["auto", "keep"], help="'keep' keeps doublets and empty droplets")
    screen.add_argument("--moi", choices=["auto", "low", "high"], help="one perturbation a cell, or many")
    screen.add_argument("--layer", metavar="KEY", help="the layer with the values; by default the main matrix")
    screen.add_argument("--mod", metavar="NAME", help="the modality with the genes")
    values = run.add_argument_group("the values, where they are not told rightly")
    values.add_argument("--unit", choices=["auto", "counts", "log", "log2", "log10", "linear", "scaled"])
    normalize_help = "whether to scale each cell's counts; 'robust' if a few genes dominate the totals"
    values.add_argument("--normalize", choices=["auto", "yes", "no", "robust"], help=normalize_help)
    values.add_argument("--separator", metavar="TEXT", help="what joins a combination's parts, or 'none'; default: +")
    values.add_argument(
        "--no-control", dest="control", action="store_const", const=False, help="they are effects already"
    )
    values.add_argument("--flip-sign", choices=["auto", "yes", "no"], help="whether they are control minus cell")
    values.add_argument(
        "--n-cells-key", metavar="COLUMN", help="the column of numbers of cells, if the rows are groups"
    )
    values.add_argument("--variance-layer", metavar="KEY", help="the layer with such groups' variances")
    values.add_argument("--aggregate", choices=["auto", "mean", "sum"], help="what such groups hold")
    analysis = run.add_argument_group("the analysis")
    analysis.add_argument(
        "--pairs", action=_Once, type=Path, metavar="FILE", help="the only perturbations and genes to test"
    )
    sets_help = "a GMT file, or a table of source, target and weight: the gene sets to test"
    analysis.add_argument("--gene-sets", action=_Once, type=Path, metavar="FILE", help=sets_help)
    readouts_help = "cells' scores or states to test, such as phase. Antibodies are tested without being named"
    analysis.add_argument("--readouts", action="extend", nargs="+", metavar="COLUMN", help=readouts_help)
    analysis.add_argument("--adjust", choices=["auto", "none"], help="'none' takes out no depth, composition or lanes")
    analysis.add_argument("--fdr", type=float, help="false discovery rate of hits; default: 0.05")
    analysis.add_argument("--alpha", type=float, help="the share that intervals may miss; default: 0.1")
    analysis.add_argument("--min-cells", type=int, metavar="N", help="skip smaller perturbations; default: 10")
    analysis.add_argument(
        "--test", metavar="NAME", help="skew, student, welch, wilcoxon or robust_z; by default one that suits"
    )
    analysis.add_argument("--fold-change", choices=["counts", "scanpy"], help="'scanpy' uses scanpy's formula")
    analysis.add_argument(
        "--coverage", choices=["each", "average"], help="'average' gives narrower, less safe intervals"
    )
    analysis.add_argument("--noise", choices=["auto", "controls", "quiet", "cells"], help="what tells guides' noise")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    folder = None
    with signals.caught(interrupts=True) as received:
        try:
            arguments = _parser().parse_args(argv)
            files = [file.expanduser() for file in arguments.files]
            folder = Folder(arguments.out.expanduser(), arguments.overwrite, files)
            _run(arguments, files, folder)
        except (KeyboardInterrupt, Exception) as error:  # noqa: BLE001  a damaged file can raise anything
            with signals.caught(interrupts=False):
                return _fail(error, bool(received), folder is not None and folder.is_written)
    return 0


def _run(arguments: argparse.Namespace, files: list[Path], folder: Folder) -> None:
    """Run the analysis and write its report. Print the findings to stderr, and a summary to stdout."""
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: value for name, value in given.items() if name not in _NOT_OF_THE_ANALYSIS}
    options |= {name: WORDS.get(options[name], options[name]) for name in _TAKE_WORDS if name in options}
    options["command"] = _command_line(given)
    folder.try_out()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with _loading_libraries():
            from scpconf._command import threads
            from scpconf._command.run import run

        warnings.filterwarnings("default", category=UserWarning, module="(?!anndata|mudata|scanpy|zarr)")
        warnings.showwarning = lambda message, *where, **how: _say("warning", reword_by_sentence(str(message)))
        with threads.limited(arguments.threads):
            remarks, summary = run(files, arguments.mod, options, folder, arguments.quiet)
    for kind, text in remarks:
        _say(kind, text)
    with suppress(OSError):  # stdout may be a closed pipe
        print(
            summary.encode(sys.stdout.encoding or "utf-8", "replace").decode(sys.stdout.encoding or "utf-8"), flush=True
        )


def _command_line(given: dict[str, Any]) -> list[str]:
    """Return the command that was run in one spelling: the files first, and then each value after its own flag."""
    words = ["scpconf", "run", *(f"./{file}" if str(file).startswith("-") else str(file) for file in given["files"])]
    for name, value in given.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            words += [flag] if value else ["--no-control"] * (name == "control")
        elif name not in ("command", "files"):
            words += with_flags(flag, value if isinstance(value, list) else [value])
    return words


@contextmanager
def _loading_libraries() -> Iterator[None]:
    """Prepare the process for the first import of the scientific libraries, which happens within the block.

    The garbage collector is paused, since it would search the million objects that they create again and again.
    OpenBLAS, which reads its settings as it loads, is told to let idle threads sleep soon. They would otherwise spin
    for a tenth of a second on the cores that our own threads need.
    """
    if "scpconf._command.run" in sys.modules or not gc.isenabled():
        yield
        return
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "10")  # an idle thread sleeps after 2**10 cycles
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _fail(error: BaseException, was_signalled: bool, is_written: bool) -> int:
    """Print one line that says why the run ended, and return the exit code: 130 after a signal, and else 1."""
    if was_signalled or isinstance(error, KeyboardInterrupt):  # a library can turn an interrupt into any error
        _say(
            "error",
            f"Interrupted. {'The report was written, and is whole' if is_written else 'No report was written'}.",
        )
        return 130
    text = str(error.args[0] if isinstance(error, KeyError) and error.args else error)
    if isinstance(error, MemoryError) and not isinstance(error, TooLargeError):
        text = f"The memory ran out. {text}. Run on fewer genes, or on a larger machine.".replace(". .", ".")
    is_for_users = isinstance(error, ValueError | TypeError | KeyError | OSError | MemoryError | ModuleNotFoundError)
    _say("error", reword_by_sentence(text) if is_for_users else f"{type(error).__name__}: {text}")
    return 1


def _say(kind: str, text: str) -> None:
    """Print a note, a warning or an error to stderr, as a single line."""
    with suppress(OSError):  # the terminal may have been closed
        line = " ".join(text.split()).encode("utf-8", "replace").decode()
        print(f"scpconf: {kind}: {line}", file=sys.stderr)
