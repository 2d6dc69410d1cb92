"""The cells' values of some readouts, and those that come from columns of `.obs`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from scpconf._design.design import Design
from scpconf._design.obs_columns import MOST_LEVELS
from scpconf._io.names import factorize
from scpconf._io.units import SHARE_OF_CELLS, STANDARD_DEVIATIONS
from scpconf._tally.members import as_members
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats, Ints

_FEW_NUMBERS = 30  # distinct whole ones, that may well be the labels of clusters


@dataclass(frozen=True)
class Readouts:
    """Some readouts of one kind."""

    values: Floats  # cells × readouts
    about: pd.DataFrame  # a line for each readout, by its name, with its `kind` and `unit`

    @classmethod
    def of(cls, values: Floats, names: list[str], kind: str, unit: str, **about: object) -> Readouts:
        """Describe the columns of `values`. `about` gives further columns of their table."""
        table = pd.DataFrame({"kind": kind, "unit": unit, **about}, pd.Index(names, dtype=object))
        return cls(values.astype(np.float32, copy=False), table)


def control_means(design: Design, values: Floats, group: Ints) -> Floats:
    """Return cells × readouts: the mean of the reference cells in each cell's `group`, leaving out missing values.

    A group without any such value gets the mean of all reference cells.
    """
    members = as_members(np.where(design.is_reference, group, -1), group.max() + 1).T
    totals, n = (members @ own.astype(np.float64) for own in (np.nan_to_num(values), ~np.isnan(values)))
    overall = totals.sum(axis=0) / np.maximum(n.sum(axis=0), 1)
    return np.asarray(np.where(n > 0, totals / np.maximum(n, 1), overall).astype(np.float32)[group])


def in_standard_deviations(design: Design, values: Floats) -> Floats:
    """Centre each column on the reference cells, and divide it by their standard deviation within the strata."""
    is_known = design.is_reference[:, None] & ~np.isnan(values)
    n = np.maximum(is_known.sum(axis=0), 1)
    values = (values - values.sum(axis=0, where=is_known, dtype=np.float64) / n).astype(np.float32)
    within = values - control_means(design, values, design.stratum.clip(0))
    spread = np.sqrt((within**2).sum(axis=0, where=is_known, dtype=np.float64) / n)
    return np.asarray(values / np.where(spread > 0, spread, 1).astype(np.float32))


def without_gaps(design: Design, readouts: Readouts) -> Readouts:
    """Fill in the missing values so that each effect is that of the cells which have a value, and name those readouts.

    A missing value becomes the mean of its controls, and so adds nothing to its row's effect. If half of the row's
    cells are missing, the others' distances from that mean are doubled. That restores the row's mean, and gives it the
    error that so few cells have. At high MOI one factor serves all cells of a stratum, which is right as long as
    values are not missing because of a perturbation.
    """
    values, is_missing = readouts.values, np.isnan(readouts.values)
    if not (has_gaps := is_missing[design.used].any(axis=0)).any():
        return Readouts(np.nan_to_num(values), readouts.about)
    n_cells = np.count_nonzero(is_missing[design.used].any(axis=1))
    problem = f"{n_cells:,} cells lack a value of {listing(readouts.about.index[has_gaps])}, and do not count there."
    findings.adjusted("readouts", problem)
    group = np.where(design.row >= 0, design.n_strata + design.row, design.stratum.clip(0))
    members = as_members(np.where(design.used, group, -1), group.max() + 1).T
    n_known = members @ (~is_missing).astype(np.float32)
    stretch = (members.sum(axis=1)[:, None] / np.maximum(n_known, 1)).astype(np.float32)
    centre = control_means(design, values, design.block)
    return Readouts(centre + np.where(is_missing, 0, values - centre) * stretch[group], readouts.about)


def from_column(design: Design, name: str, column: pd.Series) -> Readouts:
    """Turn a column into a score if it holds amounts, and else into a state for each of its values."""
    if not pd.api.types.is_numeric_dtype(column):
        return _states(design, name, column)
    values = column.to_numpy(np.float64, na_value=np.nan)[:, None]
    values = np.where(np.isfinite(values), values, np.nan)
    if np.isnan(values[design.used]).all():
        raise ValueError(f"The column {name!r} has no finite value in any cell of the analysis. Leave it out.")
    if np.isin(values[~np.isnan(values)], (0, 1)).all():
        return Readouts.of(values, [name], "state", SHARE_OF_CELLS)
    if len(np.unique(known := values[~np.isnan(values)])) <= _FEW_NUMBERS and not (known % 1).any():
        problem = f"The column {name!r} holds a few whole numbers, and was taken as an amount."
        findings.note(
            "readouts", problem, fix="If they are labels, such as clusters, turn them into text.", is_loud=True
        )
    return Readouts.of(in_standard_deviations(design, values), [name], "score", STANDARD_DEVIATIONS)


def _states(design: Design, name: str, column: pd.Series) -> Readouts:
    """Return, for each value that a used cell has, whether each cell has it."""
    codes, levels = factorize(column)
    present = np.unique(codes[design.used & (codes >= 0)])
    if not 0 < len(present) <= MOST_LEVELS:
        raise ValueError(
            f"The column {name!r} has {len(present):,} different values, and a readout needs 1 to {MOST_LEVELS}. If "
            "it holds numbers as text, convert it."
        )
    has_level: Bools = codes[:, None] == present
    values = np.where(codes[:, None] >= 0, has_level, np.float32(np.nan))
    return Readouts.of(values, [f"{name}={levels[k]}" for k in present], "state", SHARE_OF_CELLS)
