"""Findings tell the user how an analysis read the screen, what it adjusted, and what is in doubt.

Any code can report with `note`, `adjusted` or `doubt`. While a step runs, the runner collects these, stores them with
the step's output and tells the user. Every warning comes from here.

A finding keeps what happened (`problem`) apart from the advice (`fix`), so that no code has to cut its sentences.
Both are written for Python, and are reworded for the command. If the fix names a Python function, or an argument that
the command lacks, the command's user is told none of it. So where part of such a fix would help them too, repeat that
part in `command_fix`. A sentence that gives an option its value, as in batch_key='lane', gets a command to copy.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

from scpconf._util import messages
from scpconf._util.command_words import in_command_words, needs_python

FALSE_ALARMS = 1e-3  # the accepted chance that a screen without some problem is told that it has it


@dataclass(frozen=True)
class Finding:
    """A note, an adjustment or a doubt. It is stored with the result, and dropped with the step that reported it."""

    kind: str  # a word or two for the topic, such as "depth" or "lanes"
    level: Literal["note", "adjusted", "doubt"]
    problem: str  # what was seen, and what was done about it, in whole sentences
    rows: tuple[str, ...] = ()  # the perturbations or guides that it concerns; none for the whole screen
    step: str = "perturbation_effects"  # the step that reported it
    warns: bool = False  # whether it is raised as a Python warning, instead of being logged
    is_loud: bool = False  # whether a note is shown as prominently as an adjustment
    fix: str = ""  # what the user can do, in whole sentences that name the arguments of the Python functions
    command_fix: str = ""  # replaces `fix` for the command's user; it too names arguments as Python does

    @property
    def text(self) -> str:
        """The message for someone who works in Python: the problem, followed by the fix."""
        return f"{self.problem} {self.fix}".strip()

    @property
    def command_text(self) -> str:
        """The message for someone who ran the command: the problem, followed by the fix if they can follow it."""
        return in_command_words(f"{self.problem} {self.fix_for_command}".strip())

    @property
    def fix_for_command(self) -> str:
        """The fix, still in Python's words, if someone who ran the command can follow it; else nothing."""
        return "" if needs_python(fix := self.command_fix or self.fix) else fix

    def to_record(self) -> dict[str, object]:
        """Return the finding as a line of the stored table."""
        return vars(self) | {"rows": json.dumps(self.rows)}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Finding:
        """Read a finding from a line of the stored table.

        Layout 3 stored the problem and the fix as one `text`. That is read as the problem, so all its advice is shown.
        """
        fields = {"problem" if name == "text" else name: value for name, value in record.items()}
        fields["rows"] = tuple(json.loads(record["rows"]))
        return cls(**fields)

    def tell(self) -> None:
        """Show the finding to the user, as a Python warning or as a line of the log.

        A note that is not loud shows from scanpy's verbosity "info" on. All others show at the default verbosity.
        """
        if self.warns:
            messages.raise_warning(self.text)
        else:
            (messages.log_info if self.level == "note" and not self.is_loud else messages.log_warning)(self.text)


_collected: ContextVar[list[Finding] | None] = ContextVar("findings", default=None)


@contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Gather the findings that are reported within the block in a list, instead of showing them to the user."""
    found: list[Finding] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)


def report(finding: Finding) -> None:
    """Add a finding to the innermost `collecting` list, unless it is there already. Outside any, show it at once."""
    if (found := _collected.get()) is None:
        finding.tell()
    elif finding not in found:
        found.append(finding)


def note(kind: str, problem: str, *, fix: str = "", command_fix: str = "", is_loud: bool = False) -> None:
    """Report how the screen was read. With `is_loud`, the note shows at the default verbosity and in the report."""
    report(Finding(kind, "note", problem, fix=fix, command_fix=command_fix, is_loud=is_loud))


def adjusted(kind: str, problem: str, rows: Iterable[object] = (), *, fix: str = "", command_fix: str = "") -> None:
    """Report that something was mended or left out."""
    report(Finding(kind, "adjusted", problem, tuple(map(str, rows)), fix=fix, command_fix=command_fix))


def doubt(
    kind: str, problem: str, rows: Iterable[object] = (), *, fix: str = "", command_fix: str = "", warns: bool = True
) -> None:
    """Report something that may make the result wrong, and that the data cannot decide.

    A doubt keeps the check's verdict from being "sound". With `warns=False` it is logged, and raises no warning.
    """
    report(Finding(kind, "doubt", problem, tuple(map(str, rows)), fix=fix, command_fix=command_fix, warns=warns))


def mendable(
    mends: bool, kind: str, problem: str, remedy: str, rows: Iterable[object] = (), *, warns: bool = True
) -> None:
    """Report a problem that `adjust="auto"` can mend: as an adjustment if `mends` is true, and else as a doubt.

    `remedy` is the sentence that says what was done about the problem. Only the adjustment includes it.
    """
    if mends:
        adjusted(kind, f"{problem} {remedy}", rows, fix="adjust=None turns that off.")
    else:
        doubt(kind, problem, rows, fix="adjust='auto' mends that.", warns=warns)
