"""The one place that decides what is stale, drops it, runs steps and keeps their output."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from scpconf._calibration.reference import UNAFFECTED, UNKNOWN
from scpconf._design.covariate_choice import adjusted_design
from scpconf._design.design import Design
from scpconf._inference import guide_means
from scpconf._io.limits import BYTES_IN_MAIN_CALL, BYTES_OF_EMPTY, BYTES_PER_PAIR, check_size
from scpconf._io.options import EffectOptions
from scpconf._model import caveats, held_out, measure, remarks, reuse
from scpconf._result.empty_genes import widened
from scpconf._result.result import FUNCTION_OF, Output, Result
from scpconf._result.run import Run
from scpconf._steps.graph import CALLS, SHRINKAGE, STEPS, Step
from scpconf._steps.guides import label_cells
from scpconf._util import findings, messages
from scpconf._util.findings import Finding
from scpconf._util.options import Options, Params
from scpconf.core._types import Ints, Texts


def update(
    run: Run,
    goal: Step,
    options: Options | None = None,
    changes: Params | None = None,
    *,
    role: Texts | None = None,
    stop_before_goal: bool = False,
) -> None:
    """Bring a step, and all that it rests on, up to date.

    Given `options`, the goal runs in any case. All other steps keep the options that they last had, but for `changes`.
    `role` gives the rows' roles where the goal assigns none. With `stop_before_goal`, only the earlier steps run.
    """
    changes = changes or {}
    changed = {step: own for step in STEPS if step.is_open and (own := step.options.among(changes))}
    asked = {step: replace(run.result.options(step.options), **own) for step, own in changed.items()}
    if options is not None:
        asked[goal] = options
    update_effects(run, EffectOptions.among(changes))

    wanted = {goal, *changed}
    for step in reversed(STEPS):
        if step in wanted:
            wanted |= step.rests_on(run, asked.setdefault(step, run.result.options(step.options)))
    plan = [step for step in STEPS if step in wanted]

    # Drop what was asked for anew, and what had other options.
    for step in plan:
        brings_data = changed.get(step, {}).keys() - set(step.options.names(stored=True))
        if (
            asked[step] is options
            or brings_data
            or (step.name in run.result.params and not step.is_current(run.result, asked[step]))
        ):
            _drop(run, step)
        if asked[step] is not options:
            _log_carried_over(step.name, asked[step].describe(but=changes))

    # Drop what saw rows that are held out now, and what lacks rows that are no longer held out.
    if options is not None and goal.roles is not None:
        role = goal.roles(run.result, options)
    stored_role = run.result.rows["role"].to_numpy(object) if "role" in run.result.rows else None
    run.role = stored_role if role is None else role
    for step in STEPS:
        unseen = run.result.params.get(step.name, {}).get("held_out")
        if unseen not in (None, run.held_out) and (unseen or step in wanted):
            _drop(run, step)

    for step in plan:
        if step is goal and stop_before_goal:
            continue
        if step.name not in run.result.params:
            sees_all_rows = step is goal and role is None
            with recording(run, step.name):
                output = _compute(step, replace(run, role=None) if sees_all_rows else run, asked[step])
                run.result = run.result.plus(asked[step], output)
            if step is CALLS:
                run.result = replace(run.result, guide_means=None)
        elif step in changed:  # its output holds for the new options too, so only its record changes
            notes = {name: note for name, note in run.result.params[step.name].items() if name not in changes}
            run.result = run.result.plus(asked[step], Output(notes=notes))


def _compute(step: Step, run: Run, options: Options) -> Output:
    """Run one step, without the empty genes where it can do without them."""
    if run.result.columns is None or not step.skips_empty_genes(run.result, options):
        return step.compute(run, options)
    return widened(step.compute(run.narrowed(), options), run.result.columns)


def complete_guide_means(run: Run) -> None:
    """Give the stored hits the means of their guides, reading the cells for those that lack them."""
    if (means := guide_means.to_keep(run, run.result, may_read=True)) is not None:
        run.result = replace(run.result, tables={**run.result.tables, guide_means.TABLE: means}, guide_means=None)


def restore_shrinkage(run: Run, before: Result) -> None:
    """Shrink the effects again if the estimates in `before` were dropped only because the hits changed."""
    if SHRINKAGE.name in before.params and SHRINKAGE.name not in run.result.params:
        has_same_noise = before.per_gene.get("guide_noise") is run.result.per_gene.get("guide_noise")
        if has_same_noise and before.pairs["effect"] is run.result.pairs["effect"]:
            update(run, SHRINKAGE)


@contextmanager
def recording(run: Run, step: str) -> Iterator[None]:
    """Collect the findings reported within the block, and store them in the run's result under `step`.

    Unless the run is a trial, they are also shown to the user, even if the block raises an error.
    """
    found: list[Finding] = []
    try:
        with findings.collecting() as found:
            yield
    finally:
        for finding in () if run.is_trial else found:
            findings.report(finding)
    run.result = replace(run.result, findings=(*run.result.findings, *(replace(one, step=step) for one in found)))


def _drop(run: Run, step: Step) -> None:
    """Forget a step's output, with that of the steps which rest on it or share a field with it."""
    if step.name not in run.result.params:
        return
    run.result = run.result.without(step.name, step.writes)
    for other in STEPS:
        if other.name in run.result.params:
            rests_on_it = step in other.rests_on(run, run.result.options(other.options))
            if rests_on_it or set(step.writes) & set(other.writes):
                _drop(run, other)


def _log_carried_over(step: str, options: str) -> None:
    """Log the options, if any, that a step keeps from its last run."""
    if options:
        messages.log_info(f"carried over from the last `tl.{FUNCTION_OF.get(step, step)}`: {options}")


def compute_effects(run: Run, options: EffectOptions) -> None:
    """Start a new result from the screen."""
    if run.standalone:
        raise ValueError("This object is a result, and holds no cells to compute effects from. Pass the screen.")
    with recording(run, options.step):
        design = adjusted_design(label_cells(run, options))
        if dropped := run.result.asked.describe(but=design.asked.changed()):
            messages.log_warning(f"`tl.perturbation_effects` starts afresh, and no longer uses {dropped}")
        result, design = _measure(run, design)
        _keep(run, _carry_over_options(run.result, result, UNKNOWN), design)


def update_effects(run: Run, changes: Params, *, reads_to_tell: bool = True) -> None:
    """Apply `changes` to the options of the effects, and measure the effects again unless the stored ones still match.

    Sometimes only reading the values can tell whether they match. They are then read, or with `reads_to_tell=False`
    taken to be the same.
    """
    if run.standalone and changes:
        names = ", ".join(f"`{name}`" for name in changes)
        raise ValueError(f"This object is a result, whose effects are fixed. Drop {names}, or start from the screen.")
    if run.standalone or (run.trusts_effects and not changes):
        return
    result = run.result
    options = reuse.options_in_force(run, changes)
    found = ["pert_key"] if result.asked.pert_key is None else []
    _log_carried_over(options.step, options.describe(but=[*changes, *found]))
    with findings.collecting() as of_reading:
        design = adjusted_design(label_cells(run, replace(options, **changes)))
    if found and "pert_key" not in changes:  # a column that stays because it was found is still not asked for
        design = replace(
            design,
            asked=replace(design.asked, pert_key=None),
            cells=replace(design.cells, options=replace(design.cells.options, pert_key=None)),
        )
    if (is_same := reuse.is_of_design(result, design)) or (is_same is None and not reads_to_tell):
        _keep(run, result, design)
        return
    with recording(run, options.step):
        for finding in of_reading:
            findings.report(finding)
        fresh, design = _measure(run, design)
        if is_same is None and reuse.same_moments(result, fresh):
            fresh = reuse.with_new_caveats(result, fresh)
        else:
            fresh = _carry_over_options(result, fresh, UNKNOWN)
        _keep(run, fresh, design)
    if CALLS.name in run.result.params:  # the hits were kept, and may have other caveats now
        with recording(run, CALLS.name):
            caveats.report(run.result, run.result["de"])


def _measure(run: Run, design: Design) -> tuple[Result, Design]:
    """Measure the effects, and report how the screen was read. Also returns the design as it was used."""
    design = design.with_empty_genes_found()
    _check_memory(design, run.is_for_report)
    design = measure.sharing_a_pass_with_guides(design) if run.is_for_report else design
    result = measure.effects(run.screen, design, with_caveats=True)
    remarks.report(result, design)
    return result, design


def _check_memory(design: Design, is_for_report: bool) -> None:
    """Refuse a screen whose pairs would not fit in memory."""
    n_genes = len(design.genes)
    share = 1.0 if design.columns is None else len(design.columns.genes) / n_genes  # of the genes with a column
    labels = design.cells.labels
    where = "the guide matrix" if design.facts.pert_key is None else f"`.obs[{labels.key!r}]`"
    fix = (
        f"Check that {where} holds perturbations (its commonest labels are {labels.commonest()}), "
        "or run on fewer genes or one context at a time."
    )
    per_pair = share * BYTES_PER_PAIR if is_for_report else share * BYTES_IN_MAIN_CALL + (1 - share) * BYTES_OF_EMPTY
    check_size(len(design.rows) * design.n_halves, n_genes, fix, per_pair)


def _keep(run: Run, result: Result, design: Design) -> None:
    """Put a result and the design that it is known to come from into the run, and mark the effects as trusted."""
    facts = replace(design.facts, flipped=result.facts.flipped, fingerprint=design.fingerprint)
    run.result = replace(result, asked=design.asked, facts=facts, skipped=design.skipped, genes=design.genes)
    run.design, run.trusts_effects = replace(design, facts=facts, columns=result.columns), True


def _carry_over_options(old: Result, new: Result, unknown: int) -> Result:
    """Return new effects that remember the options of the old result's later steps, and the data given to those.

    In that data, a row that is new gets the mark `unknown`.
    """
    position = old.row_names.get_indexer(new.row_names)
    given = {
        name: np.where(position[:, None] >= 0, old[name][position], unknown).astype(np.int8)
        for name in old.pairs
        if name.startswith("given_")
    }
    graphs = {name: graph for name, graph in old.graphs.items() if name.startswith("given_")}
    tables, pending = {name: own for name, own in old.tables.items() if name.startswith("given_")}, {**old.pending}
    return replace(new, pairs={**new.pairs, **given}, graphs=graphs, tables=tables, pending=pending | {**old.params})


def on_other_rows(run: Run, design: Design, parts: list[slice]) -> Iterator[Run]:
    """Yield runs with the same options on other units of the same cells, one for each range of the design's rows."""
    results = measure.in_parts(run.screen, design, parts)
    for _ in parts:
        with findings.collecting():
            result = next(results)
        if len(parts) > 1:  # a gene that varies in no row of one part is still tested there
            result = replace(result, per_gene={**result.per_gene, "status": run.result.per_gene["status"]})
        yield _trial(run, design, result)


def with_controls_as_rows(
    run: Run, design: Design, guide_of_row: Ints | None = None, *, keeps_guides: bool = True
) -> Run:
    """Return a run with the same options on a design that holds out some controls.

    If those are control guides, pass each row's line in their table, or -1. That spares a pass over the cells. Without
    `keeps_guides`, the other control guides become plain control cells.
    """
    with findings.collecting():
        if guide_of_row is None or run.design is None or not held_out.can_derive(run.result):
            result = measure.effects(run.screen, design)
        else:
            bare = replace(run)
            for step in STEPS:
                _drop(bare, step)
            result = held_out.effects(bare.result, run.design, design, guide_of_row)
    return _trial(run, design, result if keeps_guides else replace(result, control_guides=pd.DataFrame()))


def _trial(run: Run, design: Design, effects: Result) -> Run:
    """Return a run on these effects in which the new rows count as unaffected, and `pairs=` is ignored."""
    result = _carry_over_options(run.result, effects, UNAFFECTED)
    pairs = {name: array for name, array in result.pairs.items() if name != "given_pairs"}
    return Run(
        run.screen, run.key, replace(result, pairs=pairs, tables={}), trusts_effects=True, is_trial=True, design=design
    )


def take_as_stored(run: Run, gene_symbols: str | None = None) -> None:
    """Go on with the stored effects, whatever has become of the screen. Where there are none, compute them."""
    if not run.result.has_effects:
        update_effects(run, {} if gene_symbols is None else {"gene_symbols": gene_symbols})
    run.trusts_effects = True
