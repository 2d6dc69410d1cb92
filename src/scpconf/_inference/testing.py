"""The step of the tests: a statistic for every pair. P-values are derived from it when they are asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scpconf._inference.tests import TESTS, HitTest
from scpconf._model import noise
from scpconf._model.evidence import Evidence
from scpconf._model.noise import Noise
from scpconf._result.derived import Derived, is_huge
from scpconf._result.empty_genes import narrowed, widened
from scpconf._result.promises import are_met, check_needs
from scpconf._result.result import Output, Result
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.checks import check_choice
from scpconf._util.options import Options, Params
from scpconf.core._tails import Tails
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Array, Floats, Rows


@dataclass(frozen=True, kw_only=True)
class TestOptions(Options):
    """`tl.affected_genes` describes each option."""

    step = "tests"
    test: str = "auto"
    noise: Noise = "auto"  # if "auto" allows for no noise between guides, the tests warn of any that they see

    def check(self) -> None:
        """Check the name of the test."""
        check_choice("test", self.test, ("auto", *TESTS))


def compute(run: Run, options: TestOptions) -> Output:
    """Test every pair. No held-out row informs another row's test."""
    result, name = run.result, _chosen_test(run.result, options)
    test, evidence = TESTS[name], Evidence(result)
    check_needs(f"test={name!r}", test.needs, result)
    unmended = {"lanes", "number of guides", "composition"} if not test.sees_lanes else set()
    unmended |= set() if test.sees_counts else {"depth"}
    for found in (found for found in result.findings if found.level == "adjusted" and found.kind in unmended):
        problem = f"test={name!r} does not allow for the differences in {found.kind} that were found."
        findings.doubt(found.kind, problem, found.rows, fix="test='auto' does.", warns=False)
    statistic = test.statistic(run)
    varies = result.per_gene["status"] == "ok"
    map_threads(lambda rows: _finish(statistic[rows], test, evidence, rows, varies), slices(*result.shape))
    notes: Params = {"used": name}
    # The user can say that cells are independent, by noise="cells" or by guide_key=None.
    is_left_open = options.noise == TestOptions.noise and result.asked.guide_key is not None
    if is_left_open and result.has_variances and not (result.has_guide_noise or test.sees_guide_noise):
        notes["unexplained_noise"] = noise.unexplained(result, statistic, run.seen)
    if test.compares_rows or any(notes.get("unexplained_noise", ())):
        notes["held_out"] = run.held_out
    is_derived = is_huge(result.shape_in_all) and test.of_rows is not None
    per_gene = {} if test.df is None else {"statistic_df": test.df(run)}
    return Output(pairs={"statistic": None if is_derived else statistic}, per_gene=per_gene, notes=notes)


def is_current(result: Result, options: TestOptions) -> bool:
    """Return whether the stored tests were run with these options, and by the test that the options choose now.

    An earlier release may have meant another test by "auto", or stored no degrees of freedom.
    """
    name = _chosen_test(result, options)
    is_complete = TESTS[name].df is None or "statistic_df" in result.per_gene
    return is_complete and options == result.options(TestOptions) and result.params["tests"]["used"] == name


def _chosen_test(result: Result, options: TestOptions) -> str:
    """Return the name of the test to run: the one asked for, or for "auto" the first whose needs are met."""
    if options.test in TESTS:
        return options.test
    return next(name for name, test in TESTS.items() if are_met(test.needs, result))


def _finish(statistic: Floats, test: HitTest, evidence: Evidence, rows: Rows, varies: Array) -> None:
    """Scale some rows' statistics down for guides and replicates, and set those of untested genes to NaN, in place."""
    inflation = None if test.sees_guide_noise else evidence.guide_inflation(rows)
    if (factors := evidence.replicate_factors(rows, statistic)) is not None:
        inflation = factors if inflation is None else factors + inflation - 1  # each adds to the cells' variance
    if inflation is not None:
        statistic /= np.sqrt(inflation)
    np.copyto(statistic, np.nan, where=np.logical_not(evidence.in_context(varies, rows)))


def used_test(result: Result) -> HitTest:
    """The test that the stored statistics come from."""
    return TESTS[result.require("tests")["used"]]


class Tests(Evidence):
    """A result's `Evidence`, with the statistics and null distributions of the test that was run on it."""

    def __init__(self, result: Result) -> None:
        super().__init__(result)
        self.test = used_test(result)

    def statistic(self, rows: Rows) -> Floats:
        """Return the test statistics of some rows. A huge result does not store them, so they are computed again."""
        if "statistic" in self.result.pairs or self.test.of_rows is None:
            return np.asarray(self.result["statistic"][rows])
        statistic = self.test.of_rows(self, rows).astype(np.float32)
        _finish(statistic, self.test, self, rows, self._varies)
        return statistic

    @cached_property
    def _varies(self) -> Array:
        return np.asarray(self.result.per_gene["status"] == "ok")

    def tails(self, rows: Rows) -> Tails:
        """The null distributions of some rows' statistics."""
        return self.test.tails(self, rows, self.statistic(rows))


def with_statistics(result: Result) -> Result:
    """Return the result with `statistic` among its pair arrays, derived on demand if it is not stored.

    A result without tests is returned as it is.
    """
    if "tests" not in result.params or "statistic" in result.pairs:
        return result
    narrow = narrowed(result)
    derived = widened(Output(pairs={"statistic": Derived(narrow.shape, Tests(narrow).statistic)}), result.columns)
    return replace(result, pairs={**result.pairs, **derived.pairs})
