"""Whether stored effects still belong to the screen."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from scpconf._design.design import Design
from scpconf._guides.labels import label_hash, written_labels
from scpconf._io.matrix import IN_MEMORY
from scpconf._io.options import EffectOptions
from scpconf._model import caveats
from scpconf._model.measure import CAVEATS
from scpconf._model.replicates import SPREAD
from scpconf._result import store
from scpconf._result.empty_genes import narrowed
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._util import findings, messages
from scpconf._util.options import Params
from scpconf.core._threads import slices

_MOMENTS = ("effect", "variance", "tested_effect", "control_variance", "control_effect", "control_mean", SPREAD)


def options_in_force(run: Run, changes: Params) -> EffectOptions:
    """Return the stored options of the effects, as the base to which a new call's `changes` are applied.

    A column of labels that was detected is kept as `pert_key`, unless guides were assigned by `pp.assign_guides`. If
    `changes` name another source of labels, the stored `pert_key`, `guides`, `control` and `targets` are cleared.
    """
    result, screen, options = run.result, run.screen, run.result.asked
    calls = store.load_guide_calls(screen.adata, run.key)
    were_assigned = calls is not None and "asked" in calls.record
    if options.pert_key is None and not were_assigned and result.facts.pert_key in (*screen.columns, screen.index_name):
        options = replace(options, pert_key=result.facts.pert_key)
    key = changes.get("pert_key", options.pert_key)
    if options.pert_key is None:
        has_new_labels = options.guides is not None and key is not None
    else:
        has_new_labels = changes.get("guides") is not None or not isinstance(key, str) or key != options.pert_key
    return replace(options, pert_key=None, guides=None, control=None, targets=None) if has_new_labels else options


def is_of_design(result: Result, design: Design) -> bool | None:
    """Whether the effects are those of this design; `None` where only reading the values can tell."""
    if not result.has_effects:
        return False
    then, now = result.facts.fingerprint, design.fingerprint
    # Releases that adjusted in another way left no hash of the columns.
    is_outdated = result.asked.adjust and result.facts.rows_are == "cells"
    has_same_columns = then["columns"] == now["columns"] if "columns" in then else not is_outdated
    if then.get("design") == now["design"] and _same_meaning(result, design):
        if now["values"] and then.get("values") == now["values"]:
            return True if has_same_columns else None
        if not (then.get("values", "").startswith(IN_MEMORY) and now["values"].startswith(IN_MEMORY)):
            messages.log_info("whether the values have changed cannot be told without reading them: reading them again")
            return None
    messages.log_info("the cells, labels or options have changed: computing the effects again")
    return False


def _same_meaning(then: Result, now: Design) -> bool:
    """Whether a result and a design agree in the facts and options that no fingerprint covers.

    Those compared change what the effects mean, or what later steps make of them.
    """
    facts = ["normalized", "log_base", "were_sums", "against", "layer", "has_variance", "rows_are"]
    if then.facts.unit_used is not None:  # layout 1 lacks these
        facts += ["unit_used", "from_counts", "non_negative"]
    return (
        all(getattr(then.facts, name) == getattr(now.facts, name) for name in facts)
        and all(
            getattr(then.asked, name) == getattr(now.asked, name)
            for name in ("effect", "fold_change", "pseudocount", "flip_sign", "adjust")
        )
        and (then.asked.guide_key is None) == (now.asked.guide_key is None)
    )


def same_moments(old: Result, new: Result) -> bool:
    """Whether two results have the same effects, means and variances, up to the rounding of their sums."""
    then, now = ({**result.pairs, **result.features, **result.per_gene} for result in map(narrowed, (old, new)))

    def same(name: str) -> bool:
        if name not in then or then[name].shape != now[name].shape:
            return False
        blocks = slices(*now[name].shape)
        return all(np.allclose(then[name][b], now[name][b], rtol=1e-6, atol=1e-9, equal_nan=True) for b in blocks)

    return all(same(name) for name in _MOMENTS if name in now)


def with_new_caveats(old: Result, new: Result) -> Result:
    """Return the old result with the caveats of new effects that are the same, and without its findings on either."""
    pairs = {name: array for name, array in old.pairs.items() if name not in CAVEATS}
    return replace(
        old,
        pairs=pairs | {name: new.pairs[name] for name in CAVEATS if name in new.pairs},
        guide_means=new.guide_means,
        rows=old.rows.drop(columns="parts", errors="ignore").join(new.rows.filter(["parts"])),
        findings=tuple(one for one in old.findings if one.step != EffectOptions.step and one.kind not in caveats.KINDS),
    )


def warn_if_relabelled(run: Run) -> None:
    """Warn if the labels no longer fit the stored result. This reads `.obs`, and no cell."""
    facts = run.result.facts
    if run.standalone or not run.screen.adata.n_obs or facts.pert_key not in run.screen.columns:
        return
    if label_hash(*written_labels(run.screen, str(facts.pert_key), facts.controls)) != facts.label_hash:
        findings.doubt(
            "stale result",
            "The cells or their labels have changed since this result was stored, and it describes the earlier ones.",
            fix="Run `tl.selective_conformal` again to bring it up to date.",
        )
