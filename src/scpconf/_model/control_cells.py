"""Samples of the control cells: each gene's skewness and response to depth, and which genes vary together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from scpconf._design.design import Design
from scpconf._io.matrix import parts
from scpconf._result.run import Run
from scpconf._tally.cells import Cells
from scpconf._tally.members import as_members
from scpconf._util import findings
from scpconf.core._tails import gamma_lower_tail, nonzero_share
from scpconf.core._threads import map_threads
from scpconf.core._types import Array, Floats, Ints

_FEWEST_CELLS = 30  # to measure a skewness on
# At the usual FDR, 5% of null groups get a hit. A doubt is reported if skewness would raise that above `_TOO_MANY`.
_USUAL_FDR, _TOO_MANY = 0.05, 0.075


@dataclass(frozen=True, kw_only=True)
class Shapes:
    """How each gene is distributed among a sample of the tested control cells. The arrays are contexts × genes."""

    mean: Floats
    variance: Floats
    skewness: Floats
    count_skewness: Floats  # of the normalised counts
    thinning: Floats  # the slope of the mean natural log in log depth, as molecules are lost at random
    one_count: Floats  # for each context, the mean worth of one count

    @classmethod
    def of(cls, design: Design, source: Cells, one_count: Floats | None) -> Shapes:
        """Measure them after a tally. Without `one_count`, a count's worth in each cell, only those of logs hold."""
        from scpconf.core._sums import TABLE, add_powers

        is_sampled, matrix = design.sampled & design.is_reference & (design.half == 0), source.matrix
        cells = np.flatnonzero(is_sampled)
        tile, places = (
            (matrix.values, cells) if matrix.is_plain_csr else (matrix.kept(is_sampled), np.arange(len(cells)))
        )
        worth = np.zeros(len(cells)) if one_count is None else one_count[cells]
        stored, unlog = parts(tile), 0.0 if source.normalize else design.facts.to_natural_log

        def add(own: Ints) -> Floats:
            powers, scratch = np.zeros((tile.shape[1], 7)), (np.empty(TABLE), np.empty(tile.shape[1], np.float32))
            add_powers(*stored, places[own], worth[own], unlog, powers, *scratch)
            return np.asarray(source.of_tallied_genes(powers.T))

        samples = [np.flatnonzero(design.in_context(k)[cells]) for k in range(max(len(design.contexts), 1))]
        n = np.array([len(own) for own in samples])[:, None]
        sums = np.stack([sum(map_threads(add, np.array_split(own, 4))) for own in samples], axis=1)
        means = sums / np.maximum(n, 1)
        return cls(
            mean=means[0],
            variance=np.maximum(means[1] - means[0] ** 2, 0),
            skewness=_skewness(*means[:3]) * (n >= _FEWEST_CELLS),
            count_skewness=_skewness(*means[3:6]) * (n >= _FEWEST_CELLS),
            thinning=means[6],
            one_count=np.array([worth[own].sum() / max(len(own), 1) for own in samples]),
        )


def describe_readouts(design: Design) -> dict[str, Array]:
    """Return the per-gene arrays of readouts: their `unit`, and their skewness among all tested control cells."""
    skewness = []
    for k in range(max(len(design.contexts), 1)):
        values = design.source.matrix.values[design.is_reference & design.in_context(k) & (design.half == 0)]
        values = values - values.mean(axis=0, dtype=np.float64)
        with np.errstate(all="ignore"):
            skewness.append(_skewness(*(np.mean(values**power, axis=0) for power in (1, 2, 3))))
    return {"unit": np.array([design.readout_units] * len(skewness)), "control_skewness": np.array(skewness)}


def _skewness(mean: Floats, square: Floats, cube: Floats) -> Floats:
    """Return the skewness from the means of the values, their squares and their cubes; 0 for a constant gene."""
    variance = square - mean**2
    skewness = (cube - 3 * mean * variance - mean**3) / variance**1.5
    return np.where(np.isfinite(skewness) & (variance > 1e-6 * square), skewness, 0)


def doubt_tails(shapes: Shapes, n_cells: float) -> None:
    """Report a doubt if common genes are skewed enough to give groups of `n_cells` cells too many false hits.

    Without their measured skewness, the test takes the genes that most cells express to be symmetric.
    """
    skewness = shapes.skewness[0, nonzero_share(shapes.mean[0], shapes.variance[0]) > 0.5] / np.sqrt(n_cells)
    z = np.full(len(skewness), special.ndtri(_USUAL_FDR / 2 / max(len(skewness), 1)))
    if (gamma_lower_tail(z, skewness) + gamma_lower_tail(z, -skewness)).sum() > _TOO_MANY:
        problem = f"Common genes are skewed enough to give groups of {n_cells:.0f} cells too many false hits."
        findings.doubt("tails", problem, fix="adjust='auto' mends that.", warns=False)


def standardised_controls(run: Run, most: int | None, context: int | None = None) -> Floats:
    """Return control cells × genes, with what the model adjusts for taken out, and each gene scaled to variance 1.

    At most `most` cells are drawn at random, from one `context` or from all. Without `most`, they are the sample that
    was kept as the effects were measured, which takes no pass. Where effects are against the rest, any cells stand in.
    """
    cells, design = run.cells("A sample of control cells")
    usable = design.is_reference if most else design.is_reference & design.sampled
    if context is not None:
        usable = usable & design.in_context(context)
    keep = np.zeros(len(design.row), dtype=bool)
    keep[np.random.default_rng(0).permutation(np.flatnonzero(usable))[:most]] = True
    values = cells.dense(None, keep, np.float32)
    values[~np.isfinite(values)] = 0
    blocks = (design.context * max(len(design.batches), 1) + design.batch)[keep]
    for block in np.unique(blocks):  # differences between batches and contexts are no co-expression
        own = (blocks == block)[:, None]
        np.subtract(values, values.mean(axis=0, where=own), out=values, where=own)
    adjusted = design.obs_columns.adjusted if design.asked.adjust else []
    each = [as_members(column.codes[keep], len(column.levels)) for column in adjusted]
    if each := each + ([] if design.covariates is None else [design.covariates.of_cells(np.flatnonzero(keep))]):
        columns = np.hstack([own.toarray() for own in each], dtype=np.float64)
        columns -= columns.mean(axis=0)
        values -= columns.astype(np.float32) @ (np.linalg.pinv(columns, 1e-6).astype(np.float32) @ values)
    spread = np.sqrt(np.einsum("ij,ij->j", values, values) / max(len(values), 1))
    values /= np.where(spread > 1e-6, spread, np.inf)
    return values
