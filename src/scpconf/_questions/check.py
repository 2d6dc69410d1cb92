"""The check that can fail: run the analysis again with some control cells held out, and see how those fare."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._calibration import contamination
from scpconf._calibration.methods import IntervalOptions
from scpconf._calibration.scores import SCORES
from scpconf._design.design import Design
from scpconf._guides.guide_column import FEWEST_CONTROL_GUIDES, Guides
from scpconf._guides.labels import CONTROL
from scpconf._guides.memberships import Members
from scpconf._inference.calls import CallOptions
from scpconf._io.options import EffectOptions
from scpconf._model import noise
from scpconf._model.control_guides import list_control_guides
from scpconf._questions.negative_controls import random_groups
from scpconf._questions.verdict import HELD_OUT, HeldOut, Nulls, report
from scpconf._result.empty_genes import narrowed
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import INTERVALS, TESTS
from scpconf._steps.public_call import sort_keywords
from scpconf._util import messages
from scpconf._util.messages import listing
from scpconf._util.options import Params
from scpconf.core._types import Ints

_ONE_AT_A_TIME = 10  # up to this many control guides in a context are held out one at a time; more, in `_FOLDS` folds
_FOLDS = 5
_MOST_ROWS = 200  # perturbations of a context that calibrate the held-out guides. More would only take longer
_RANDOM_FOLDS = _MOST_DRAWS = 3
_ENOUGH_RANDOM_GROUPS = 18


def why_not(run: Run) -> str | None:
    """Return why the run's effects cannot be checked, with the fix; `None` if they can."""
    facts, stored = run.result.facts, run.result.check
    if isinstance(stored, pd.DataFrame):
        return None
    if run.standalone and run.result.readout_units is not None:
        return stored or "These readouts hold no cells. Run `tl.readouts` again."
    if not run.holds_values:
        return stored or "The check runs the analysis again, and this object holds no cells. Pass the screen."
    if facts.against != "control" and not facts.high_moi:
        return "The check holds out control cells, and this analysis has none. Name a `control`."
    if facts.rows_are != "cells" and len(run.result.control_guides) < FEWEST_CONTROL_GUIDES:
        return (
            "The check holds out control guides or cells, and these rows are groups with fewer than three control "
            "guides among them. Name their column in `guide_key=`, or start from the cells."
        )
    return None


def check(run: Run, keywords: Params, seed: int) -> pd.DataFrame:
    """Check the stored analysis, or the default one, with these further keywords of `tl.selective_conformal`."""
    if isinstance(run.result.check, pd.DataFrame):
        if keywords:
            raise ValueError(f"This result holds no cells, and was checked as it was made. Drop {listing(keywords)}.")
        return run.result.check.copy()
    options, changes = sort_keywords(_stored_keywords(run.result) | keywords)
    of_effects = EffectOptions.among(changes)
    if not run.result.has_effects or not why_not(run) or of_effects:
        runner.update_effects(run, of_effects, reads_to_tell=False)
    if (reason := why_not(run)) or run.design is None:
        raise ValueError(reason)
    result, rng = run.result, np.random.default_rng(seed)
    changes = {name: value for name, value in changes.items() if name not in of_effects}
    of_tests = {name: changes[name] for name in TESTS.options.names() if name in changes}
    runner.update(whole := replace(run), TESTS, changes=of_tests)  # for what is in doubt there
    asked = changes.get("noise", result.options(noise.NoiseOptions).noise)
    has_guides = bool((np.bincount(list_control_guides(run.design).context) >= FEWEST_CONTROL_GUIDES).any())
    changes["noise"] = noise.while_controls_are_held_out(result, asked, has_guides)
    nulls: Nulls = "control guides" if has_guides else "random groups of control cells"
    held_out = []
    for measured in [run] if has_guides else _with_random_groups(run, run.design, rng):
        for design, guide_of_row in messages.progress(_folds(measured, has_guides, rng), "checking the calibration"):
            trial = runner.with_controls_as_rows(measured, design, guide_of_row, keeps_guides=has_guides)
            split = dict(
                zip(design.rows["perturbation"], np.where(guide_of_row < 0, "calibration", "test"), strict=True)
            )
            runner.update(trial, INTERVALS, replace(options, split=split), changes)
            held_out.append(HeldOut.of(narrowed(trial.result), options.alpha))
            del trial  # before the next one is made
    if not held_out:
        raise ValueError("There are too few control cells to hold out a group of `min_cells`. Lower `min_cells`.")
    return report(
        held_out, nulls, whole.result, options.alpha, changes.get("fdr", result.options(CallOptions).fdr), rng
    )


def table_or_reason(run: Run) -> pd.DataFrame | str:
    """Check the run's analysis, and return the table, or the reason why it cannot be checked."""
    if reason := why_not(run):
        return reason
    try:
        return check(replace(run), {}, seed=0)
    except ValueError as error:  # there are too few controls
        return str(error)


def _stored_keywords(result: Result) -> Params:
    """Return the stored options of the intervals, as keywords for the check's null bands.

    Those have no predictor and are for the unaffected pairs, so a score or stratum that does not suit them is reset.
    """
    options = result.options(IntervalOptions)
    if SCORES[options.score].needs:
        options = replace(options, score=IntervalOptions.score)
    if options.stratum == "affected":
        options = replace(options, stratum=IntervalOptions.stratum)
    return options.to_params() | {"recalibrate": False, "delta": contamination.last_delta(result)}


def held_out_name(guide: str, line: int) -> str:
    """Return the name that a control guide has as a held-out row. `line` is its line in the table of control guides."""
    return f"{HELD_OUT}{guide} ({line})"


def _folds(run: Run, are_guides: bool, rng: np.random.Generator) -> Iterator[tuple[Design, Ints]]:
    """Yield for each fold of the control guides the design that has them as rows, and each row's guide or -1."""
    design = run.design
    assert design is not None
    place = design.rows.groupby(design.row_context).cumcount().to_numpy()
    step = -(-np.bincount(design.row_context) // _MOST_ROWS)[design.row_context]
    design = design.of_rows(np.flatnonzero(place % step == 0))
    guides = list_control_guides(design)
    # Each context deals its own guides to the folds, so that none loses all its controls at once.
    order = pd.Series(rng.random(len(guides.table))).groupby(guides.context).rank().to_numpy(np.int64) - 1
    n_guides = order.max(initial=-1) + 1
    n_folds = min(n_guides, _RANDOM_FOLDS) if not are_guides else n_guides if n_guides <= _ONE_AT_A_TIME else _FOLDS
    names = pd.Index([held_out_name(name, line) for line, name in enumerate(guides.table.get("guide", ()))])
    for fold in range(n_folds):
        is_out = np.append(order % n_folds == fold, False)
        if design.control_members is None:
            trial = design.with_controls_as_rows(np.where(is_out[guides.line], guides.line, -1), list(names))
        else:
            out = design.control_members.take(is_out[:-1])
            table = out.table.drop(columns="guide").assign(perturbation=names[is_out[:-1]], targets="")
            trial = design.with_members_as_rows(replace(out, table=table), design.control_members.take(~is_out[:-1]))
        if ((guide_of_row := names.get_indexer(trial.rows["perturbation"])) >= 0).any():
            yield trial, guide_of_row


def _with_random_groups(run: Run, design: Design, rng: np.random.Generator) -> Iterator[Run]:
    """Yield runs in which random groups of control cells stand in for control guides. Each takes a pass.

    The cells are dealt again, up to `_MOST_DRAWS` times, until there are `_ENOUGH_RANDOM_GROUPS` groups.
    """
    controls, n_groups = np.flatnonzero(design.row == CONTROL), 0
    for _ in range(_MOST_DRAWS):
        if design.members is None:
            codes = np.full(len(design.row), -1)
            codes[controls] = random_groups(run.result, design.context[controls], rng)
            names = [f"group {n_groups + k}" for k in range(codes.max() + 1)]
            dealt = replace(design, guides=Guides("", codes, names))
        else:
            dealt = replace(design, control_members=_random_members(design, rng))
        (measured,) = runner.on_other_rows(run, dealt, [slice(0, len(design.rows))])
        yield measured
        if (n_groups := n_groups + len(measured.result.control_guides)) >= _ENOUGH_RANDOM_GROUPS:
            return


def _random_members(design: Design, rng: np.random.Generator) -> Members:
    """Draw groups from all cells, each sized like a row of its context. That is for high MOI, which has no controls."""
    like = rng.integers(len(design.rows), size=2 * _ENOUGH_RANDOM_GROUPS)
    table = design.rows.iloc[like].filter(["context", "n_cells"]).reset_index(drop=True)
    cells = [
        rng.choice(np.flatnonzero((design.row == CONTROL) & (design.context == context)), int(n), replace=False)
        for context, n in zip(design.row_context[like], table["n_cells"], strict=True)
    ]
    places = np.concatenate(cells), np.repeat(np.arange(len(like)), [len(group) for group in cells])
    carried = sparse.csr_array((np.ones(len(places[0]), np.float32), places), shape=(len(design.row), len(like)))
    return Members(table.assign(guide=[f"group {k}" for k in table.index]), carried, np.ones(len(like)))
