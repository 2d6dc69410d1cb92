"""How large each effect is."""

from __future__ import annotations

from typing import Literal

from scpconf._calibration.conformal import check_alpha
from scpconf._inference.shrinkage import ShrinkOptions
from scpconf._result.run import Run
from scpconf._result.store import DEFAULT_KEY
from scpconf._steps import runner
from scpconf._steps.graph import CALLS, NOISE, SHRINKAGE, TESTS
from scpconf._steps.public_call import changes_to, run_and_store
from scpconf._util.arguments import Data
from scpconf._util.docstrings import shared


@shared
def shrink_effects(
    adata: Data,
    alpha: float = ShrinkOptions.alpha,
    *,
    coverage: Literal["each", "average"] = ShrinkOptions.coverage,
    key_added: str = DEFAULT_KEY,
    copy: bool = False,
    mod: str | None = None,
    **options: object,
) -> Data | None:
    """Better estimates of the effects, each with a confidence interval for the true effect.

    Perturbations move genes in shared programmes, so the whole screen says more about an effect than its own cells do.
    From then on the tables and plots show the shrunk `log2_fold_change`. The intervals' promise is "estimate". Earlier
    steps that are missing or stale are run first. A hit gets its size given that it is real. Listed `pairs` are shrunk
    among themselves, or not at all if they are fewer than 1,000.

    With cells, a sample of the controls tells which genes' noise goes together. From group moments, the estimates
    assume that none does, and the intervals allow for as much of each programme as even the quietest rows show.

    Parameters
    ----------
    adata
        AnnData or MuData of a screen, or the AnnData of :func:`~scpconf.get.result`.
    alpha
        Miscoverage level.
    coverage
        `"each"`: an interval holds the true effect with a chance of about 1 − α whatever its size, and leaves out zero
        exactly for the hits and the pairs whose `sign_error` is below α/2. `"average"`: intervals are half as wide, and
        hold on average over all pairs. They then often rule out a real, moderate effect, and `sign_error` is too small.
    {writing}
    **options
        Options of :func:`~scpconf.tl.perturbation_effects` and :func:`~scpconf.tl.affected_genes`, such as `pert_key`,
        `size_key` or `noise`.

    Returns
    -------
    `None`, or the copy. Writes `.varm["scpconf_shrunk"]`, `["scpconf_shrunk_lower"]`, `["scpconf_shrunk_upper"]` and
    `["scpconf_sign_error"]`, the probability that the estimate has the wrong sign. A gene that does not move
    counts as half a wrong sign. :func:`~scpconf.get.intervals` and :func:`~scpconf.get.affected_genes` show them.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.shrink_effects(adata)
    >>> strongest = sc_cp.get.affected_genes(adata).iloc[0]
    >>> bool(strongest["shrunk_lower"] < strongest["shrunk"] < strongest["shrunk_upper"])
    True
    """
    own, changes = ShrinkOptions(alpha=alpha, coverage=coverage), changes_to([NOISE, TESTS, CALLS], options)
    check_alpha(alpha)

    def work(run: Run) -> None:
        runner.update(run, SHRINKAGE, own, changes)
        if CALLS.name not in run.result.params:  # the tables show both
            runner.update(run, CALLS)

    return run_and_store(adata, key_added, copy, mod, work)
