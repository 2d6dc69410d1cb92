"""The one place that decides what values are: counts, log expression or scaled values, and sums or means.

It weighs what the user said, what scanpy recorded, and several signs in a sample of the values.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from scpconf._io.matrix import Matrix
from scpconf._io.screen import Screen, in_memory
from scpconf._util import messages
from scpconf.core import _signs
from scpconf.core._types import Floats

Kind: TypeAlias = Literal["counts", "log", "linear", "scaled"]
UnitName: TypeAlias = Literal["auto", "counts", "log", "log2", "log10", "linear", "scaled"]
UNIT_NAMES: tuple[UnitName, ...] = ("auto", "counts", "log", "log2", "log10", "linear", "scaled")
Aggregate: TypeAlias = Literal["auto", "mean", "sum"]
LARGEST_LOG = 20.0  # log2 of a million. Larger values are taken not to be logs
# The units of the effects on readouts: on a score or a gene set, on a cell state, and on a protein
STANDARD_DEVIATIONS, SHARE_OF_CELLS, FOLD_CHANGE_LESS_ONE = "standard deviations", "share of cells", "fold change − 1"
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
_FIX_NAME_THE_UNIT = "Pass unit='counts' or normalize=True if they are counts, and else unit='log' or unit='linear'."


class Doubt(NamedTuple):
    """Why a unit may be wrong, and what the user can do about it: the two texts of a finding."""

    problem: str
    fix: str


@dataclass(frozen=True)
class Unit:
    """What values are. "linear" ones are neither counts nor logs; "scaled" ones can be negative."""

    kind: Kind
    log_base: float = math.e
    total: float | None = None  # the total that each cell was scaled to before the log, where the values show it
    of_counts: bool = False  # whether these are logs of counts, and not of some continuous measurement
    are_sums: bool = False  # whether these are sums over a group's cells, and so must be divided by their number
    doubt: Doubt | None = None  # what to warn of if the values are used in this unit


def name_of_base(base: float) -> str:
    """The value of `unit=` for logs to this base, or a description of the base if there is none."""
    return next((name for name, known in _BASES.items() if math.isclose(base, known)), f"log to base {base:g}")


def unit_of_cells(screen: Screen, matrix: Matrix, said: UnitName) -> Unit:
    """Decide the unit of a matrix of cells. `said` is the user's `unit=`, which holds unless it is "auto"."""
    recorded, sample = _recorded_base(screen), matrix.sample_of_rows
    if said != "auto":
        return replace(_stated_unit(said, matrix), of_counts=said in _BASES and _has_zeros(sample))
    if matrix.has_negative:
        return Unit("scaled")
    whole, has_values = _signs.whole_rows(sample), np.count_nonzero(sample, axis=1) >= 10
    if whole.all():
        return Unit("counts") if matrix.holds_whole_numbers else Unit("log", recorded or math.e)
    if (base := _base_from_values(sample[~whole], recorded)) is not None:
        if np.count_nonzero(whole & has_values) >= 4:
            raise ValueError(
                "Some cells hold whole counts and others log expression, as if batches on different scales were "
                "joined. Bring them to one scale, best raw counts, or name a `layer` that has them so."
            )
        return _unit_of_logged_counts(matrix, base, recorded)
    if _signs.is_nearly_whole(sample) and (recorded is None or sample.max() > LARGEST_LOG):
        messages.log_info("the values lie near whole numbers: taking them as corrected or estimated counts")
        return Unit("counts")
    is_lattice, can_tell = _signs.lattice_rows(sample)
    if is_lattice.sum() > 0.5 * max(int(can_tell.sum()), 8):  # most cells are counts divided by a size factor
        return Unit("linear")
    doubt = None
    if _signs.rises_with_depth(sample):
        doubt = Doubt(
            "The values are not whole, yet rise with each cell's depth as counts do. They are used as they are.",
            _FIX_NAME_THE_UNIT,
        )
    if sample.max() > LARGEST_LOG:
        return Unit("linear", doubt=doubt)
    return Unit("log", recorded or math.e, of_counts=recorded is not None or _has_zeros(sample), doubt=doubt)


def _has_zeros(sample: Floats) -> bool:
    """Whether zeros are common among the genes that vary, as they are in counts."""
    varies = sample[:, sample.any(axis=0)]
    return bool(np.count_nonzero(varies == 0) > 0.02 * varies.size)


def unit_of_groups(
    screen: Screen, matrix: Matrix, said: UnitName, *, layer: str | None, aggregate: Aggregate, n_cells: Floats | None
) -> Unit:
    """Decide the unit of a matrix whose rows are groups of cells, and whether they are sums or means.

    `said` is the user's `unit=`, and `n_cells` the size of each group. For counts, sums and means are not told apart,
    since normalising makes them the same.
    """
    recorded, sample = _recorded_base(screen), matrix.sample_of_rows
    sizes = None if n_cells is None else n_cells[matrix.sampled_rows]
    if said == "counts" or (said == "auto" and not matrix.has_negative and matrix.holds_whole_numbers):
        return _stated_unit("counts", matrix)
    are_sums, doubt = _are_sums(matrix, layer, aggregate, sizes)
    if said != "auto":
        return replace(_stated_unit(said, matrix), are_sums=are_sums, doubt=doubt)
    if matrix.has_negative:
        return Unit("scaled", are_sums=are_sums, doubt=doubt)
    if are_sums and sizes is not None:
        sample = sample / np.maximum(sizes, 1)[:, None]
    elif _has_whole_sums(screen, layer) or (sizes is not None and _signs.are_means_of_counts(sample, sizes)):
        messages.log_info("the values are means of counts")
        return Unit("counts")
    if sample.max() <= LARGEST_LOG:
        return Unit("log", recorded or math.e, are_sums=are_sums, doubt=doubt)
    if np.ptp(totals := sample.sum(axis=1)) > 0.01 * totals.max():
        doubt = Doubt(
            f"The means exceed {LARGEST_LOG:g}, so they are no log expression. They are used as they are.",
            _FIX_NAME_THE_UNIT,
        )
    return Unit("linear", are_sums=are_sums, doubt=doubt)


def _stated_unit(said: UnitName, matrix: Matrix) -> Unit:
    """Return the unit that the user named. Counts with negative values are refused."""
    if said == "counts":
        if matrix.has_negative:
            raise ValueError(
                "`normalize=True` and unit='counts' are for counts, and this matrix has negative values. "
                "Pass normalize=False."
            )
        return Unit("counts")
    if said in _BASES:
        return Unit("log", _BASES[said])
    return Unit("linear" if said == "linear" else "scaled")


def _recorded_base(screen: Screen) -> float | None:
    """Return the base that `sc.pp.log1p` noted in `.uns`, or `None` if it never ran.

    The note is only a hint: it does not say which layer was logged, and it stays when the values are replaced.
    """
    note = screen.adata.uns.get("log1p")
    if note is None:
        return None
    base = in_memory(note.get("base")) if hasattr(note, "get") else None
    return math.e if base is None else float(base)


def _base_from_values(sample: Floats, recorded: float | None) -> float | None:
    """Find the base at which undoing the log gives each cell's counts back, up to its size factor.

    Returns `None` if no usual base does, and raises an error if cells differ in their base. The `recorded` base is
    tried first.
    """
    if sample.max(initial=0) > LARGEST_LOG:
        sample = sample[sample.max(axis=1) <= LARGEST_LOG]
    shown = []
    for base in dict.fromkeys([recorded or math.e, *_BASES.values()]):
        is_lattice, can_tell = _signs.lattice_rows(_signs.unlogged(sample, base))
        if is_lattice.sum() >= max(4, can_tell.sum() / 8):
            shown.append(base)
        if is_lattice.sum() >= 0.9 * can_tell.sum():
            break
    if len(shown) > 1:
        raise ValueError(
            f"Some cells are in {name_of_base(shown[0])} and others in {name_of_base(shown[1])}, as if batches on "
            "different scales were joined. Bring them to one scale, best raw counts."
        )
    return shown[0] if shown else None


def _unit_of_logged_counts(matrix: Matrix, base: float, recorded: float | None) -> Unit:
    """Return the unit of counts that were logged to this `base`, with the total that the cells were scaled to.

    A base other than the `recorded` one is refused. Cells that were scaled to different totals give a doubt.
    """
    if recorded is not None and not math.isclose(base, recorded):
        raise ValueError(
            f"`.uns['log1p']` says that the values are in {name_of_base(recorded)}, and they look like "
            f"{name_of_base(base)}. Say which with unit={name_of_base(base)!r}."
        )
    totals = [] if matrix.by_column else _signs.common_totals(_signs.unlogged(matrix.sample_of_rows, base).sum(axis=1))
    if len(totals) > 1 and totals[-1] > 1.2 * totals[0]:
        doubt = Doubt(
            f"Some cells were scaled to a total of {totals[0]:,.0f} and others to {totals[-1]:,.0f}, as if batches "
            "were normalised apart, which passes for effects.",
            "Pass raw counts, or name the batches in `batch_key`.",
        )
        return Unit("log", base, of_counts=True, doubt=doubt)
    return Unit("log", base, of_counts=True, total=totals[0] if totals else None)


def _are_sums(
    matrix: Matrix, layer: str | None, aggregate: Aggregate, sizes: Floats | None
) -> tuple[bool, Doubt | None]:
    """Return whether values that are not counts are sums over cells, and any doubt of that.

    `sizes` are the numbers of cells behind the sampled matrix rows.
    """
    growth = np.nan
    if sizes is not None and not matrix.has_negative:
        growth = _signs.growth_with_cells(matrix.sample_of_rows, sizes)
    if aggregate == "auto" and layer == "sum" and growth < 0.5:
        return False, Doubt(
            "The layer 'sum' does not grow with the number of cells as sums do.",
            "If it holds logs of sums, the effects are those of the numbers of cells: pass the sums themselves. "
            "Else say what it is with `aggregate=`.",
        )
    are_sums = aggregate == "sum" or (aggregate == "auto" and (layer == "sum" or growth > 0.7))
    if are_sums and sizes is None:
        raise ValueError(
            "These are sums over cells, and no counts, so they must be divided by the numbers of cells. Name their "
            "column in `n_cells_key=`, pass unit='counts' if they are counts after all, or aggregate by the mean."
        )
    return are_sums, None


def _has_whole_sums(screen: Screen, layer: str | None) -> bool:
    """Whether this is the layer "mean", and a layer "sum" of whole numbers shows that the means are of counts."""
    return layer == "mean" and "sum" in screen.layers and Matrix(screen.values("sum")).holds_whole_numbers


def unit_of_table(effect_column: str, has_t_value: bool) -> Literal["lfc", "difference"]:
    """Tell whether a table of differential expression holds log fold changes or differences.

    `effect_column` is the simplified name of its column of effects. Beside a `t_value`, pertpy's `log_fc` is the
    coefficient of a linear model: a difference of mean log expression.
    """
    if effect_column == "logfc" and has_t_value:
        return "difference"
    return "lfc" if any(part in effect_column for part in ("fc", "foldchange")) else "difference"
