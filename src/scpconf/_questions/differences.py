"""The pairs whose effect differs between two contexts: a difference of two rows, less the errors that they share."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from scpconf._design.design import context_positions
from scpconf._inference.fold_changes import Counts, has_means, stored_alpha
from scpconf._model import replicates
from scpconf._model.evidence import OF_SPREADS, Evidence, concentration
from scpconf._model.noise import standardised_control_guides
from scpconf._result.pair_tables import check_length, pair_names
from scpconf._result.promises import CONFIDENCE_INTERVALS, Need, check_needs
from scpconf._result.result import Result
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._ranks import check_level
from scpconf.core._ratio_differences import reach_of_difference, signed_root_deviance
from scpconf.core._ratios import Means
from scpconf.core._replicate_spread import Spreads, measured_degrees_of_freedom, prior_of_screen
from scpconf.core._tails import nonzero_share, qvalues_of_list, weight_of_counts
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Floats, Ints

_LEAST_UNSHARED = 1e-6  # of the controls' error, so that controls which both rows share divide by no zero


_RATIOS = Need(
    lambda result: has_means(result) or not result.facts.non_negative,
    "ratios of mean counts, since a difference of logs changes with a gene's level. Drop fold_change='scanpy'.",
)


class Comparison:
    """Two contexts of a result, and the perturbations that were measured in both.

    A *line* is such a perturbation. The methods take a list of pairs, as the line and the gene of each.
    """

    def __init__(self, result: Result, first: object, second: object) -> None:
        self.result, self.contexts = result, [result.context_position(name) for name in (first, second)]
        self.names = [result.contexts[k] for k in self.contexts]
        if self.contexts[0] == self.contexts[1]:
            raise ValueError(f"Both contexts are {self.names[0]!r}. Name two of {listing(result.contexts, 12)}.")
        check_needs("A difference between contexts", (*CONFIDENCE_INTERVALS, _RATIOS), result)
        rows = pd.Series(np.arange(len(result.rows)), result.rows["perturbation"].to_numpy(object))
        both = pd.concat([rows[result.row_context == k] for k in self.contexts], axis=1)
        self.missing = {name: both.index[both[k].isna()].tolist() for k, name in enumerate(self.names)}
        self.rows: Ints = both.dropna().to_numpy(np.int64).T  # 2 × lines
        if not self.rows.size:
            raise ValueError(f"No perturbation has enough cells in both {listing(self.names)}. Check `min_cells`.")
        # Replicates are allowed for in the difference itself, where what a donor does in both contexts cancels.
        of_cells = replace(result, pairs={name: a for name, a in result.pairs.items() if name != replicates.INFLATION})
        self.evidence = Counts(of_cells) if has_means(result) else Evidence(of_cells)
        self.scale = "log2_fold_change" if has_means(result) or result.asked.effect == "lfc" else "effect"
        # The shares of the controls' error, and of the noise between guides, that do not cancel
        self._of_controls = np.ones(self.rows.shape[1])
        if result.facts.shares_control:
            shared = np.array([self.evidence.control_correlation(rows)[0, 1] for rows in self.rows.T])
            self._of_controls = np.maximum(1 - shared, _LEAST_UNSHARED)
        self._of_guides = 1 - _share_of_guide_noise_in_both(result, self.contexts)

    def report_missing(self) -> None:
        """Name the perturbations that one of the two contexts lacks."""
        for context, names in self.missing.items():
            if names:
                problem = f"{listing(names)} had no cells or too few in {context!r}, and were not compared."
                findings.adjusted("differences", problem, names)

    def _means(self, lines: Ints, genes: Ints) -> tuple[list[Means], list[Means]]:
        """Return both rows' mean counts as they were measured, and again without the errors that cancel."""
        assert isinstance(self.evidence, Counts)
        block, places = np.unique(lines, return_inverse=True)
        measured = [self.evidence.means(rows[block], places, genes) for rows in self.rows]
        return measured, [
            replace(
                one,
                n_control=one.n_control / self._of_controls[lines],
                inflation=1 + (one.inflation - 1) * self._of_guides,
            )
            for one in measured
        ]

    def _variances(self, block: Ints) -> Floats:
        """Return 2 × lines × genes: the variances of the two rows' log ratios, or of their effects without counts."""
        if not isinstance(self.evidence, Counts):
            return np.array([self.evidence.standard_error(rows) ** 2 for rows in self.rows[:, block]])
        lines, genes = self.pairs_of(block)
        return np.array([sum(one.log_variances()) for one in self._means(lines, genes)[0]]).reshape(2, len(block), -1)

    def _variance_of_difference(self, block: Ints, variances: Floats) -> Floats:
        """Return lines × genes: the sum of the two `variances`, less the error of the controls that both rows share."""
        cancels = self.evidence.control_share[self.rows[:, block]] * (1 - self._of_controls[block])
        return np.asarray((variances * (1 - cancels[:, :, None])).sum(axis=0))

    def _effects(self, lines: Ints, genes: Ints) -> tuple[Floats, Floats, Floats]:
        """Return both rows' effects, and their difference's standard error and df, for values that are no counts."""
        block, places = np.unique(lines, return_inverse=True)
        variance = self._variance_of_difference(block, self._variances(block))[places, genes]
        is_tested = (self.result.per_gene["status"][self.contexts] == "ok").all(axis=0)[genes]
        df = np.nan_to_num(self.evidence.n[self.rows[:, lines], 0].min(axis=0) - 1, nan=np.inf).clip(1)
        return self.result["effect"][self.rows[:, lines], genes], np.sqrt(np.where(is_tested, variance, np.nan)), df

    def pairs_of(self, block: Ints) -> tuple[Ints, Ints]:
        """List the pairs of some lines with every gene."""
        return np.repeat(block, n_genes := len(self.result.genes)), np.tile(np.arange(n_genes), len(block))

    def tests(self, lines: Ints, genes: Ints) -> tuple[Floats, Floats]:
        """Return each pair's normal score before replicates are allowed for, or NaN, and its weight in the FDR."""
        if not isinstance(self.evidence, Counts):
            (first, second), error, df = self._effects(lines, genes)
            z = -special.ndtri(np.maximum(special.stdtr(df, -np.abs(first - second) / error), 1e-300))
            return z * np.sign(first - second), np.ones(len(lines))
        first, second = self._means(lines, genes)[1]
        # The weight goes by the counts that the poorer side would have without any effect, and so by no outcome.
        expected = np.minimum(*(one.n * nonzero_share(one.control, one.control_variance) for one in (first, second)))
        return signed_root_deviance(first, second), weight_of_counts(np.nan_to_num(expected))

    def spreads(self, block: Ints) -> Spreads:
        """Return how the differences of some lines vary between the replicates. The result must have replicates."""
        result, rows, variances = self.result, self.rows[:, block], self._variances(block)
        weights = np.sqrt(variances / self._variance_of_difference(block, variances))
        stored = (result[name] for name in replicates.DEVIATIONS if name in result.pairs)
        deviations = np.stack([weights[0] * own[rows[0]] - weights[1] * own[rows[1]] for own in stored], axis=1)
        deviations = np.nan_to_num(deviations, posinf=0, neginf=0)
        (first, is_common), (second, is_also_common) = map(self.evidence.precision, rows)
        precision, is_informative = 1 / (1 / first + 1 / second), is_common & is_also_common
        # Only one of the contexts may vary between replicates, so the more cautious row's figures count.
        df, _, understated = result.rows[list(OF_SPREADS)].to_numpy(np.float64).T[:, rows]
        cell_df = measured_degrees_of_freedom(deviations, is_informative, df.min(axis=0))
        of_rows = df.min(axis=0), cell_df, understated.max(axis=0)
        return Spreads((deviations**2).sum(axis=1), precision, is_informative, *of_rows)

    def estimates(self, lines: Ints, genes: Ints, inflation: Floats | float = 1.0) -> dict[str, Floats]:
        """Return the columns of both sizes, their difference and its interval at `inflation` × the variance."""
        alpha = stored_alpha(self.result)
        if isinstance(self.evidence, Counts):
            measured, (one, other) = self._means(lines, genes)
            first, second = (own.log2_ratio() for own in measured)
            down, up = reach_of_difference(one, other, -special.ndtri(alpha / 2))
        else:
            (first, second), error, df = self._effects(lines, genes)
            down = up = -special.stdtrit(df, alpha / 2) * error
        down, up = down * np.sqrt(inflation), up * np.sqrt(inflation)
        columns = {f"{self.scale}_first": first, f"{self.scale}_second": second, "difference": first - second}
        return columns | {"difference_lower": first - second - down, "difference_upper": first - second + up}

    def as_points(self, table: pd.DataFrame | dict[str, Floats]) -> Floats:
        """Return pairs × 2 to plot, from the columns of `estimates`: the second context's size, then the first's."""
        return np.column_stack([table[f"{self.scale}_second"], table[f"{self.scale}_first"]])

    def background(self, differing: pd.DataFrame, most: int) -> tuple[Floats, bool]:
        """Return points for well-measured pairs that are not among the `differing`, and whether those are all of them.

        Above `most` pairs, up to half that many hits of either context are drawn at random, and as many other pairs.
        """
        result, rng, shape = self.result, np.random.default_rng(0), (self.rows.shape[1], len(self.result.genes))
        n_pairs = shape[0] * shape[1]
        pairs = np.arange(n_pairs) if n_pairs <= most else rng.choice(n_pairs, most // 2, replace=False)
        if n_pairs > most and "de" in result.pairs:
            hits = np.flatnonzero(result["de"][self.rows[0]] | result["de"][self.rows[1]])
            pairs = np.union1d(pairs, rng.permutation(hits)[: most // 2])
        lines, genes = np.divmod(pairs, shape[1])
        names = result.rows["perturbation"].to_numpy(object)[self.rows[0, lines]], result.genes.shown[genes]
        differs = pd.MultiIndex.from_arrays(names).isin(pd.MultiIndex.from_frame(differing[["perturbation", "gene"]]))
        with np.errstate(all="ignore"):
            (z, weights), points = self.tests(lines, genes), self.as_points(self.estimates(lines, genes))
        return points[np.isfinite(z + points.sum(axis=1)) & (weights == 1) & ~differs], n_pairs <= most


def _share_of_guide_noise_in_both(result: Result, contexts: list[int]) -> float:
    """Estimate how much of the noise between guides is the same in two contexts, from the control guides in both.

    An effect off the target repeats in both, and cancels. That of a clone or a well does not.
    """
    guides = result.control_guides
    if not result.has_guide_noise or guides.empty or result.facts.shares_control:
        return 0.0
    lines = pd.Series(np.arange(len(guides)), guides["guide"].to_numpy(object))
    context = context_positions(guides, result.contexts)
    both = pd.concat([lines[context == k] for k in contexts], axis=1).dropna().to_numpy(np.int64).T
    (first, usable), (second, also_usable) = (standardised_control_guides(result, contexts[k], both[k]) for k in (0, 1))
    usable = usable & also_usable
    noise = result.per_gene["guide_noise"][contexts].prod(axis=0) * np.sqrt(concentration(guides)[both].prod(axis=0))
    if_all = noise[usable].sum()
    return float(np.clip(first[usable] @ second[usable] / if_all, 0, 1)) if if_all > 0 else 0.0


def find_differences(comparison: Comparison, fdr: float) -> pd.DataFrame:
    """Test all pairs, and return those that pass one weighted Benjamini–Hochberg over the whole screen.

    The weights are those of the hits (Genovese, Roeder and Wasserman, 2006). One rule is added, which saves memory: a
    pair whose own p-value is above `fdr` never passes.
    """
    if isinstance(fdr, bool) or fdr != 1:
        check_level("fdr", fdr)
    else:
        check_length(comparison.rows.shape[1], len(comparison.result.genes))
    result, n_genes = comparison.result, len(comparison.result.genes)

    of_screen = None
    if replicates.SPREAD in result.pairs:
        with np.errstate(all="ignore"):
            of_screen = prior_of_screen(comparison.spreads, comparison.rows.shape[1], n_genes)

    def test_block(block: slice) -> tuple[Floats, Floats]:
        """Return the number and the total weight of some lines' tests, and the pairs whose p-value is at most `fdr`.

        Those come as an array with the five lines: line, gene, p-value, weight, and factor for the interval.
        """
        lines, genes = comparison.pairs_of(own := np.arange(block.start, block.stop))
        with np.errstate(all="ignore"):
            z, weights = comparison.tests(lines, genes)
            inflation: Floats = np.ones(len(lines))
            if of_screen is not None:
                spreads, by_line = comparison.spreads(own), z.reshape(-1, n_genes)
                inflation = spreads.for_intervals(by_line).ravel()
                z = z / np.sqrt(spreads.for_tests(by_line, of_screen).ravel())
        p = 2 * special.ndtr(-np.abs(z))
        totals = np.array([np.isfinite(p).sum(), weights[np.isfinite(p)].sum()])
        return totals, np.array([lines, genes, p, weights, inflation])[:, p <= fdr]

    totals, candidates = zip(*map_threads(test_block, slices(comparison.rows.shape[1], n_genes, 2**15)), strict=True)
    (n_tested, total_weight), found = np.sum(totals, axis=0), np.hstack(candidates)
    lines, genes, p, weights, inflation = found[:, np.argsort(found[2] / found[3], kind="stable")]
    q = qvalues_of_list(p, weights, total_weight)
    lines, genes = lines[q <= fdr].astype(np.int64), genes[q <= fdr].astype(np.int64)
    with np.errstate(all="ignore"):
        columns = comparison.estimates(lines, genes, inflation[q <= fdr]) | {
            "pvalue": p[q <= fdr],
            "qvalue": q[q <= fdr],
        }
    names = pair_names(result, result.rows[["perturbation"]], comparison.rows[0, lines], genes)
    table = pd.DataFrame(names | columns)
    table.attrs = dict(zip(("first", "second"), comparison.names, strict=True))
    table.attrs |= {"scale": comparison.scale, "n_tested": int(n_tested), "missing": comparison.missing}
    return table
