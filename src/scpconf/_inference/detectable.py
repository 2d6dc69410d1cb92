"""The smallest fall of each pair that the screen, as it is, would have found."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special

from scpconf._inference.calls import CallOptions, Calls, count_other_hits
from scpconf._inference.power import Groups, Response
from scpconf._inference.whole_screen import benjamini_hochberg
from scpconf._model.evidence import for_listed_rows
from scpconf._result.result import Result
from scpconf.core._types import Floats, Ints

POWER = 0.8
_ROUNDS = 5  # of the search. A z-score is nearly proportional to the effect, so each round cuts the error severalfold
_CLOSE_ENOUGH = 0.97  # of the z-score that is needed, for the search to count as a success


def detectable(result: Result, rows: Ints, genes: Ints) -> Floats:
    """Return the size of the fall that makes each of a list of pairs a hit of the whole screen, with `POWER`.

    All other pairs are taken to stay as they are. The size is a log2 fold change for expression, and else an effect.
    It is infinite where even a total loss would not do. It is NaN for a pair without a test, and where some of the
    tests that set the bar are gone.
    """
    calls, found = Calls(result), np.full(len(rows), np.nan)
    if not result.has_errors or not calls.has_all_tests:
        return found
    thresholds, response_in = _HitThresholds(calls), cache(lambda context: Response(result, context))

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        """Write the pairs at `lines` of the list, whose rows are `block[places]`."""
        gene, context = genes[lines], calls.context[block[places]]
        with np.errstate(all="ignore"):
            per_weight, most = thresholds.of_pairs(block, places, gene)
            if not result.has_variances:  # another tool's table
                z = special.ndtri(POWER) - special.ndtri(np.minimum(per_weight, most) / 2)
                found[lines] = z * calls.standard_error(block)[places, gene]
                return
            for k in np.unique(context):
                own = context == k
                groups = Groups.as_measured(calls, block, places[own], gene[own])
                found[lines[own]] = _search(response_in(k), groups, gene[own, None], per_weight[own], most[own])

    for_listed_rows(result, rows, fill)
    return found if calls.listed is None else np.where(calls.listed[rows, genes], found, np.nan)


def _search(response: Response, groups: Groups, genes: Ints, per_weight: Floats, most: Floats) -> Floats:
    """Return the fall at which each pair passes, with `POWER`.

    A pair passes if its p-value is at most its weight times `per_weight`, and at most `most`. Each round compares the
    z-score that this needs with the one that the fall reaches, and scales the fall by their ratio.
    """
    pairs, for_power = (np.arange(len(genes)), np.zeros(len(genes), np.int64)), special.ndtri(POWER)
    largest = response.means[genes] if response.is_expression else np.inf
    needed = -special.ndtri(np.minimum(per_weight, most) / 2)
    fall = np.minimum((needed[:, None] + for_power) * np.sqrt(groups.null_variance), largest)
    for _ in range(_ROUNDS):
        tails = response.tails(genes, -fall, groups, POWER)
        weights = np.ones(genes.shape) if (own := tails.weights()) is None else own
        needed = -special.ndtri(np.minimum(per_weight * weights[:, 0], most) / 2)
        reached = -special.ndtri(np.maximum(tails.pvalues(*pairs), 1e-300) / 2)
        fall = np.minimum(fall * ((needed + for_power) / (reached + for_power))[:, None], largest)
    size = -response.scale.log2_fold_change(genes, -fall) if response.is_expression else fall
    size = np.where((reached < _CLOSE_ENOUGH * needed) & (fall >= largest)[:, 0], np.inf, size[:, 0])
    return np.where(response.varies[genes[:, 0]], size, np.nan)


class _HitThresholds:
    """The p-value at which a pair would join the hits of the whole screen, by the rules of `calls.py`."""

    def __init__(self, calls: Calls) -> None:
        self.calls, result, fdr = calls, calls.result, calls.options.fdr
        self.fdr, self.n_hits = fdr, np.count_nonzero(result["de"], axis=1)
        if calls.listed is not None:
            return
        self.n_other = count_other_hits(result, result["de"])
        self.is_selected = benjamini_hochberg(calls.phenotype_pvalues(fdr)) <= fdr
        record = result.params[CallOptions.step]
        levels, shares = np.array([record.get("screen_levels", [0.0]), record.get("screen_shares", [0.0])])
        self.within_rows = fdr * (shares[levels <= fdr * shares].max(initial=0) or self.is_selected.mean())

    def of_pairs(self, block: Ints, places: Ints, genes: Ints) -> tuple[Floats, Floats]:
        """Return each pair's threshold for a weight of 1, and its upper limit. The pairs' rows are `block[places]`."""
        calls, rows = self.calls, block[places]
        is_new = ~calls.result["de"][rows, genes]
        if calls.listed is not None:  # one Benjamini–Hochberg over the list
            return self.fdr * (self.n_hits.sum() + is_new) / calls.listed_weight, np.full(len(rows), self.fdr)
        tails = calls.tails(block)
        weights = 1.0 if (given := tails.weights()) is None else given
        total_weight = np.where(np.isnan(tails.statistic), 0, weights).sum(axis=1)[places]

        # A row's first hit on another gene has to get the row selected. Each further one lowers the bar for the next.
        as_first = self.fdr * (self.is_selected.sum() + ~self.is_selected[rows]) / len(self.is_selected)
        rank = self.n_other[rows] + is_new
        of_other_gene = np.where(self.is_selected[rows] & (rank > 1), self.within_rows * rank, as_first)

        # A row's own target has to pass within its row, and among the own targets of all rows.
        is_target = calls.own[block].toarray()[places, genes]
        of_target = self.fdr * (self.n_hits[rows] + is_new)
        among_targets = self.fdr * ((self.n_hits - self.n_other).sum() + is_new) / max(calls.own.nnz, 1)
        threshold = np.where(is_target, of_target, of_other_gene)
        return threshold / total_weight, np.where(is_target, among_targets, self.fdr)
