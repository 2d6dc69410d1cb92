"""Log lines, warnings and progress bars. The log and the bars follow `scanpy.settings.verbosity`.

Scanpy is slow to import. Until the user imports it, nobody can have changed its verbosity, and its default holds:
warnings only.
"""

from __future__ import annotations

import difflib
import logging
import sys
import warnings
from collections.abc import Iterable, Sized
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_LONGEST_NAME = 60
shows_progress = True  # the command turns it off without importing scanpy


def log_info(message: str) -> None:
    """Log what was detected or written."""
    if scanpy := sys.modules.get("scanpy"):
        scanpy.logging.info(message)


def log_warning(message: str) -> None:
    """Log what was left out. This shows at the default verbosity."""
    if scanpy := sys.modules.get("scanpy"):
        scanpy.logging.warning(message)
    else:
        logging.getLogger("scpconf").warning(message)


def raise_warning(message: str) -> None:
    """Raise a `UserWarning` at the user's own line: the result may not mean what they take it to mean."""
    package = str(Path(__file__).parents[1])
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def progress(items: Iterable[T], description: str) -> Iterable[T]:
    """Show a bar once a loop has run for two seconds, unless the verbosity is "error"."""
    if isinstance(items, Sized) and len(items) <= 1:
        return items
    from tqdm import tqdm

    scanpy = sys.modules.get("scanpy")
    silent = not shows_progress or (scanpy is not None and scanpy.settings.verbosity == 0)
    bar: Iterable[T] = tqdm(items, desc=description, delay=2, leave=False, disable=silent)
    return bar


def quoted(item: object) -> str:
    """An item in quotation marks, cut short if it is long."""
    name = str(item)
    return repr(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def nearest(name: object, names: Iterable[object]) -> str:
    """A sentence that suggests the names most like a wrong one, with a space before it; or nothing."""
    by_folded = {str(one).casefold(): one for one in names}
    close = difflib.get_close_matches(str(name).casefold(), by_folded, n=3, cutoff=0.7)
    return f" Did you mean {' or '.join(quoted(by_folded[one]) for one in close)}?" if close else ""


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, quoted, for a message."""
    names = [quoted(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def level(alpha: float) -> str:
    """Return the level of intervals that miss a share `alpha`, as in "97.5%"."""
    return f"{100 * (1 - alpha):g}%"
