"""Which perturbations act alike: the cosine of their true effects, as far as the noise can be taken out."""

from __future__ import annotations

import numpy as np

from scpconf._inference.calls import count_other_hits
from scpconf._io.genes import indicator
from scpconf._model.evidence import Evidence
from scpconf._model.noise import cell_variance, guide_variance_of_controls
from scpconf._result.result import Result
from scpconf.core._tails import nonzero_share
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Bools, Floats, Ints

_ENOUGH_COUNTS = 5  # expected non-zero cells, below which a gene's noise is too far from normal
# A row's squared length must exceed what noise gives by this many standard deviations. The genes' errors are
# correlated, so a row without any hit beyond its own targets needs more.
_Z_WITH_A_HIT, _Z_WITHOUT_A_HIT = 3.0, 10.0


def scaled_effects(result: Result, rows: Ints, genes: Bools) -> tuple[Floats, Floats]:
    """Return rows × the marked genes: the effects over each gene's noise, and their sampling variances.

    Both are 0 for a row's own targets, and for a gene with too few counts.
    """
    evidence, (unit, usable) = Evidence(result), _gene_scales(result)
    values, variances = np.empty((2, len(rows), np.count_nonzero(genes)), dtype=np.float32)
    is_target = indicator(result.targets(), len(result.genes))

    def standardise(block: slice) -> None:
        own = rows[block]
        with np.errstate(all="ignore"):
            effect = evidence.effect[own] / evidence.in_context(unit, own)
            variance = _sampling_variance(evidence, own) / evidence.in_context(unit, own) ** 2
        is_known = usable[evidence.context[own]] & np.isfinite(effect + variance) & ~is_target[own].toarray()
        values[block], variances[block] = (np.where(is_known, one, 0)[:, genes] for one in (effect, variance))

    map_threads(standardise, slices(len(rows), len(genes)))
    return values, variances


def similarity(result: Result, rows: Ints, genes: Bools | None = None) -> Floats:
    """Return the cosines between the effects of these rows on the marked `genes` or on all, as rows × rows.

    Each gene is scaled by its noise, and each row's own targets are left out. What noise adds to a row's length, and
    what shared controls add to a product of two rows, is subtracted. A row that cannot be told from noise has NaN.
    """
    genes = np.ones(len(result.genes), dtype=bool) if genes is None else genes
    evidence, usable, (values, variances) = (
        Evidence(result),
        _gene_scales(result)[1] & genes,
        scaled_effects(result, rows, genes),
    )
    noise, sd_of_noise = variances.sum(axis=1), np.sqrt(2 * np.einsum("ij,ij->i", variances, variances))
    del variances
    products = values @ values.T
    length = products.diagonal() - noise
    has_hit = count_other_hits(result, result["de"])[rows] > 0 if "de" in result.pairs else True
    is_real = length > np.where(has_hit, _Z_WITH_A_HIT, _Z_WITHOUT_A_HIT) * sd_of_noise
    scale = np.where(is_real, np.maximum(length, 1e-30) ** -0.5, np.nan).astype(np.float32)
    shared, context = _error_of_controls(evidence, rows, usable), evidence.context[rows]
    for block in slices(*products.shape):
        have_same_controls = (context[block, None] == context) | result.facts.shares_control
        products[block] -= have_same_controls * np.outer(shared[block], shared)
        products[block] *= np.outer(scale[block], scale)
    np.fill_diagonal(products, np.where(is_real, 1, np.nan))
    return np.asarray(np.clip(products, -1, 1, out=products))


def _gene_scales(result: Result) -> tuple[Floats, Bools]:
    """Return the scale that each gene's effects are divided by, and whether the gene is used.

    Both are contexts × genes. The scale is the standard deviation among cells. Without variances, it is the gene's
    smallest standard error in the user's table, or 1.
    """
    usable = result.per_gene["status"] == "ok"
    if not result.has_variances:
        errors = result["table_error"] if "table_error" in result.pairs else np.ones((1, len(result.genes)))
        return np.broadcast_to(np.fmin.reduce(errors, axis=0), usable.shape), usable
    variance = np.array([cell_variance(result, k) for k in range(result.n_contexts)])
    usable = usable & (variance > 0)
    if result.facts.non_negative:
        expected = nonzero_share(result.tested_control_mean, variance) * result.rows["n_cells"].median()
        usable = enough if (enough := usable & (expected >= _ENOUGH_COUNTS)).any() else usable
    return np.sqrt(variance), usable


def _sampling_variance(evidence: Evidence, rows: Ints) -> Floats:
    """Return the sampling variance of each effect of these rows.

    It lacks the safety margin of a confidence interval, with which too much would be subtracted as noise.
    """
    if not evidence.result.has_variances:
        return np.nan_to_num(evidence.standard_error(rows)) ** 2
    samples, inflation = evidence.samples(rows), evidence.inflation(rows)
    variance = samples.variance / samples.n + samples.control_variance / samples.n_control
    return np.asarray(variance * (1 if inflation is None else inflation))


def _error_of_controls(evidence: Evidence, rows: Ints, usable: Bools) -> Floats:
    """Return, for each row, the expected length of the error in its scaled effects that comes from its controls.

    Rows with the same controls share that error, which makes them look alike. It is 0 without variances or controls.
    """
    result, context = evidence.result, evidence.context[rows]
    if not result.has_variances or evidence.against != "control":
        return np.zeros(len(rows))
    between_guides = np.where(usable, guide_variance_of_controls(result), 0).sum(axis=1)
    return np.asarray(np.sqrt(usable.sum(axis=1)[context] / evidence.n_control[rows, 0] + between_guides[context]))
