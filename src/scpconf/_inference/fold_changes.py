"""A pair's one effect size: the log2 ratio of mean normalised counts, shrunk if the effects were, with its interval."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from scpconf._inference import scanpy_fold_changes
from scpconf._inference.shrinkage import ShrinkOptions
from scpconf._inference.testing import Tests
from scpconf._io.units import FOLD_CHANGE_LESS_ONE
from scpconf._model.counts import control_counts, control_mean_log, counts_from_logs, has_means, one_count
from scpconf._model.evidence import Evidence, for_listed_rows, plain_half_widths
from scpconf._result.promises import CONFIDENCE_INTERVALS, are_met
from scpconf._result.result import Result
from scpconf.core._coherence import as_a_change, at_every_size, off_zero
from scpconf.core._ratios import Means
from scpconf.core._types import Array, Bools, Floats, Ints

_HALF_TRUSTED = 1.4  # at this shrunk z, half of the difference between the z on counts and that on logs is added
_CLEAR_Z = 3.0  # where logs and counts have opposite signs, each beyond this z, the counts decide


class Estimates(NamedTuple):
    """The estimates and interval bounds of a list of pairs.

    They are NaN where the values are not expression, or their noise is not known.
    """

    value: Floats
    lower: Floats
    upper: Floats

    def columns(self, name: str = "log2_fold_change") -> dict[str, Floats]:
        """Return the three arrays as the table columns `name`, `name_lower` and `name_upper`."""
        return {name: self.value, f"{name}_lower": self.lower, f"{name}_upper": self.upper}


def log2_fold_changes(
    result: Result, rows: Ints, genes: Ints, alpha: float | None = None, *, shrunk: bool = True
) -> Estimates:
    """Return the log2 fold changes of a list of pairs, with intervals at level 1 − `alpha`.

    `alpha` defaults to `stored_alpha`. With `shrunk=False`, ratios of mean counts are as measured even if the result
    has shrunk effects.
    """
    alpha = stored_alpha(result) if alpha is None else alpha
    if result.readout_units is not None:
        return _of_proteins(result, rows, genes, alpha)
    if not has_means(result):
        return Estimates(*scanpy_fold_changes.with_intervals(result, rows, genes, alpha))
    found, evidence = np.empty((3, len(rows))), Counts(result)
    of_means = _shrunk if shrunk and "shrunk" in result.pairs else _as_measured

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        """Write the pairs at `lines` of the list, whose rows are `block[places]`."""
        with np.errstate(all="ignore"):
            found[:, lines] = of_means(evidence, block, places, genes[lines], alpha)

    for_listed_rows(result, rows, fill)
    return Estimates(*found)


def _of_proteins(result: Result, rows: Ints, genes: Ints, alpha: float) -> Estimates:
    """Return the measured log2 fold changes of some pairs of readouts, with t-intervals; NaN but for proteins."""
    found, evidence = np.empty((3, len(rows))), Evidence(result)

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        """Write the pairs at `lines` of the list, whose rows are `block[places]`."""
        fold, samples = np.maximum(1 + result["effect"][block], 0), evidence.samples(block)
        with np.errstate(all="ignore"):
            # The controls' mean is 1, so a variance over its squared mean gives the variance of the mean's log.
            relative = replace(samples, variance=samples.variance / fold**2)
            half_width = evidence.half_width(block, alpha)
            reach = half_width * np.sqrt(relative.cautious_variance() / samples.cautious_variance())
            ends = np.log2([fold, fold * np.exp(-reach), np.where(fold > 0, fold * np.exp(reach), half_width)])
        found[:, lines] = ends[:, places, genes[lines]]

    for_listed_rows(result, rows, fill)
    return Estimates(*np.where(result.per_gene["unit"][0, genes] == FOLD_CHANGE_LESS_ONE, found, np.nan))


def fold_change_columns(result: Result, rows: Ints, genes: Ints) -> dict[str, Array]:
    """Return the table columns of the fold changes of a list of pairs, and of their bounds, if the result has them.

    Readouts also get the `unit` of their effects.
    """
    if result.readout_units is not None:
        return log2_fold_changes(result, rows, genes).columns() | {"unit": result.readout_units[genes]}
    if not has_fold_changes(result):
        return {}
    found = log2_fold_changes(result, rows, genes)
    return found.columns() if are_met(CONFIDENCE_INTERVALS, result) else {"log2_fold_change": found.value}


def shares_left(result: Result, rows: Ints, genes: Ints, alpha: float, changes: Estimates | None = None) -> Estimates:
    """Return the share of the controls' mean expression that each pair has left, with its interval.

    This is a ratio of mean expression even with `fold_change="scanpy"`. Pass the log2 fold `changes` if they are at
    hand, to spare computing them again.
    """
    if result.asked.fold_change == "counts":
        return Estimates(*(2**values for values in changes or log2_fold_changes(result, rows, genes, alpha)))
    half_width = plain_half_widths(result, rows, genes, alpha)
    return Estimates(
        *(scanpy_fold_changes.share_left(result, rows, genes, shift) for shift in (0.0, -half_width, half_width))
    )


def of_bounds(result: Result, rows: Ints, genes: Ints, bounds: Floats) -> Floats:
    """Turn the ends of some pairs' null bands, ends × pairs, into log2 fold changes at the controls' variance."""
    found, evidence = np.array(bounds, dtype=np.float64), Counts(result) if has_means(result) else None
    if evidence is None:
        found = np.array(
            [
                scanpy_fold_changes.log2_fold_change(result, rows, genes, end - result["effect"][rows, genes])
                for end in found
            ]
        )
        return np.where(np.isinf(bounds), bounds, found)

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        """Write the pairs at `lines` of the list, whose rows are `block[places]`."""
        with np.errstate(all="ignore"):
            # A harmless perturbation varies as its controls do.
            means, samples = evidence.means(block, places, genes[lines]), evidence.samples(block)
            harmless = replace(
                means, own=means.control, own_variance=means.control_variance, depth=1.0, control_depth=1.0
            )
            spread = np.broadcast_to(samples.control_variance, samples.variance.shape)[places, genes[lines]]
            error = np.sqrt(spread * means.inflation) * evidence.row_scale[block[places], 0]
            found[:, lines] = [harmless.log2_ratio_at(end[lines] / error) for end in bounds]

    for_listed_rows(result, rows, fill)
    return np.where(np.isinf(bounds), bounds, found)


def has_fold_changes(result: Result) -> bool:
    """Whether the values are expression, or fold changes themselves."""
    return result.facts.non_negative or result.asked.effect == "lfc"


def leaves_mrna(result: Result, rows: Ints, targets: Ints) -> Bools:
    """Whether each row leaves 50% to 120% of its target's mRNA, as a knock-out can, whose dose is then unknown."""
    left = shares_left(result, rows, targets, stored_alpha(result)).value
    return np.asarray((left > 0.5) & (left < 1.2) & result.facts.non_negative)


def stored_alpha(result: Result) -> float:
    """Return the α of the tables' intervals: that of the shrunk effects, else of the null bands, else the default."""
    record = result.params.get(ShrinkOptions.step, result.params.get("selective_conformal", {}))
    return float(record.get("alpha", ShrinkOptions.alpha))


class Counts(Evidence):
    """The evidence on the scale of counts. It was summed from the cells, or else follows from the logs' moments."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.controls, self.one_count = control_counts(result), one_count(result)
        depths = result.rows.reindex(columns=["relative_depth", "relative_control_depth"], fill_value=1.0)
        self.depths = depths.to_numpy(np.float64).T
        self.sizes = result.rows[["n_cells", "n_control"]].to_numpy(np.float64).T
        self.tests = Tests(result) if "de" in result.pairs else None

    def means(self, block: Ints, places: Ints, genes: Ints) -> Means:
        """Return the mean counts of a list of pairs and of their controls. The pairs' rows are `block[places]`."""
        result, rows = self.result, block[places]
        context, inflation = self.context[rows], self.inflation(block)
        mean, variance = (moment[context, genes] for moment in self.controls)

        def stored(name: str, otherwise: Floats = mean) -> Floats:
            """Return the pairs' values in a stored array, with none below 0; or `otherwise` if it is not stored."""
            return np.maximum(result[name][rows, genes], 0, dtype=np.float64) if name in result.pairs else otherwise

        if "linear_mean" in result.pairs:
            own, own_variance, control = stored("linear_mean"), stored("linear_variance"), stored("linear_control_mean")
            # The controls of a row's batches are as noisy for their mean as all controls are.
            variance = stored("linear_control_variance", variance * np.where(mean > 0, control / mean, 1))
        else:
            logs, control = control_mean_log(result, rows, genes), mean
            own_logs = logs + result["effect"][rows, genes]
            own, own_variance = counts_from_logs(
                result, np.where(own_logs < 1e-6 * logs, 0, own_logs), stored("variance")
            )
            if "control_variance" in result.pairs:
                control, variance = counts_from_logs(result, logs, stored("control_variance"))
        is_known = (result.per_gene["status"] == "ok")[context, genes] & ~np.isnan(result["effect"][rows, genes])
        return Means(
            own=np.where(is_known, own, np.nan),
            own_variance=own_variance,
            n=self.sizes[0, rows],
            control=np.where(is_known, control, np.nan),
            control_variance=variance,
            n_control=self.sizes[1, rows],
            one_count=self.one_count[rows],
            depth=self.depths[0, rows],
            control_depth=self.depths[1, rows],
            inflation=np.ones(len(rows)) if inflation is None else inflation[places, genes],
            pseudocount=result.asked.pseudocount,
        )

    def side_of_hits(self, block: Ints, places: Ints, genes: Ints) -> Floats:
        """Return the sign of each pair's statistic if it is a hit, and else 0. The pairs' rows are `block[places]`."""
        if self.tests is None:
            return np.zeros(len(genes))
        return np.where(self.result["de"][block[places], genes], np.sign(self.tests.statistic(block)[places, genes]), 0)


def _as_measured(evidence: Counts, block: Ints, places: Ints, genes: Ints, alpha: float) -> Estimates:
    """Return the unshrunk log2 ratios of the pairs in the rows `block[places]`. A hit's interval is kept off zero."""
    means, side = evidence.means(block, places, genes), evidence.side_of_hits(block, places, genes)
    ratio = means.log2_ratio()
    lower, upper = off_zero(*means.bounds(-special.ndtri(alpha / 2)), side * (side * ratio > 0))
    return Estimates(ratio, np.minimum(lower, ratio), np.maximum(upper, ratio))


def _shrunk(evidence: Counts, block: Ints, places: Ints, genes: Ints, alpha: float) -> Estimates:
    """Return the shrunk log2 ratios of the pairs in the rows `block[places]`, with their intervals.

    The effects were shrunk on logs. Each is taken in standard errors, and the larger it is, the more of the difference
    between the z on counts and the z on logs is added to it. The sum is then turned into a ratio of counts.
    """
    result, means, pairs = evidence.result, evidence.means(block, places, genes), (block[places], genes)
    error = evidence.standard_error(block)[places, genes].astype(np.float64)
    shrunk, on_counts, side = result["shrunk"][pairs] / error, means.z(), np.sign(result["shrunk"][pairs])
    z = shrunk + (on_counts - result["effect"][pairs] / error) * shrunk**2 / (shrunk**2 + _HALF_TRUSTED**2)
    z = side * np.maximum(side * z, np.abs(shrunk) / 4)  # keep the sign of the shrunk effect
    # Where the logs and the counts clearly disagree in sign, follow the counts.
    z = np.where((side * on_counts < -_CLEAR_Z) & (np.abs(shrunk) > _CLEAR_Z), on_counts, z)
    if "shrunk_error" not in result.pairs:  # the intervals hold on average
        ends = (result[name][pairs] / error - shrunk for name in ("shrunk", "shrunk_lower", "shrunk_upper"))
        return Estimates(*(means.log2_ratio_at(z + end) for end in ends))
    reach = -special.ndtri(alpha / 2) * result["shrunk_error"][pairs] / error
    is_sure = result["de"][pairs] | (result["sign_error"][pairs] < alpha / 2)
    posterior = means.log2_ratio_at(z - reach), means.log2_ratio_at(z + reach)
    estimate, record = means.log2_ratio_at(z), result.params[ShrinkOptions.step]
    if record.get("hits_are_real"):  # a result of an earlier release stays as it was
        plain, side_of_hits = _as_measured(evidence, block, places, genes, alpha), np.sign(z) * result["de"][pairs]
        estimate, posterior = as_a_change(estimate, posterior, (plain.lower, plain.upper), side_of_hits)
        with_plain = np.minimum(posterior[0], plain.lower), np.maximum(posterior[1], plain.upper)
        posterior = tuple(np.where(result["de"][pairs], with_plain, posterior))
    lower, upper = at_every_size(posterior, means.bounds(-special.ndtri(alpha)), np.sign(z), is_sure)
    found = Estimates(np.clip(estimate, lower, upper), lower, upper)
    if record.get("listed_prior") == "none":
        return Estimates(*np.where(result["given_pairs"][pairs] == 1, plain, found))
    return found
