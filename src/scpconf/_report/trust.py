"""How far a report can be trusted: its verdict, what each finding touches, and what to do about it."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from scpconf._result.result import Result
from scpconf._util.command_words import Settings, in_command_words, reword_by_sentence, steps_of, with_flags
from scpconf._util.findings import Finding
from scpconf.core._types import Bools, Ints, Texts

NOT_CHECKED = "not checked"
_ADD_UP = ("--batch-key", "--exclude-guides")  # options whose earlier values stay when advice gives them again


@dataclass(frozen=True)
class Step:
    """A sentence of advice, with the command that follows it if there is one."""

    text: str
    command: str


@dataclass(frozen=True)
class Told:
    """A finding, as the page tells it."""

    kind: str
    problem: str
    steps: list[Step]
    rows: Ints  # of the result. A doubt that names none is about them all
    others: list[str]  # what it names that is no row: guides, gene sets or skipped perturbations


@dataclass(frozen=True)
class Trust:
    """The verdict, and the findings that a report tells."""

    level: str  # "sound", "in doubt", "failed" or `NOT_CHECKED`
    summary: str
    statistics: str
    steps: list[Step]
    doubts: list[Told]
    adjustments: list[Told]
    n_rows: int
    has_passed: bool  # whether the held-out controls did, whatever the findings

    @classmethod
    def of(cls, result: Result, found: Sequence[Finding], check: pd.DataFrame | str, command: Sequence[str]) -> Trust:
        """Put the check and the findings into the command's words. `command` is the one that was run, or empty."""

        def told(finding: Finding) -> Told:
            names = pd.Index(finding.rows, dtype=object).unique()
            is_named = result.row_names.isin(names) | result.rows["perturbation"].isin(names).to_numpy()
            others = names[~names.isin(result.row_names) & ~names.isin(result.rows["perturbation"])]
            problem, steps = in_command_words(finding.problem), _steps(finding.fix_for_command, command)
            return Told(finding.kind, problem, steps, np.flatnonzero(is_named), others.tolist())

        doubts = [told(one) for one in found if one.level == "doubt"]
        adjustments = [told(one) for one in found if one.level != "doubt"]
        if isinstance(check, str):
            summary = reword_by_sentence(f"No check was made. {check}")
            return cls(NOT_CHECKED, summary, "", [], doubts, adjustments, len(result.rows), False)
        summary, statistics = (reword_by_sentence(check.attrs[name]) for name in ("summary", "statistics"))
        steps = _steps(check.attrs["advice"], command)
        level, has_passed = check.attrs["level"], not steps and check["verdict"].iloc[0] != "undecided"
        return cls(level, summary, statistics, steps, doubts, adjustments, len(result.rows), has_passed)

    def touched(self, doubt: Told) -> Bools:
        """Mark the rows that a doubt is about."""
        return np.isin(np.arange(self.n_rows), doubt.rows) if len(doubt.rows) else np.ones(self.n_rows, dtype=bool)

    @cached_property
    def is_spared(self) -> Bools:
        """For each row, whether nothing puts it in doubt: neither the check nor a finding."""
        return np.asarray(pd.isna(self.doubts_of_rows) & self.has_passed)

    @cached_property
    def doubts_of_rows(self) -> Texts:
        """For each row, the kinds of the doubts that touch it, joined by commas; `None` where there are none."""
        kinds: list[dict[str, None]] = [{} for _ in range(self.n_rows)]
        for doubt in self.doubts:
            for row in np.flatnonzero(self.touched(doubt)):
                kinds[row][doubt.kind] = None
        return np.array([", ".join(own) or None for own in kinds], dtype=object)

    @property
    def warning(self) -> str:
        """What to write wherever results are shown; empty where the verdict is sound."""
        return {
            "sound": "",
            "in doubt": f"{'Some of these' if self.is_spared.any() else 'These'} results are in doubt.",
            "failed": "The check failed: do not use these results.",
            NOT_CHECKED: "These results were not checked.",
        }[self.level]


def _steps(advice: str, command: Sequence[str]) -> list[Step]:
    """Cut advice into sentences, and give those that name options and their values the whole command to run."""
    return [
        Step(text, _with_options(command, options) if command and options else "") for text, options in steps_of(advice)
    ]


def _with_options(command: Sequence[str], settings: Settings) -> str:
    """Return the command with some options added or changed, as a shell takes it. Its files come before its flags."""
    replaced, groups = {flag for flag, _ in settings if flag not in _ADD_UP} | {"--overwrite"}, list[list[str]]([[]])
    for word in command:
        groups += [[]] if word.startswith("--") else []
        groups[-1].append(word)
    kept = [word for group in groups if group[0].partition("=")[0] not in replaced for word in group]
    return shlex.join([*kept, *(word for setting in settings for word in with_flags(*setting)), "--overwrite"])
