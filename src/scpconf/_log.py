"""Messages and progress bars that follow `scanpy.settings.verbosity`.

Scanpy is slow to import. Until the user imports it, nobody can have changed its verbosity, and its default holds:
warnings only.
"""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Iterable, Sized
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def info(message: str) -> None:
    """Say what was detected or written."""
    if scanpy := sys.modules.get("scanpy"):
        scanpy.logging.info(message)


def warning(message: str) -> None:
    """Say what was left out."""
    (scanpy.logging if (scanpy := sys.modules.get("scanpy")) else logging.getLogger("scpconf")).warning(message)


def caution(message: str) -> None:
    """Raise a `UserWarning` at the user's own line: the result may not mean what they take it to mean."""
    package, level, frame = str(Path(__file__).parent), 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


def progress(items: Iterable[T], description: str) -> Iterable[T]:
    """Show a bar once a loop has run for two seconds, unless the verbosity is "error"."""
    if isinstance(items, Sized) and len(items) <= 1:
        return items
    from tqdm import tqdm

    scanpy = sys.modules.get("scanpy")
    silent = scanpy is not None and scanpy.settings.verbosity == 0
    return tqdm(items, desc=description, delay=2, leave=False, disable=silent)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """The first few items, quoted, for a message."""
    names = [repr(str(item)) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not one of the choices."""
    allowed = tuple(choices)
    if not isinstance(value, str | bool | None) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
