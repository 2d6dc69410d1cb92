"""How far each effect varies between the replicates that `replicate_key` names, such as donors.

Each replicate's cells of a unit are summed in the same pass as the unit. Its *deviation* is that sum, less the sum that
its own controls would give at the unit's common fold change, in standard errors of the unit's effect. The deviations'
squares add up to the pair's *spread*: a cluster-robust variance (Bell and McCaffrey, 2002) over that of the cells.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from scpconf._design.design import Design, row_names
from scpconf._design.replicates import MOST_REPLICATES
from scpconf._model.evidence import OF_SPREADS, precision_of_pairs
from scpconf._model.fit import Compared, Fit, PartSums
from scpconf._model.units import Units
from scpconf._tally.tally import Parts
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._replicate_spread import Spreads, degrees_of_freedom, measured_degrees_of_freedom
from scpconf.core._types import Array, Floats

SPREAD, INFLATION = "replicate_spread", "replicate_inflation"
DEVIATIONS = tuple(f"replicate_deviation_{k}" for k in range(MOST_REPLICATES))  # kept only to compare contexts
OF_ROWS = ("n_replicates", *OF_SPREADS)
_MOST_WEIGHT = 0.999  # of one replicate in a gene's mean


def parts_by_replicate(design: Design, units: Units) -> Parts | None:
    """List the cells of each replicate in each perturbation and control guide; `None` without `replicate_key`."""
    if design.replicate is None:
        return None
    n_units, n_replicates = units.control_guides.stop, int(design.replicate.max()) + 1
    cell, unit = units.members[:, :n_units].nonzero()
    marks = np.ones(len(cell), np.float32), (cell, unit * n_replicates + design.replicate[cell])
    members = sparse.csr_array(marks, (len(design.row), n_units * n_replicates))
    return Parts(members, np.repeat(np.arange(n_units), n_replicates))


class Replicates:
    """Compares each replicate's cells of a unit with that replicate's controls."""

    def __init__(self, design: Design, fit: Fit, parts: Parts) -> None:
        """Match each part, which is one unit's cells in one replicate, with its controls. Name rows in one replicate.

        The last sums of parts in the fit's tally must be of these `parts`.
        """
        self.fit, self.parts = fit, PartSums(design, fit, parts, slice(-len(parts.unit), None))
        self.n = self.parts.n.astype(np.float64).reshape(fit.units.control_guides.stop, -1)
        self.facts, self.keeps_deviations = design.facts, len(design.contexts) > 1
        if len(alone := row_names(design.rows)[np.count_nonzero(self.n[: len(design.rows)], axis=1) < 2]):
            problem = f"{listing(alone)} had cells in one replicate only, which is too little for a hit."
            fix = "Without `replicate_key`, they are tested on the cells at hand."
            findings.note("replicates", problem, fix=fix, is_loud=True)

    def of_units(self, units: slice, compared: Compared, logs: Compared, z: Floats) -> dict[str, Array]:
        """Return some units' spreads and factors for intervals, and the columns `OF_ROWS`.

        `compared` is the units' comparison on all columns of the tally. `logs` is that on the scale of their effects,
        and `z` those effects in standard errors.
        """
        shares = self.n[units] / self.n[units].sum(axis=1, keepdims=True)
        deviations = self._deviations(units, compared.of_columns(self.parts.columns))
        sizes = self.fit.contrast.n[units, None], self.fit.contrast.n_control[units, None]
        precision, is_informative = precision_of_pairs(self.facts, *sizes, logs.control_mean, logs.control_variance)
        spread, (df, understated) = (deviations**2).sum(axis=1), degrees_of_freedom(shares)
        of_rows = df, measured_degrees_of_freedom(deviations, is_informative, df), understated
        found = {SPREAD: spread, INFLATION: Spreads(spread, precision, is_informative, *of_rows).for_intervals(z)}
        found |= dict(zip(OF_ROWS, (np.count_nonzero(shares, axis=1), *of_rows), strict=True))
        if self.keeps_deviations and units.stop <= self.fit.units.perturbations.stop:
            found |= dict(zip(DEVIATIONS, deviations.swapaxes(0, 1).astype(np.float16), strict=False))
        return found

    def _deviations(self, units: slice, whole: Compared) -> Floats:
        """Return units × replicates × genes of deviations, each scaled up for its own weight in the unit's mean."""
        fit, n = self.fit, self.n[units, :, None]
        own = slice(units.start * n.shape[1], units.stop * n.shape[1])
        sums = self.parts.sums[own].reshape(*n.shape[:2], -1)
        expected = n * np.broadcast_to(self.parts.expected(own), self.parts.sums[own].shape).reshape(sums.shape)
        n_cells, of_controls = n.sum(axis=1), whole.control_variance / fit.contrast.n_control[units, None]
        own_variance = whole.variance
        if self.facts.non_negative:  # a common fold change shares the counts out as the controls have them
            # Controls that seem to have none of a gene can have as much as their error.
            expected = np.maximum(expected, n * np.sqrt(of_controls)[:, None] + 1e-9 * n)
            weight = expected / expected.sum(axis=1, keepdims=True)
            fold = sums.sum(axis=1) / expected.sum(axis=1)
            of_controls = of_controls * fold**2
            # As in the tests, a unit varies like its controls unless it clearly varies more. Its own variance would be
            # far too small where a shallow replicate happens to have no count.
            like_controls = whole.control_variance * np.minimum(fold, fold**2)
            own_variance = np.fmax(own_variance / (1 + np.sqrt(2 / n_cells)), like_controls)
        else:
            sums, weight = sums - expected, n / n_cells[:, None]
        beyond = sums - weight * sums.sum(axis=1, keepdims=True)
        error = np.sqrt(own_variance / n_cells + of_controls) * n_cells * (1 - fit.contrast.overlap[units, None])
        deviations = beyond / np.sqrt(1 - np.minimum(weight, _MOST_WEIGHT)) / error[:, None]
        return np.asarray(np.nan_to_num(deviations, posinf=0, neginf=0))
