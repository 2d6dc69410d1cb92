"""Which perturbations train, which calibrate and which are tested."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from scpconf._result.result import Result
from scpconf._util import messages
from scpconf._util.arguments import OneOrMore, Split, as_list
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats, Ints, Texts

ROLES = ("train", "calibration", "test")


def assign(result: Result, split: Split, trained_on: OneOrMore | None, seed: int) -> Texts:
    """Each row's role. Under "loo" every row calibrates, but for those that the user's model trained on."""
    roles = np.full(len(result.rows), "calibration", dtype=object)
    trained = _trained(result, trained_on)
    if isinstance(split, Mapping | pd.Series):
        roles = _from_mapping(result, split)
    elif not is_leave_one_out(split):
        roles[~trained] = _at_random(units(result)[~trained], _fractions(split), seed)
    roles[trained] = "train"
    return roles


def is_leave_one_out(split: Split) -> bool:
    """Whether every row is to get an interval from all the others."""
    return isinstance(split, str) and split == "loo"


def units(result: Result) -> Texts:
    """Return each row's targets, or else its label. Rows with the same, be they guides or contexts, share a role."""
    return np.asarray(
        result.rows["targets"].where(result.rows["targets"] != "", result.rows["perturbation"]).to_numpy(object)
    )


def one_per_target(result: Result, among: Bools, seed: int) -> Bools:
    """Of some rows, a random one for each target in each context."""
    order = np.random.default_rng(seed).permutation(np.flatnonzero(among))
    again = pd.DataFrame({"unit": units(result)[order], "context": result.row_context[order]}).duplicated().to_numpy()
    chosen = np.zeros(len(among), dtype=bool)
    chosen[order[~again]] = True
    return chosen


def with_same_targets(result: Result, rows: Bools) -> Bools:
    """Some rows, and all others that have their targets."""
    own = units(result)
    return np.asarray(pd.Index(own).isin(own[rows]))


def deal(result: Result, among: Bools, n_folds: int, seed: int) -> Ints:
    """A random fold for each of some rows, and -1 for the others. Rows with the same targets share one."""
    names, which = np.unique(units(result)[among], return_inverse=True)
    fold = np.full(len(among), -1)
    fold[among] = np.random.default_rng(seed).permutation(len(names))[which] % n_folds
    return fold


def _trained(result: Result, trained_on: OneOrMore | None) -> Bools:
    names = [] if trained_on is None else as_list(trained_on)
    labels, of_rows = set(result.labels(names)) - {""}, units(result)
    named = result.rows["perturbation"].isin(labels).to_numpy()
    trained = pd.Index(of_rows).isin(labels | set(of_rows[named]))
    if labels and not trained.any():
        raise ValueError(
            f"`trained_on` names no perturbation of this screen: it has {listing(names, 3)}, and the screen "
            f"{listing(result.rows['perturbation'], 3)}. Use the screen's labels, or drop it."
        )
    if unknown := sorted(labels - set(of_rows) - set(result.rows["perturbation"])):
        messages.log_warning(f"`trained_on` names perturbations that are not in this screen: {listing(unknown)}")
    return np.asarray(trained)


def _fractions(split: Split) -> Floats:
    values = np.asarray(split)
    if values.shape != (3,) or values.dtype.kind not in "fiu" or (values < 0).any() or not abs(values.sum() - 1) < 1e-6:
        raise ValueError(
            "`split` must be 'loo', a mapping from perturbation to role, or three fractions (train, calibration, test) "
            f"that add up to 1, such as (0.1, 0.81, 0.09); not {split!r}."
        )
    return values.astype(np.float64)


def _at_random(of_rows: Texts, fractions: Floats, seed: int) -> Texts:
    names, which = np.unique(of_rows, return_inverse=True)
    sizes = np.maximum(np.floor(fractions * len(names) + 0.5 + 1e-9), fractions > 0).astype(np.int64)
    sizes[1] = max(len(names) - sizes[0] - sizes[2], 0)
    return np.random.default_rng(seed).permutation(np.repeat(np.array(ROLES, dtype=object), sizes)[: len(names)])[which]


def _from_mapping(result: Result, split: Mapping[str, str]) -> Texts:
    pairs: list[tuple[object, object]] = list(split.items())
    if pairs and all(pd.api.types.is_list_like(names) for _, names in pairs):  # by role, as GEARS has it
        pairs = [(name, role) for role, names in pairs for name in as_list(names)]
    names = [name for name, _ in pairs]
    given = ["calibration" if role in ("cal", "val", "validation") else str(role) for _, role in pairs]
    if wrong := {str(role) for role in given} - set(ROLES):
        raise ValueError(f"`split` has the role {listing(sorted(wrong))}. The roles are {listing(ROLES)}.")
    role_of: dict[str, str] = {}
    for label, role in zip(result.labels(names), given, strict=True):
        if role_of.setdefault(label, role) != role and label:
            raise ValueError(f"`split` gives {label!r} two roles, under two spellings. Give it one.")
    of_rows = units(result)
    rows = zip(result.rows["perturbation"], of_rows, strict=True)
    roles = pd.Series([role_of.get(label, role_of.get(unit)) for label, unit in rows], dtype=object)
    if roles.isna().any():
        missing = result.rows["perturbation"][roles.isna()].unique()
        raise ValueError(f"`split` gives no role to {listing(missing)}. Give each one of {listing(ROLES)}.")
    if (mixed := roles.groupby(of_rows).nunique() > 1).any():
        messages.log_warning(f"`split` parts perturbations with the same targets: {listing(mixed.index[mixed])}")
    return np.asarray(roles.to_numpy(object, copy=True))
