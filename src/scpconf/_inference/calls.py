"""The step that calls the hits. It alone knows which tests share one FDR.

The hits share one within each perturbation, or over the listed pairs. Over the whole screen, the pairs of a
perturbation and its own target share one, and all other pairs another: else any working knock-down would vouch for the
other hits of its row.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from scpconf._inference import guide_means, listed_pairs
from scpconf._inference.listed_pairs import Pairs
from scpconf._inference.testing import Tests
from scpconf._inference.whole_screen import benjamini_hochberg, curve_of_hits, curve_of_rows, screen_qvalues
from scpconf._io.genes import indicator
from scpconf._model import caveats
from scpconf._model.evidence import by_rows, for_listed_rows
from scpconf._result.empty_genes import narrowed, widened
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util import findings, messages
from scpconf._util.arguments import KEEP, Keep
from scpconf._util.options import Options, brought
from scpconf.core import _significance, _tails
from scpconf.core._moments import log_fold_change
from scpconf.core._ranks import check_level
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Array, Bools, Floats, Ints


@dataclass(frozen=True, kw_only=True)
class CallOptions(Options):
    """`tl.affected_genes` describes each option."""

    step = "affected_genes"
    fdr: float = 0.05
    top_fraction: float | None = None
    pairs: Pairs | Keep | None = brought(KEEP)

    def check(self) -> None:
        """Check that `fdr` and `top_fraction` lie between 0 and 1."""
        check_level("fdr", self.fdr)
        if self.top_fraction is not None:
            check_level("top_fraction", self.top_fraction, "0.1")


def compute(run: Run, options: CallOptions) -> Output:
    """Call the affected pairs."""
    listed, table = run.result.pairs.get("given_pairs"), run.result.tables.get(listed_pairs.TABLE)
    if options.pairs is not KEEP:
        listed, table = (None, None) if options.pairs is None else listed_pairs.read_list(run.result, options.pairs)
    if listed is not None and options.top_fraction is not None:
        raise ValueError("`top_fraction` ranks all genes, and `pairs` lists some. Drop one.")
    if options.top_fraction is not None and not run.result.asked.split_cells:
        findings.doubt(
            "top fraction",
            "`top_fraction` takes the largest scores out of calibration whether or not they are real effects, so "
            "intervals will undercover.",
            fix="Use `fdr`, or split_cells=True in `tl.perturbation_effects`.",
            command_fix="Use `fdr`.",
        )
    n_rows, n_genes = run.result.shape
    notes = {"n_genes": n_genes, "n_rows": n_rows}
    output = Output(pairs={"given_pairs": listed}, tables={listed_pairs.TABLE: table}, notes=notes)
    if listed is not None:
        output |= Output(rows={"listed_target": listed_pairs.promoters_genes(run.result.plus(options, output))})
    output |= widened(_call(Calls(narrowed(run.result.plus(options, output)))), run.result.columns)
    if run.is_trial:
        return output
    # A pass over a file is not worth the guides of a few new hits, but it is worth those of the user's own list.
    may_read = run.design is not None and (listed is not None or run.design.source.matrix.in_memory)
    means = guide_means.to_keep(run, run.result.plus(options, output), may_read=may_read)
    return output | Output(tables={guide_means.TABLE: means})


def is_current(result: Result, options: CallOptions) -> bool:
    """Return whether the hits were called with these options, and not by a release that set no own targets apart."""
    is_complete = "phenotype_pvalue" in result.rows or "given_pairs" in result.pairs
    return is_complete and options == result.options(CallOptions)


def _call(calls: Calls) -> Output:
    """Return the hits, each row's numbers of them, and what q-values over the whole screen need.

    Each row gets Simes p-values with and without its own targets, which are 1 where it has no hit among those genes.
    The first is stored only where it comes for free.
    """
    simes, options = np.ones(len(calls.result.rows)), calls.options
    called = calls.among_all_genes(simes) if calls.listed is None else calls.listed_qvalues <= options.fdr
    messages.log_info(f"{called.sum():,} pairs called affected, by {calls.test.description}")
    n_hits, n_other = np.count_nonzero(called, axis=1), count_other_hits(calls.result, called)
    caveats.report(calls.result, called)
    of_rows: dict[str, Array] = {"n_affected": n_hits, "n_other_affected": n_other}
    if calls.listed is not None:
        return Output(pairs={"de": called}, rows=of_rows)
    if options.top_fraction is None and calls.adjusted is None:
        of_rows["simes_pvalue"] = simes
    rows, q = calls.qvalues_in_rows(n_other > 0, options.fdr, without_targets=True)
    of_rows["phenotype_pvalue"] = phenotype = np.ones(len(simes))
    np.minimum.at(phenotype, rows, q)
    levels, shares = curve_of_hits(q[benjamini_hochberg(phenotype)[rows] <= options.fdr], len(simes))
    curve = {"screen_levels": levels.tolist(), "screen_shares": shares.tolist()}
    return Output(pairs={"de": called}, rows=of_rows, notes=curve)


def count_other_hits(result: Result, called: Bools) -> Ints:
    """Count each row's `called` genes that are not its own targets."""
    own = [np.count_nonzero(called[row, genes]) for row, genes in enumerate(result.targets())]
    return np.asarray(np.count_nonzero(called, axis=1) - np.array(own, dtype=np.int64))


class Calls(Tests):
    """The stored tests, with the q-values and hits that follow from them."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.options = result.options(CallOptions)
        self.listed: Bools | None = result["given_pairs"] == 1 if "given_pairs" in result.pairs else None
        self.adjusted = self.test.adjusted(result)
        self.own = indicator(result.targets(), len(result.genes))  # rows × genes, sparse: each row's own targets
        n_genes = result.shape_in_all[1]
        self._has_all_genes = result.params[CallOptions.step].get("n_genes", n_genes) == n_genes

    @property
    def has_all_tests(self) -> bool:
        """Whether no gene and no row was taken out since the hits were called."""
        n_rows = len(self.result.rows)
        return bool(self._has_all_genes and self.result.params[CallOptions.step].get("n_rows", n_rows) == n_rows)

    @property
    def scope(self) -> str:
        """The set of tests over which the FDR is controlled, in words."""
        return "within each perturbation" if self.listed is None else "over the listed pairs"

    def among_all_genes(self, smallest: Floats | None = None) -> Bools:
        """Return rows × genes: the hits when all genes of a row are tested, whether or not pairs were listed.

        If `smallest` is given, it is lowered in place to the least q-value among each row's hits. That is not done with
        `top_fraction`, or where the test brings its own q-values.
        """
        if self.options.top_fraction is not None:
            return top_genes(self.result, self.options.top_fraction)
        if self.adjusted is not None:
            return self.adjusted <= self.options.fdr

        def block(rows: slice) -> Bools:
            called = np.zeros((rows.stop - rows.start, len(self.result.genes)), dtype=bool)
            lines, genes, q = _tails.qvalues(self.tails(rows), self.options.fdr)
            called[lines, genes] = True
            if smallest is not None:
                np.minimum.at(smallest[rows], lines, q)
            return called

        return by_rows(self.result, bool, block)

    def _screen_qvalues(self, rows: Ints, genes: Ints, qvalues: Floats, up_to: float) -> Floats:
        """Return the q-values over the whole screen of a list of pairs, whose `qvalues` are at most `up_to`.

        Each is the least FDR of the whole screen at which the pair is a hit; above `fdr`, it is a bound on that. Listed
        pairs share one FDR already, and keep their q-values. Other pairs get NaN if rows were taken out since the call.
        """
        (n_rows, n_genes), fdr = self.result.shape, self.options.fdr
        if self.listed is not None or self.result.params[CallOptions.step].get("n_rows", n_rows) != n_rows:
            return qvalues if self.listed is not None else np.full(len(rows), np.nan)
        if "phenotype_pvalue" not in self.result.rows:  # stored by a release that set no own targets apart
            stored = self.result.rows.get("simes_pvalue")
            simes = self.any_effect_pvalues(fdr) if stored is None else stored.to_numpy(np.float64)
            of_rows = benjamini_hochberg(simes)
            return np.maximum(screen_qvalues(qvalues, *curve_of_rows(of_rows)), of_rows[rows])
        simes, within, n_own = self.phenotype_pvalues(fdr), qvalues.copy(), np.diff(self.own.indptr)
        again = np.flatnonzero(((n_own > 0) & (simes < 1))[rows])
        up_to = min(up_to * (1 + n_own.max()), 1)  # leaving out k genes raises a q-value by at most the factor 1 + k

        def fill(block: Ints, lines: Ints, places: Ints) -> None:
            q = np.ones((len(block), n_genes))
            line, gene, values = _tails.qvalues(self._tails_without_targets(block), up_to)
            q[line, gene] = values
            within[again[lines]] = q[places, genes[again[lines]]]

        for_listed_rows(self.result, rows[again], fill)
        record = self.result.params[CallOptions.step]
        levels, shares = np.array([record["screen_levels"], record["screen_shares"]])
        is_strongest = within <= simes[rows] * (1 + 1e-6)  # the hit that a row was selected by passes with its row
        screen = np.maximum(screen_qvalues(within, levels, shares) * ~is_strongest, benjamini_hochberg(simes)[rows])
        own_pairs = np.unique(np.ravel_multi_index(self.own.nonzero(), self.result.shape))
        place = pd.Index(own_pairs).get_indexer(rows * n_genes + genes)
        if (is_own := place >= 0).any():
            screen[is_own] = self._qvalues_together(*np.divmod(own_pairs, n_genes))[place[is_own]]
        return np.asarray(np.maximum(screen, qvalues))

    def _qvalues_together(self, rows: Ints, genes: Ints) -> Floats:
        """Return the q-values of a list of pairs by one Benjamini–Hochberg over them all; NaN for untested pairs."""
        p = np.empty(len(rows))

        def fill(block: Ints, lines: Ints, places: Ints) -> None:
            tails, pairs = self.tails(block), (places, genes[lines])
            p[lines] = np.where(np.isnan(tails.statistic[pairs]), np.nan, tails.pvalues(*pairs))

        for_listed_rows(self.result, rows, fill)
        return benjamini_hochberg(p)

    def _tails_without_targets(self, rows: Ints) -> _tails.Tails:
        """Return the null distributions of some rows' statistics, with each row's own targets marked as untested."""
        return self.test.tails(self, rows, np.where(self.own[rows].toarray(), np.nan, self.statistic(rows)))

    def affected_sets(self) -> Bools:
        """Return a copy of the hits, plus the unlisted pairs that would be hits if all genes were tested.

        Such pairs have real effects too, so they must not be used for calibration.
        """
        return self.result["de"].copy() if self.listed is None else self.result["de"] | self.among_all_genes()

    def any_effect_pvalues(self, up_to: float) -> Floats:
        """Return each row's p-value for having any effect, by Simes's (1986) test over the genes that could be hits.

        A p-value above `up_to` may be given as 1. Where pairs are listed, a row without any gets NaN.
        """
        if self.listed is not None:
            return self._listed_simes(self.listed)
        if self.adjusted is not None:
            return np.asarray(np.fmin.reduce(self.adjusted, axis=1, initial=1), dtype=np.float64)
        simes = np.ones(len(self.result.rows))
        if "simes_pvalue" in self.result.rows and self._has_all_genes:
            simes[:] = self.result.rows["simes_pvalue"]  # of the rows with a hit; the others have 1
        return self.fill_simes(simes, simes == 1, up_to)

    def phenotype_pvalues(self, up_to: float) -> Floats:
        """Return each row's p-value for an effect beyond its own targets: `any_effect_pvalues` without those."""
        if self.listed is not None:
            return self._listed_simes(~self.own.toarray())
        table, simes = self.result.rows, np.ones(len(self.result.rows))
        unknown = simes == 1
        if "phenotype_pvalue" in table and self._has_all_genes and up_to <= self.options.fdr:
            # A row's count changes if its target was not found at the call, and is now, by other `gene_symbols`.
            unknown = count_other_hits(self.result, self.result["de"]) != table["n_other_affected"].to_numpy()
            simes = np.where(unknown, 1, table["phenotype_pvalue"])
        return self.fill_simes(simes, unknown, up_to, without_targets=True)

    def fill_simes(self, simes: Floats, unknown: Bools, up_to: float, *, without_targets: bool = False) -> Floats:
        """Lower the `unknown` rows of `simes`, in place, to their Simes p-values where those are at most `up_to`."""
        np.minimum.at(simes, *self.qvalues_in_rows(unknown, up_to, without_targets=without_targets))
        return simes

    def qvalues_in_rows(self, chosen: Bools, up_to: float, *, without_targets: bool) -> tuple[Ints, Floats]:
        """Return the row and the q-value of each pair of the `chosen` rows whose q-value is at most `up_to`."""

        def of_block(rows: Ints) -> tuple[Ints, Floats]:
            lines, _, q = _tails.qvalues((self._tails_without_targets if without_targets else self.tails)(rows), up_to)
            return rows[lines], q

        rows = np.flatnonzero(chosen)
        found = map_threads(of_block, [rows[block] for block in slices(len(rows), len(self.result.genes))])
        of_blocks, qvalues = zip((rows[:0], np.empty(0)), *found, strict=True)
        return np.concatenate(of_blocks), np.concatenate(qvalues)

    def _listed_simes(self, among: Bools) -> Floats:
        """Return each row's Simes p-value over its listed pairs that are marked in `among`; NaN if it has none."""
        pairs, p, weights = self._listed_tests
        simes, kept = np.full(len(self.result.rows), np.nan), np.flatnonzero(among[pairs])
        for lines in np.split(kept, np.flatnonzero(np.diff(pairs[0][kept])) + 1) if len(kept) else ():
            simes[pairs[0][lines[0]]] = _tails.qvalues_of_list(p[lines], weights[lines]).min()
        return simes

    def columns(self, rows: Ints, genes: Ints, *, all_called: bool = False) -> dict[str, Floats]:
        """Return the table columns `statistic`, `de_pvalue`, `standard_error` and the q-values of a list of pairs.

        Pass `all_called` if all the pairs are hits. Q-values above the FDR are then skipped, which takes far less time.
        A q-value rests on all the pairs that were tested with it, and is NaN once some were taken out.
        """
        columns: dict[str, Floats] = {
            name: np.full(len(rows), np.nan) for name in ("de_pvalue", "qvalue", "standard_error")
        }
        columns = {"statistic": np.empty(len(rows), dtype=np.float32)} | columns
        up_to = self.options.fdr if all_called and self.options.top_fraction is None else 1.0

        def fill(block: Ints, lines: Ints, places: Ints) -> None:
            pairs, tails = (places, genes[lines]), self.tails(block)
            columns["statistic"][lines] = tails.statistic[pairs]
            columns["de_pvalue"][lines] = tails.pvalues(*pairs)
            columns["standard_error"][lines] = self.standard_error(block, self.test.standard_error)[pairs]
            if self.listed is None and self.adjusted is None and self._has_all_genes:
                q, (line, gene, values) = np.full(tails.statistic.shape, np.nan), _tails.qvalues(tails, up_to)
                q[line, gene] = values
                columns["qvalue"][lines] = q[pairs]

        for_listed_rows(self.result, rows, fill)
        if self.listed is not None:
            columns["de_pvalue"][~self.listed[rows, genes]] = np.nan
            if self.has_all_tests:
                columns["qvalue"][:] = self.listed_qvalues[rows, genes]
        elif self.adjusted is not None:
            columns["qvalue"][:] = self.adjusted[rows, genes]
        columns["screen_qvalue"] = self._screen_qvalues(rows, genes, columns["qvalue"], up_to)
        return columns

    @cached_property
    def listed_qvalues(self) -> Floats:
        """The q-values as rows × genes, by one weighted Benjamini–Hochberg over the listed pairs; NaN for others."""
        pairs, p, weights = self._listed_tests
        q = np.full(self.result.shape, np.nan, dtype=np.float32)
        q[pairs] = _tails.qvalues_of_list(p, weights)
        return q

    @property
    def listed_weight(self) -> float:
        """The sum of the weights of the listed pairs that have a test."""
        return float(self._listed_tests[2].sum())

    @cached_property
    def _listed_tests(self) -> tuple[tuple[Ints, ...], Floats, Floats]:
        """The rows and genes of the listed pairs that have a test, their p-values and their weights."""
        tested = by_rows(self.result, bool, lambda rows: ~np.isnan(self.statistic(rows))) & (self.listed == 1)

        def of_block(rows: slice) -> Floats:
            tails, pairs = self.tails(rows), np.nonzero(tested[rows])
            weights = tails.weights()
            return np.stack([tails.pvalues(*pairs), np.ones(len(pairs[0])) if weights is None else weights[pairs]])

        p, weights = np.hstack(map_threads(of_block, slices(*tested.shape)))
        return np.nonzero(tested), p, weights


def top_genes(result: Result, fraction: float) -> Bools:
    """Mark each row's `fraction` of largest effects among the genes that vary: the paper's rule for real data."""
    context, varies = result.row_context, result.per_gene["status"] == "ok"
    values = result["tested_effect" if result.asked.split_cells else "effect"]

    def block(rows: slice) -> Bools:
        effect = values[rows]
        if result.asked.split_cells and result.asked.effect == "lfc":
            mean = result.per_gene["control_mean"][context[rows]]
            effect = log_fold_change(effect, mean, result.facts.to_natural_log)
        return _significance.top_fraction(np.where(varies[context[rows]], effect, np.nan), fraction)

    return by_rows(result, bool, block)
