"""Standard errors and p-values of the stored tests. They are derived on demand, which costs less than storing them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from scpconf._result import Result
from scpconf.core import _evidence as stats
from scpconf.core._effects import Floats, noise_scale
from scpconf.core._threads import map_threads, slices


def by_rows(result: Result, dtype: Any, block: Callable[[slice], NDArray[Any]]) -> NDArray[Any]:
    """A pair array made block by block, on all cores."""
    out = np.empty(result.shape, dtype=dtype)
    map_threads(lambda rows: out.__setitem__(rows, block(rows)), slices(*result.shape, 2**17))
    return out


def row_scale(result: Result, prefix: str = "") -> Floats:
    """How noisy each row is for its number of cells; 1 where that is not known."""
    return np.nan_to_num(noise_scale(result.rows[f"{prefix}n_cells"], result.rows[f"{prefix}n_control"]), nan=1.0)


@dataclass(frozen=True)
class Evidence:
    """What the tests see: with `split_cells`, the half of the cells that is not scored."""

    effect: Floats
    variance: Floats | None
    control_variance: Callable[[Any], Floats]
    n: Floats  # these three are columns
    n_control: Floats
    control_df: Floats
    scale: Floats

    @classmethod
    def of(cls, result: Result) -> Evidence:
        """Gather it from a result."""
        prefix = "tested_" if "tested_n_cells" in result.rows else ""
        context = result.row_context

        def control_variance(rows: Any) -> Floats:
            if "control_variance" in result.pairs:
                return result["control_variance"][rows]
            variance = result.per_gene["control_variance"]
            return variance[context[rows]] if result.contexts else variance

        sizes = result.rows.reindex(columns=[f"{prefix}n_cells", f"{prefix}n_control", "control_df"])
        n, n_control, control_df = sizes.to_numpy(dtype=np.float64).T[:, :, None]
        effect = result["tested_effect" if "tested_effect" in result.pairs else "effect"]
        variance = result["variance"] if "variance" in result.pairs else None
        return cls(effect, variance, control_variance, n, n_control, control_df, row_scale(result, prefix))

    def _moments(self, rows: Any) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        if self.variance is None:
            raise ValueError(
                "This needs variances, and the rows came without. Start from cells, or pass `variance_layer` and "
                "`n_cells_key` to `tl.perturbation_effects`."
            )
        return (
            self.variance[rows],
            self.n[rows],
            self.control_variance(rows),
            self.n_control[rows],
            self.control_df[rows],
        )

    def error(self, rows: Any, test: str) -> Floats:
        """Standard errors: Welch's for his test, else Student's."""
        with np.errstate(invalid="ignore"):
            if test == "welch":
                return stats.welch_error(*self._moments(rows))[0]
            return stats.pooled_error(*self._moments(rows))

    def df(self, rows: Any, test: str) -> Floats:
        """Degrees of freedom, per pair or as a column; infinite for a z statistic."""
        if test == "welch":
            with np.errstate(invalid="ignore"):
                return stats.welch_error(*self._moments(rows))[1]
        return self.n[rows] - 1 + self.control_df[rows] if test == "student" else np.full(self.n[rows].shape, np.inf)

    def equivalence_errors(self, rows: Any) -> tuple[Floats, Floats, Floats]:
        """A row's own standard error, its degrees of freedom, and the standard error of its control mean.

        A few cells of a rare gene can all be zero, so a row's variance is taken to be at least the controls'.
        """
        variance, n, control_variance, n_control, _ = self._moments(rows)
        with np.errstate(invalid="ignore"):
            return np.sqrt(np.maximum(variance, control_variance) / n), n - 1, np.sqrt(control_variance / n_control)


def pvalues_at_most(result: Result, level: float, *, bonferroni: bool = False) -> NDArray[np.bool_]:
    """Pairs whose stored test has p ≤ `level`, or ≤ `level` over the row's number of tests."""
    evidence, statistic, test = Evidence.of(result), result["statistic"], result.params["affected_genes"]["used"]

    def block(rows: slice) -> NDArray[np.bool_]:
        tests = stats.n_tested(statistic[rows]) if bonferroni else 1
        return stats.at_most(statistic[rows], evidence.df(rows, test), level / tests)

    return by_rows(result, bool, block)


def pvalues(result: Result, rows: NDArray[np.int64], genes: NDArray[np.int64]) -> Floats:
    """P-values of the stored test for a list of pairs."""
    evidence, test = Evidence.of(result), result.params["affected_genes"]["used"]
    distinct, which = np.unique(rows, return_inverse=True)
    df = evidence.df(distinct, test)
    return stats.pvalues(result["statistic"][rows, genes], df[which, genes if df.shape[1] > 1 else 0])
