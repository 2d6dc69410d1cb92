"""By what factor variation between replicates raises an effect's variance, judged from a handful of replicates.

A pair's *factor* is its effect's true variance over the variance from the sampling of cells alone. Its *spread*
estimates the factor from the replicates, on very few degrees of freedom. As in limma, the other pairs say which factors
are likely. Most have a factor of 1 and a few have a large one, so that prior is fitted freely on a grid (Ignatiadis and
Sen, 2025, "Empirical partially Bayes multiple testing and compound χ² decisions").

A pair's *precision* is 1 over the variance that the cells give its log fold change. If that fold change varies between
replicates, the factor grows with the precision. If the cells are clones, it does not. So the grid holds *causes* of
both kinds, and the prior says how common each is.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from scpconf.core._threads import slices
from scpconf.core._types import Bools, Floats, Ints

_FACTORS = 1 + np.append(0, 2.0 ** np.arange(-3, 17))  # none is below 1: replicates never vary less than cells
_N_LEVELS = 17  # of precision, from 1 on, each twice the one before
# Levels × causes: the position in `_FACTORS` that each cause gives. First comes no variation at all. Then come fixed
# factors, and last the variances 2⁻¹⁴ to 4 of the replicates' mean log fold change, which add that times the precision.
_FACTOR_OF_CAUSE = np.array(
    [[0, *range(3, 21), *np.clip(level + np.arange(-10, 7), 0, 20)] for level in range(_N_LEVELS)], np.int8
)
_N_CAUSES = _FACTOR_OF_CAUSE.shape[1]
_FIRST_GUESS = np.append(_N_CAUSES, np.ones(_N_CAUSES - 1))  # half of the pairs do not vary
_EDGES = 2.0 ** np.arange(-6, 17, 0.5)  # of the bins of spreads
_STEPS_FOR_THE_SCREEN, _STEPS_FOR_A_ROW = 200, 30  # of the EM algorithm
# Pseudo-counts of genes, spread evenly over the causes. They keep a large factor possible among few genes.
_PSEUDO_GENES_OF_THE_SCREEN, _PSEUDO_GENES_FOR_INTERVALS = 1.0, 3.0
_WORTH_OF_THE_SCREEN = 100.0  # genes, in a row's prior. A row's few genes that vary cannot rule out a large factor
_SIZE_CLASSES = (3.0, 8.0)  # in standard errors. Large effects vary more, so intervals learn from effects of like size
_LEAST_Z = 2.0  # smaller scores get this one's factor, which saves work on pairs that cannot be hits
_MOST_ROWS = 100  # that the prior of the whole screen is learnt from
_FEWEST_GENES = 20  # that the degrees of freedom of the cells' noise are measured on
_LARGE_SPREAD = 6.0  # a gene counts for no more than this when they are measured


def degrees_of_freedom(shares: Floats) -> tuple[Floats, Floats]:
    """Return each row's degrees of freedom, and how many times its spread understates variance between replicates.

    `shares` is rows × replicates, of each row's cells. R equal replicates give R − 1 and 1. Unequal ones give fewer
    degrees (Bell and McCaffrey, 2002). A large one also dominates the mean, so that its deviation is too small.
    """
    has_several = np.count_nonzero(shares, axis=1) > 1
    left = np.where(has_several[:, None], 1 - shares, 1)
    squares, of_pairs = (shares**2).sum(axis=1), shares**2 / left
    df = 1 / (squares + of_pairs.sum(axis=1) ** 2 - (of_pairs**2).sum(axis=1))
    shown = (of_pairs * (1 - 2 * shares + squares[:, None])).sum(axis=1)
    return np.where(has_several, df, 0), np.where(has_several, squares / np.where(has_several, shown, 1), 1)


def measured_degrees_of_freedom(deviations: Floats, is_informative: Bools, otherwise: Floats) -> Floats:
    """Return the degrees of freedom that each row's spreads have from the cells' noise, by Satterthwaite's rule.

    They are read from how the `deviations`, rows × replicates × genes, vary together across the genes. So they are
    fewer where one replicate is much noisier, and more in a difference between contexts with replicates of their own.
    """
    spread = (deviations**2).sum(axis=1)
    weight = is_informative / np.maximum(spread / _LARGE_SPREAD, 1)
    products = (deviations * weight[:, None]) @ deviations.swapaxes(1, 2)
    with_itself = ((spread * weight) ** 2).sum(axis=1)  # each gene's product with itself would bias both sums
    df = ((spread * weight).sum(axis=1) ** 2 - with_itself) / ((products**2).sum(axis=(1, 2)) - with_itself + 1e-30)
    return np.where(is_informative.sum(axis=1) >= _FEWEST_GENES, np.clip(df, 1, deviations.shape[1]), otherwise)


class Spreads:
    """Some rows' spreads. The pairs of a row that are alike in spread and precision form a *group*."""

    def __init__(
        self, spread: Floats, precision: Floats, is_informative: Bools, df: Floats, cell_df: Floats, understated: Floats
    ) -> None:
        """Put the pairs into groups, and tabulate the chance of each group's spread under each cause.

        The first three arguments are rows × genes. The others have a value for each row, from the two functions above.
        A row in one replicate has a `df` of 0, tells nothing, and gets the largest factor.
        """
        n_bins, rows = len(_EDGES) + 1, np.arange(len(spread))[:, None]
        level = np.rint(np.log2(np.nan_to_num(precision).clip(1, 2 ** (_N_LEVELS - 1)))).astype(np.int64)
        keys = level * n_bins + np.searchsorted(_EDGES, np.nan_to_num(spread))
        occurs = np.zeros((len(spread), _N_LEVELS * n_bins), dtype=bool)
        occurs[rows, keys] = True
        self.group = np.cumsum(occurs, axis=1, dtype=np.int16)[rows, keys] - 1  # rows × genes
        level, bins = np.divmod(np.argsort(~occurs, axis=1, kind="stable")[:, : self.group.max() + 1], n_bins)
        self.is_informative = is_informative & np.isfinite(spread) & (df[:, None] > 0)
        self.factor = _FACTOR_OF_CAUSE[level]  # rows × groups × causes, as is the likelihood
        self.likelihood = _chances_of_bins(df, cell_df)[rows[..., None], bins[..., None], self.factor]
        self.errors = np.sqrt(1 + understated[:, None] * (_FACTORS - 1))  # rows × factors, in errors of the cells
        self.errors[df == 0] = np.sqrt(_FACTORS[-1])

    def count(self, classes: Ints | int = 0) -> Ints:
        """Return rows × classes × groups: the numbers of informative pairs. `classes` gives each pair's."""
        (n_rows, n_groups, _), n_classes = self.likelihood.shape, int(np.max(classes)) + 1
        places = ((np.arange(n_rows)[:, None] * n_classes + classes) * n_groups + self.group)[self.is_informative]
        return np.bincount(places, minlength=n_rows * n_classes * n_groups).reshape(n_rows, n_classes, n_groups)

    def _expected(self, prior: Floats, of_factors: Floats) -> Floats:
        """Return rows × classes × groups: the posterior mean of something that is given as rows × factors."""
        values = of_factors[np.arange(len(of_factors))[:, None, None], self.factor]
        return np.asarray((prior @ (self.likelihood * values).mT) / (prior @ self.likelihood.mT))

    def for_tests(self, z: Floats, of_screen: Floats) -> Floats:
        """Return the factors f for which z ÷ √f has a normal tail, where z does not allow for replicates.

        A cause is taken to be as likely as it is in the row, or in the prior `of_screen` if that is more. The genes of
        one programme vary together, so their replicates can all agree by one chance, which only other rows reveal.
        """
        prior = _fit_prior(self.count(), self.likelihood, of_screen, _WORTH_OF_THE_SCREEN * of_screen, _STEPS_FOR_A_ROW)
        prior, size = np.maximum(prior, of_screen), np.where(np.isfinite(z), np.abs(z), 0).clip(_LEAST_Z)
        at_least_z = self._expected(prior, special.ndtr(-_LEAST_Z / self.errors))[:, 0]
        tail = np.take_along_axis(at_least_z, self.group, axis=1)
        rows, _ = large = np.nonzero(size > _LEAST_Z)
        chances = prior[rows, 0] * self.likelihood[rows, self.group[large]]
        errors = self.errors[rows[:, None], self.factor[rows, self.group[large]]]
        tail[large] = (chances * special.ndtr(-size[large][:, None] / errors)).sum(axis=1) / chances.sum(axis=1)
        return np.asarray((size / special.ndtri(np.maximum(tail, 1e-300))) ** 2)

    def for_intervals(self, z: Floats) -> Floats:
        """Return each pair's factor for its interval: the squared posterior mean of the multiplier on its error.

        At the usual levels, that gives about the width of a t-interval where nothing is known of the factor.
        """
        classes = np.searchsorted(_SIZE_CLASSES, np.abs(np.nan_to_num(z)))
        pseudo_genes = _PSEUDO_GENES_FOR_INTERVALS / _N_CAUSES
        prior = _fit_prior(self.count(classes), self.likelihood, _FIRST_GUESS, pseudo_genes, _STEPS_FOR_A_ROW)
        return np.asarray(self._expected(prior, self.errors)[np.arange(len(z))[:, None], classes, self.group] ** 2)


def _chances_of_bins(df: Floats, cell_df: Floats) -> Floats:
    """Return rows × bins × factors: the chance that a spread falls in each bin. It is 1 in a row without any `df`."""
    # The larger the factor, the more of the spread is between replicates, and has their degrees of freedom.
    between, (of_replicates, of_cells) = (1 - 1 / _FACTORS) ** 2, np.maximum([df, cell_df], 1)[:, :, None, None]
    half_df = 0.5 / (between / of_replicates + (1 - between) / of_cells)
    below = special.gammainc(half_df, half_df * _EDGES[:, None] / _FACTORS)
    return np.where(df[:, None, None] > 0, np.diff(below, axis=1, prepend=0, append=1).clip(1e-300), 1)


def _fit_prior(counts: Ints, likelihood: Floats, start: Floats, pseudo_genes: Floats | float, n_steps: int) -> Floats:
    """Return each cause's share of the pairs, by the EM algorithm.

    `counts` is classes × groups, and `likelihood` groups × causes. Both may have rows as a further, first axis.
    """
    prior = np.broadcast_to(start, (*counts.shape[:-1], _N_CAUSES))
    for _ in range(n_steps):
        prior = prior * ((counts / (prior @ likelihood.mT)) @ likelihood) + pseudo_genes
    return np.asarray(prior / prior.sum(axis=-1, keepdims=True))


def prior_of_screen(spreads_of: Callable[[Ints], Spreads], n_rows: int, n_genes: int) -> Floats:
    """Return each cause's share among the pairs of some evenly spaced rows. `spreads_of` gives any rows' spreads."""
    rows, counts, likelihood = np.arange(0, n_rows, -(-n_rows // _MOST_ROWS)), [], []
    for spreads in (spreads_of(rows[block]) for block in slices(len(rows), n_genes, 2**16)):
        counts.append((own := spreads.count()[:, 0])[own > 0])
        likelihood.append(spreads.likelihood[own > 0])
    pseudo_genes = _PSEUDO_GENES_OF_THE_SCREEN / _N_CAUSES
    return _fit_prior(np.hstack(counts), np.vstack(likelihood), _FIRST_GUESS, pseudo_genes, _STEPS_FOR_THE_SCREEN)
