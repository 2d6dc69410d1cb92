"""Counts of antibodies, as fold changes that one moved protein cannot pass on to the others.

A cell's total is no size for a small panel, since one protein can hold most of it. So each count is divided by the mean
of the cell's other *yardsticks*, each relative to the controls. Those are the well-counted antibodies and the cell's
depth in genes. A yardstick that the cell's perturbation moves is left out.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from scpconf._design.design import Design
from scpconf._io.units import FOLD_CHANGE_LESS_ONE, STANDARD_DEVIATIONS
from scpconf._model import measure
from scpconf._model.evidence import Evidence
from scpconf._readouts.columns import Readouts, control_means, in_standard_deviations, without_gaps
from scpconf._result.run import Run
from scpconf._tally.cells import Cells
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats

_FEWEST_COUNTS = 2.0  # in the average control cell. An antibody with fewer would add more noise to a size than it takes
_STAINED = 10  # counts. If nine control cells in ten have this many in all, chance leaves none without any
_MOVED_Z = 3.0  # standard errors from the median yardstick, from which one counts as moved


def of_features(run: Run, table: pd.DataFrame) -> Readouts:
    """Turn cells × features into proteins if they are counts, and else into scores."""
    (cells, design), names = run.cells("`features`"), table.columns.tolist()
    counts = table.to_numpy(np.float32)
    counts = np.where(np.isfinite(counts), counts, np.nan)
    if ((counts < 0) | (counts % 1 > 0)).any():
        problem = f"{listing(names, 3)} are no counts, so they were taken as they are, in standard deviations."
        fix = "If they are antibodies, pass their raw counts: normalising a small panel spreads one change to all."
        findings.note("readouts", problem, fix=fix, is_loud=True)
        return Readouts.of(in_standard_deviations(design, counts), names, "score", STANDARD_DEVIATIONS)

    with np.errstate(all="ignore"):  # a cell without any value stays missing
        counts[_is_unstained(counts, design.is_reference)] = np.nan
        usual = control_means(design, counts, design.block)
        is_yardstick = np.append(usual[design.is_reference].mean(axis=0) >= _FEWEST_COUNTS, True)
        depth, rare = _depths(cells)[:, None], counts[:, ~is_yardstick[:-1]].sum(axis=1, keepdims=True)
        relative = np.hstack([counts / np.maximum(usual, 1e-3), depth / control_means(design, depth, design.block)])
        witnesses = [rare / control_means(design, rare, design.block).clip(1e-3)] if (rare > 0).any() else []
        moved = _moved(run, design, relative[:, is_yardstick], witnesses)
        is_kept = ~(design.cells_of_rows @ moved).astype(bool)
        values = _over_sizes(relative, is_yardstick, is_kept, design.sampled & design.is_reference)
        usual = control_means(design, values, design.block)
        return Readouts.of(values / np.where(usual > 0, usual, 1), names, "protein", FOLD_CHANGE_LESS_ONE)


def _is_unstained(counts: Floats, is_control: Bools) -> Bools:
    """Mark the cells without any count, if stained cells have many and some controls have none either.

    Joining lanes fills one that was not stained with zeros. Where no control is like that, a perturbation did it.
    """
    totals = np.nan_to_num(counts.sum(axis=1), nan=-1)
    stained, is_empty = totals[is_control & (totals > 0)], totals == 0
    is_filled_in = len(stained) and np.quantile(stained, 0.1) >= _STAINED and (is_empty & is_control).any()
    return np.asarray(is_empty & bool(is_filled_in))


def _depths(cells: Cells) -> Floats:
    """Return each cell's depth in genes, or ones where the values do not tell it."""
    depths = np.ones(cells.matrix.shape[0]) if cells.depths is None else cells.depths.of_all_cells()
    return np.where(np.isfinite(depths) & (depths > 0), depths, np.nan).astype(np.float32)


def _moved(run: Run, design: Design, yardsticks: Floats, witnesses: list[Floats]) -> Bools:
    """Return rows × yardsticks: whether each row moves each yardstick.

    Only shares can be measured, so a row's median change is taken for no change. The voters in that median are the
    yardsticks, the `witnesses`, and a column of ones, which votes for the raw counts and breaks a tie.
    """
    shares = np.hstack([yardsticks, *witnesses, np.ones((len(yardsticks), 1))])
    size = np.nanmean(np.hstack([yardsticks, shares[:, -1:]]), axis=1, keepdims=True)
    shares = shares / size / control_means(design, shares / size, design.block)
    with findings.collecting():  # they are told with the readouts themselves
        names = list(map(str, range(shares.shape[1])))
        filled = without_gaps(design, Readouts.of(shares, names, "protein", FOLD_CHANGE_LESS_ONE))
        evidence = Evidence(measure.effects(run.screen, design.with_readouts(filled.values, filled.about["unit"])))
    samples, logs = evidence.samples(slice(None)), np.log(np.maximum(1 + np.nan_to_num(evidence.effect), 1e-3))
    low, high = (np.quantile(logs, 0.5, axis=1, keepdims=True, method=side) for side in ("lower", "higher"))
    z = np.abs(logs - logs[:, -1:].clip(low, high)) / samples.standard_error(samples.control_variance)
    return np.asarray(z[:, : yardsticks.shape[1]] > _MOVED_Z)


def _over_sizes(relative: Floats, is_yardstick: Bools, is_kept: Bools, controls: Bools) -> Floats:
    """Divide each antibody by the mean of the cell's other yardsticks that are kept. Returns cells × antibodies.

    `relative` has the antibodies and then the depth. A mean of fewer yardsticks is noisier, which raises a ratio. So
    the cells that keep the same yardsticks are scaled by what that choice does to the sampled `controls`. Without any
    other yardstick, an antibody's counts stay as they are.
    """

    def ratios(cells: Bools, kept: Bools) -> Floats:
        """Return these cells' antibodies over their sizes from the `kept` yardsticks."""
        counts_in_size = np.zeros(len(is_yardstick), dtype=bool)
        counts_in_size[is_yardstick] = kept
        is_in = counts_in_size & ~np.isnan(own := relative[cells])
        terms = np.where(is_in, own, 0)
        size = (terms.sum(axis=1, keepdims=True) - terms) / (is_in.sum(axis=1, keepdims=True) - is_in)
        return np.asarray(own / np.where(size > 0, size, 1))[:, :-1]

    values = np.empty((len(relative), relative.shape[1] - 1), np.float32)
    choices, choice = np.unique(is_kept, axis=0, return_inverse=True)
    with_all = np.nansum(ratios(controls, np.ones(is_kept.shape[1], dtype=bool)), axis=0)
    for k, kept in enumerate(choices):
        with_these = np.nansum(ratios(controls, kept), axis=0)
        cells = choice.ravel() == k
        values[cells] = ratios(cells, kept) * np.where(with_these > 0, with_all / with_these, 1)
    return values
