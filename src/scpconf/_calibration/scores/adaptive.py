"""The residual over a fitted scale, which knows that real effects and a model's errors do not shrink with more cells.

scale² is a sum of five terms with fitted weights: the sampling noise; the gene's variance of real effects; the squared
prediction; the row's mean squared prediction, spread over the genes like their real effects; and the predictor's own
variance.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from scpconf._calibration.scores import Scale, Score, Subjects, normalized
from scpconf._model.noise import cell_variance
from scpconf._result.result import Output, Result
from scpconf.core._threads import slices
from scpconf.core._types import Bools, Floats, Ints, Rows

_MOST_PAIRS = 200_000  # that the weights are fitted on
_MOST_ROWS = 2_000  # that a gene's variances are estimated from


def gene_variances(result: Result, calibrates: Bools) -> dict[str, Floats]:
    """Contexts × genes: the variance among cells, and that of the true residuals."""
    positions = np.flatnonzero(calibrates.any(axis=1))
    in_context = [positions[result.row_context[positions] == k] for k in range(result.n_contexts)]
    variances = [_in_context(result, k, _evenly(rows, _MOST_ROWS), calibrates) for k, rows in enumerate(in_context)]
    return dict(zip(("cell_variance", "effect_variance"), np.stack(variances, axis=1), strict=True))


def _fit(result: Result, calibrates: Bools) -> Output:
    subjects, per_gene = Subjects.measured(result), gene_variances(result, calibrates)
    rows = _evenly(np.flatnonzero(calibrates.any(axis=1)), 200)
    genes = _evenly(np.arange(len(result.genes)), _MOST_PAIRS // max(len(rows), 1))
    used = calibrates[np.ix_(rows, genes)]
    terms = np.array([term[used] for term in np.broadcast_arrays(*_Terms(result, subjects, per_gene)(rows, genes))])
    weights = _likeliest_weights(terms, _residuals(result, rows)[:, genes][used] ** 2)
    return Output(per_gene=per_gene, notes={"scale_weights": weights.tolist()})


def _evenly(positions: Ints, most: int) -> Ints:
    return positions[:: max(-(-len(positions) // most), 1)]


def _residuals(result: Result, rows: Ints) -> Floats:
    effect = result["effect"][rows].astype(np.float64)
    return np.asarray(effect - result["predicted"][rows] if result.has_predictor else effect)


def _in_context(result: Result, context: int, rows: Ints, calibrates: Bools) -> tuple[Floats, Floats]:
    used = calibrates[rows]
    squares, n_used = np.where(used, _residuals(result, rows) ** 2, 0), np.maximum(used.sum(axis=0), 1)
    sampling = normalized.ENTRY.scale(result, Subjects.measured(result))(rows, slice(None)) ** 2
    if result.has_variances and result.asked.effect != "lfc":
        of_cells = cell_variance(result, context)
    else:  # the typical residual, which a few real effects change little
        of_cells = np.pi / 2 * (np.sqrt(squares / sampling).sum(axis=0) / n_used) ** 2
    of_cells = np.maximum(np.nan_to_num(of_cells), 1e-12)
    # Precise rows tell most about the real effects. A margin of one standard error keeps what noise may hide.
    noise = of_cells * sampling
    weight = used / (noise + squares.sum(axis=0) / n_used) ** 2
    total = np.maximum(weight.sum(axis=0), 1e-300)
    excess = (weight * (squares - noise)).sum(axis=0) / total
    error = np.sqrt(2 * ((weight / total * noise) ** 2).sum(axis=0))
    return of_cells, np.maximum(excess, 0) + error


class _Terms:
    """The five terms of some subjects."""

    def __init__(self, result: Result, subjects: Subjects, per_gene: Mapping[str, Floats]) -> None:
        self.subjects, self.per_gene = subjects, per_gene
        self.sampling = normalized.ENTRY.scale(result, subjects)
        of_genes = per_gene["effect_variance"]
        self.gene_share = of_genes / np.maximum(of_genes.mean(axis=1, keepdims=True), 1e-300)
        self.row_size = np.zeros((len(subjects.rows), 1))
        if (
            "predicted_novelty" in subjects.rows
        ):  # recalibrated predictions all share the mean effect, which says nothing
            self.row_size[:, 0] = subjects.rows["predicted_novelty"]
        elif (predicted := subjects.predicted) is not None:
            for rows in slices(*predicted.shape):
                self.row_size[rows, 0] = (np.nan_to_num(predicted[rows]) ** 2).mean(axis=1)

    def __call__(self, rows: Rows, genes: Rows) -> list[Floats]:
        subjects, per_gene, context = self.subjects, self.per_gene, self.subjects.context[rows]

        def squared(values: Floats | None) -> Floats:
            return np.zeros((1, 1)) if values is None else np.nan_to_num(values[:, genes][rows]) ** 2

        return [
            self.sampling(rows, genes) ** 2 * per_gene["cell_variance"][:, genes][context],
            per_gene["effect_variance"][:, genes][context],
            squared(subjects.predicted),
            self.row_size[rows] * self.gene_share[:, genes][context],
            squared(subjects.uncertainty),
        ]


def _likeliest_weights(terms: Floats, squares: Floats) -> Floats:
    """For normal residuals of variance `weights @ terms`. Each step multiplies, so no weight turns negative."""
    weights = np.ones(len(terms))
    for _ in range(60):
        inverse = 1 / np.maximum(weights @ terms, 1e-30)
        weights *= np.sqrt(terms @ (squares * inverse**2) / np.maximum(terms @ inverse, 1e-300))
    # Where all rows have as many cells, the fit cannot tell noise from real effects, and must drop neither.
    return np.asarray(np.maximum(weights, [0.1, 0.5, 0, 0, 0]))


def _scale(result: Result, subjects: Subjects) -> Scale:
    terms, weights = _Terms(result, subjects, result.per_gene), result.params["selective_conformal"]["scale_weights"]

    def scale(rows: Rows, genes: Rows) -> Floats:
        return np.asarray(np.sqrt(sum(weight * term for weight, term in zip(weights, terms(rows, genes), strict=True))))

    return scale


ENTRY = Score(
    scale=_scale,
    fit=_fit,
    uses_cell_counts=True,
    takes_uncertainty=True,
    is_standardised=True,
    promise=lambda result: "estimate",  # the fit saw the calibration residuals, and not a new row's
)
