"""Perturbation labels in the field's conventions: which column, which control, which targets."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from scpconf import _log
from scpconf._data._screen import Screen

LABEL_COLUMNS = (
    "perturbation",
    "gene",
    "gene_target",
    "perturbation_name",
    "condition",
    "target_gene",
    "feature_call",
    "assigned_guide",
    "mixscape_class",
)
CONTROL_SPELLINGS = frozenset({"control", "ctrl", "nt", "ntc", "non-targeting", "non_targeting", "nontargeting"})
_UNASSIGNED = frozenset({"", "nan", "none", "<na>", "n/a", "negative", "multiple", "ignore", "unassigned"})
_MIXSCAPE = re.compile(r"(.+) (KO|KD|NP)")

CONTROL, DROPPED = -1, -2


def text(value: Any) -> str:
    """A label as text. An integer column with gaps comes as floats, whose 3.0 is the label 3."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


def factorize(values: Any) -> tuple[NDArray[np.int64], list[str]]:
    """Codes into the sorted labels that occur; -1 for a missing value."""
    codes, uniques = pd.factorize(values)
    texts = [text(value) for value in uniques.tolist()]
    names = sorted(set(texts))
    position = {name: code for code, name in enumerate(names)}
    return np.array([*(position[name] for name in texts), -1], dtype=np.int64)[codes], names


def label_hash(codes: NDArray[np.int64], names: list[str]) -> str:
    """Changes with the labels and their numbers of rows, but not with the order of the rows."""
    return hashlib.sha1(repr((names, np.bincount(codes + 1).tolist())).encode()).hexdigest()


def is_control_spelling(name: str) -> bool:
    """Whether the whole name is a usual word for control, in any letter case."""
    return name.casefold() in CONTROL_SPELLINGS


def is_unassigned(name: str) -> bool:
    """Whether the label says that the cell has no single known perturbation."""
    return name == "NA" or name.casefold() in _UNASSIGNED


def split_label(label: str, separators: Sequence[str]) -> list[str]:
    """The sorted, distinct parts of a combination. A label such as `Ca2+`, with an empty part, is no combination."""
    if not separators or is_control_spelling(label):
        return [label]
    parts = [part.strip() for part in re.split("|".join(map(re.escape, separators)), label)]
    return sorted(set(parts)) if all(parts) else [label]


def canonical(label: Any, separators: Sequence[str] = ("+",), controls: Iterable[str] = ()) -> str:
    """The one name of a perturbation: `B+A` is `A+B`, and `A+ctrl` is `A`. It is empty for a control."""
    name, known = text(label), set(controls)
    parts = [] if name in known else split_label(name, separators)
    return "+".join(part for part in parts if part not in known and not is_control_spelling(part))


@dataclass(frozen=True)
class Labels:
    """Each row's perturbation: a position in `names`, `CONTROL` or `DROPPED`."""

    key: str
    codes: NDArray[np.int64]
    names: list[str]
    targets: list[str]  # of each name, joined by "+"
    controls: list[str]
    separators: list[str]
    raw: tuple[NDArray[np.int64], list[str]]  # the column before labels were merged

    def commonest(self) -> str:
        """The commonest labels with their numbers of rows, for a message."""
        counts = np.bincount(self.raw[0][self.raw[0] >= 0], minlength=len(self.raw[1]))
        return ", ".join(f"{self.raw[1][k]!r} ({counts[k]:,})" for k in np.argsort(-counts, kind="stable")[:6])

    def grouping(self) -> bytes:
        """Equal for two columns exactly when they put the same rows together."""
        return pd.factorize(self.codes)[0].tobytes()


def read_labels(screen: Screen, key: str, control: Sequence[str] | None, targets: Any, separator: str | None) -> Labels:
    """Parse one column. With `control=None` the control is looked for by its spelling; there may be none."""
    raw, labels = factorize(screen.obs(key, "pert_key"))
    separators = ([separator] if separator else []) + ["|"] * (key.rpartition(":")[2] == "feature_call")
    aims = _targets_by_label(screen, targets, raw, labels)
    named = set(control or ())
    parts = [[label] if label in named else split_label(label, separators) for label in labels]

    def aim(label: str, part: str) -> list[str]:
        """What one part of a label targets."""
        if (given := aims.get(part, aims.get(label))) is not None:
            return [] if is_unassigned(given) else split_label(given, [*separators, "+"])
        mixscape = _MIXSCAPE.fullmatch(part)
        return [part] if mixscape is None else [mixscape[1]] * (mixscape[2] != "NP")

    if control is None:
        words = [[w for p in ps for w in aim(label, p) or [p]] for label, ps in zip(labels, parts, strict=True)]
        named = {word for found in words if all(map(is_control_spelling, found)) for word in found}

    name_of: dict[int, str] = {}
    targets_of: dict[str, set[str]] = defaultdict(set)
    seen: set[str] = set()
    for code, label in enumerate(labels):
        hits = {p: named & {p, *aim(label, p)} for p in parts[code]}
        active = [p for p in parts[code] if p not in named and not (hits[p] and named.issuperset(aim(label, p)))]
        if len(parts[code]) > 1 and (active or any(hits.values())):
            active = [p for p in active if not is_control_spelling(p)] or active * (not any(hits.values()))
        if not active:
            name_of[code] = ""
            seen.update(*hits.values())
        elif not is_unassigned(label):
            name_of[code] = name = "+".join(active)
            targets_of[name] |= {
                t for p in active for t in aim(label, p) if t not in named and not is_control_spelling(t)
            }
    names = sorted(targets_of)
    position = {name: k for k, name in enumerate(names)} | {"": CONTROL}
    codes = np.array([position[name_of[c]] if c in name_of else DROPPED for c in range(len(labels))] + [DROPPED])[raw]
    joined = ["+".join(sorted(targets_of[name])) for name in names]
    return Labels(key, codes, names, joined, sorted(seen), separators, (raw, labels))


def _targets_by_label(screen: Screen, targets: Any, raw: NDArray[np.int64], labels: list[str]) -> Mapping[str, str]:
    if not isinstance(targets, str):
        return targets or {}
    codes, names = factorize(screen.obs(targets, "targets"))
    known = (raw >= 0) & (codes >= 0)
    found: dict[str, str] = {}
    for pair in np.unique(raw[known] * len(names) + codes[known]):
        label, name = labels[pair // len(names)], names[pair % len(names)]
        if not is_unassigned(label) and found.setdefault(label, name) != name:
            raise ValueError(
                f"The label {label!r} has both {found[label]!r} and {name!r} in `.obs[{targets!r}]`. "
                "`targets` must give each label one value; write a combination as 'A+B'."
            )
    return found


def find_labels(
    screen: Screen, pert_key: str | None, control: Sequence[str] | None, targets: Any, separator: str | None
) -> Labels:
    """Parse `pert_key`, or else the usual column if only one grouping is on offer."""
    if pert_key is not None:
        return read_labels(screen, pert_key, control, targets, separator)
    usual = [c for name in LABEL_COLUMNS for c in screen.columns if str(c).lower() == name]
    if not usual and screen.mdata is not None:  # pulled from another modality, as in "guides:gene_target"
        usual = [c for c in screen.columns if str(c).rpartition(":")[2].lower() in LABEL_COLUMNS]
    if not usual:
        have = f"The columns are {_log.listing(screen.columns, 30)}" if screen.columns else "`.obs` has no columns"
        raise KeyError(
            f"No column of `.obs` has a usual name for perturbation labels ({', '.join(LABEL_COLUMNS)}). "
            f"{have}. Name the one with the labels in `pert_key=`."
        )
    found = [read_labels(screen, c, control, targets, separator) for c in [c for c in usual if c != targets] or usual]
    # A column that only says perturbed or not, or that has no control, is not the one meant while another fits.
    found = [labels for labels in found if len(labels.names) > 1] or found
    found = [labels for labels in found if labels.controls] or found
    if len(found) > 1 and len({labels.grouping() for labels in found}) > 1:
        options = "; ".join(f"{labels.key!r} ({len(labels.names):,} perturbations)" for labels in found)
        raise ValueError(
            f"Several columns of `.obs` could hold the labels, and they differ: {options}. Pass `pert_key=`."
        )
    return found[0]
