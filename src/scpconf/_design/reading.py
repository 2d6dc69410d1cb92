"""Reading a screen's design: checking the options against the object, and settling the ones left open."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from scpconf._design.covariates import read_covariates
from scpconf._design.design import Design, renumbered
from scpconf._design.obs_columns import find_obs_columns
from scpconf._design.replicates import lack_controls, pool_replicates, without_controls
from scpconf._design.source import read_source
from scpconf._guides.cell_labels import GUIDES_OF_CELLS, LABELS_OF_GUIDES, CellLabels
from scpconf._guides.guide_column import find_guides
from scpconf._guides.labels import CONTROL, DROPPED, Labels, is_reserved, is_spelled_like_a_gene, label_hash
from scpconf._guides.memberships import targeting_guides, targets_and_controls
from scpconf._io.genes import Genes
from scpconf._io.names import factorize, is_control_spelling, split_label
from scpconf._io.options import EffectOptions, Facts
from scpconf._io.screen import Screen
from scpconf._tally.cells import Cells
from scpconf._tally.members import one_group
from scpconf._util import findings, messages
from scpconf._util.arguments import AUTO
from scpconf._util.messages import listing
from scpconf.core._types import Bools, Floats, Ints

# A gene's skewness and its response to depth are measured on a sample of each context's control cells. The samples are
# held in memory, so they shrink where there are many contexts.
_MOST_SAMPLED, _FEWEST_SAMPLED, _SAMPLED_IN_ALL = 3000, 1000, 12_000
_MOST_FITTED = 10_000  # control cells that lanes and donors are fitted on, if there are more


def read_design(cells: CellLabels) -> Design:
    """Check the options of `perturbation_effects` against the object, and settle the ones left open."""
    screen, options, labels = cells.screen, replace(cells.options, rng=cells.options.seed), cells.labels
    guide_key = GUIDES_OF_CELLS if cells.carries is not None and options.guide_key == AUTO else options.guide_key
    context, contexts = _read_strata(screen, options.context_key, "context_key")
    batch, batches = _read_strata(screen, options.batch_key, "batch_key")
    replicate, replicates = _read_strata(screen, options.replicate_key, "replicate_key")
    of_cells, shares_control = labels, False
    if not cells.high_moi:
        if (labels.codes == DROPPED).all():
            if cells.carries is not None:
                raise ValueError(
                    "No cell has a single target or a designed combination. Pass moi='high', or check `guides`."
                )
            raise ValueError(f"Every label in `.obs[{labels.key!r}]` is missing or unassigned. Check `pert_key`.")
        context, contexts, shares_control = _share_control(context, contexts, labels.codes)
    else:
        of_cells = replace(
            labels, codes=np.where(cells.is_left_out, DROPPED, CONTROL), raw=(one_group(len(batch)), ["any"])
        )
    row = np.where((context < 0) | (batch < 0) | (replicate < 0), DROPPED, of_cells.codes)
    is_bare = np.zeros(len(row), dtype=bool)
    if replicates:
        is_bare = lack_controls(replicate, replicates, row, context * (not shares_control))
        row[is_bare] = DROPPED
    targeted = (name for joined in labels.targets for name in split_label(joined, "+"))
    genes = Genes.named(screen.adata, options.gene_symbols, targeted).apart_from(cells.guides_among_genes)
    source, facts = read_source(screen, of_cells, row, context * max(len(batches), 1) + batch, genes.is_gene, options)
    row[source.n_cells == 0] = DROPPED
    left_out = cells.left_out | {"no batch or context": (context < 0) | (batch < 0), "no cells": source.n_cells == 0}
    left_out |= {"no replicate": replicate < 0, "no controls in its replicate": is_bare}
    guides = find_guides(screen, None if cells.high_moi else guide_key, labels, row)
    facts = replace(
        facts,
        pert_key=None if labels.key == LABELS_OF_GUIDES else labels.key,
        controls=labels.controls if options.control_labels is None else options.control_labels,
        gene_symbols=genes.symbol_key,
        guide_column=None if guides is None else guides.key,
        against=_compared_with(cells) if not cells.high_moi else "rest",
        high_moi=cells.high_moi,
        shares_control=shares_control,
        separators=labels.separators,
        reserved_genes=sorted(
            name
            for name in Genes.all_names(screen.adata, options.gene_symbols)
            if isinstance(name, str) and is_reserved(name)
        ),
        label_hash=label_hash(*labels.raw),
        n_dropped=int(np.count_nonzero(row == DROPPED)),
    )
    fewest = options.fewest_cells(facts.has_variance)
    members = control_members = members_by_guide = None
    if cells.carries is None or cells.guides is None or not cells.high_moi:
        rows, row = _list_rows(labels, row, context, contexts, source.n_cells)
        large = _large_enough(rows, labels, options, facts)
        row = renumbered(row, large, facts)
    else:
        used_context = np.where(row == DROPPED, -1, context)
        members, controls = targets_and_controls(cells.carries, cells.guides, labels, used_context, contexts)
        rows, large = members.table, _large_enough(members.table, labels, options, facts)
        members, members_by_guide = (
            members.take(large),
            partial(targeting_guides, cells.carries, cells.guides, labels, used_context, contexts),
        )
        control_members = controls.take(
            (controls.table["n_cells"] >= fewest).to_numpy() & (options.guide_key is not None)
        )
    is_perturbed = row != DROPPED if cells.high_moi else row >= 0
    pools = pool_replicates(replicate, is_perturbed, context, contexts, options, facts) if replicates else None
    half = _halves(row, context, batch, options.seed) if options.split_cells else one_group(len(row))
    covariates = None
    if options.covariate_names or (cells.high_moi and batches):
        covariates = read_covariates(screen, options.covariate_names, options.batch_key, row != DROPPED)
    matches_batches = covariates is None or (
        facts.against == "control" and _can_match(row, (0 if shares_control else 2 * context) + half, batch, batches)
    )
    if labels.unknown_parts:
        findings.doubt(
            "labels",
            "Some labels were split at '+' into parts that are neither a gene nor a label of their own: "
            f"{listing(labels.unknown_parts)}.",
            fix="If the plus is part of a name, pass separator=None, or list such labels in `targets=`.",
        )
    _report_unmatched(rows["targets"][large].unique().tolist(), genes)
    sampled = fitted = _sample_of_controls(row, facts.against, context)
    named = [*screen.columns_in(options.batch_key), *options.covariate_names]
    skipped = [labels.key, facts.guide_column, *screen.columns_in(options.context_key), facts.n_cells_key]
    set_before = [*screen.columns_in(options.batch_key), *screen.columns_in(options.replicate_key)]
    obs_columns = find_obs_columns(screen, skipped, named, set_before, row != DROPPED)
    if obs_columns.replicates:
        is_reference = row == CONTROL if facts.against == "control" else row != DROPPED
        fitted = sampled | (
            is_reference & (np.random.default_rng(0).random(len(row)) * is_reference.sum() < _MOST_FITTED)
        )
    if isinstance(source, Cells):
        source.matrix.keep(fitted)
        if source.depths is not None and options.adjust and options.normalize != "robust":
            own = context if contexts and not shares_control else None
            source = replace(source, depths=replace(source.depths, controls=sampled, context=own))
        facts = replace(
            facts,
            adjusted_columns=[column.name for column in obs_columns.adjusted if options.adjust],
            examined_columns=[column.name for column in obs_columns.examined],
        )
    return Design(
        source=source,
        genes=genes,
        rows=rows[large].reset_index(drop=True),
        skipped=rows[~large].drop(columns="targets").assign(reason=f"fewer than {fewest} cells").reset_index(drop=True),
        contexts=contexts,
        batches=batches if matches_batches else [],
        row=row,
        context=context,
        batch=batch if matches_batches else one_group(len(row)),
        replicate=pools,
        half=half,
        guides=guides,
        members=members,
        control_members=control_members,
        members_by_guide=members_by_guide,
        covariates=covariates,
        cells=cells,
        left_out=left_out | {f"fewer than {fewest} cells of its perturbation": row == DROPPED},
        obs_columns=obs_columns,
        sampled=sampled,
        fitted=fitted,
        asked=options,
        facts=facts,
    )


def _report_unmatched(targets: list[str], genes: Genes) -> None:
    """Name the targets that are spelled like a gene and match none or several, in a screen in which others do match.

    Other names, such as those of enhancers, are not expected to match.
    """
    matches = [genes.match_targets(joined) for joined in targets]
    names = sorted({name for _, others in matches for name in others if is_spelled_like_a_gene(name)})
    if names and any(len(positions) for positions, _ in matches):
        findings.note(
            "targets",
            f"These targets match no gene of the screen, or several, and so get no knock-down: {listing(names)}.",
            fix="If they go by other symbols here, map them to those or to their identifiers in `targets=`.",
            is_loud=True,
        )


def _share_control(context: Ints, contexts: list[str], codes: Ints) -> tuple[Ints, list[str], bool]:
    """Let all contexts share the controls if none has both controls and perturbed cells, as with doses and a vehicle.

    Returns each matrix row's context, the contexts' names, and whether the controls are shared. If they are, contexts
    without perturbed cells are dropped.
    """
    treated = np.unique(context[(codes >= 0) & (context >= 0)])
    is_control = codes == CONTROL
    if not contexts or not len(treated) or not is_control.any() or np.isin(context[is_control], treated).any():
        return context, contexts, False
    messages.log_info("no context has control cells of its own: all share the controls")
    new_code = np.full(len(contexts) + 1, -1)
    new_code[treated] = np.arange(len(treated))
    return np.where(is_control, 0, new_code[context]), [contexts[k] for k in treated], True


def _list_rows(
    labels: Labels, codes: Ints, context: Ints, contexts: list[str], n_cells: Floats
) -> tuple[pd.DataFrame, Ints]:
    """Return the table of rows, one for each perturbation in each context, and each matrix row's position in it.

    Controls and dropped matrix rows keep their negative codes.
    """
    perturbed, n_names = codes >= 0, max(len(labels.names), 1)
    line, occurring = pd.factorize(context[perturbed] * n_names + codes[perturbed], sort=True)
    context_of_line, name_of_line = np.divmod(occurring, n_names)
    rows = pd.DataFrame({"perturbation": np.array(labels.names, dtype=object)[name_of_line]})
    if contexts:
        rows["context"] = np.array(contexts, dtype=object)[context_of_line]
    rows["targets"] = np.array(labels.targets, dtype=object)[name_of_line]
    rows["n_cells"] = np.bincount(line, n_cells[perturbed], minlength=len(rows))
    row = codes.copy()
    row[perturbed] = line
    return rows, row


def _large_enough(rows: pd.DataFrame, labels: Labels, options: EffectOptions, facts: Facts) -> Bools:
    """Return which rows have enough cells. A screen in which none has is refused."""
    fewest = options.fewest_cells(facts.has_variance)
    large: Bools = (rows["n_cells"] >= fewest).to_numpy() | (not facts.counts_cells)
    where = "the guide matrix" if facts.pert_key is None else f"`.obs[{labels.key!r}]`"
    if not large.any():
        several = " If cells carry many guides each, pass their matrix as `guides=`, with moi='high'."
        raise ValueError(
            f"No perturbation in {where} has {fewest} cells or more. The commonest labels are "
            f"{labels.commonest()}. Check `pert_key`, or lower `min_cells`.{several}"
        )
    return large


def _read_strata(screen: Screen, key: str | None, argument: str) -> tuple[Ints, list[str]]:
    """Return the codes and names of the batches, contexts or replicates in `.obs[key]`; -1 where there is none."""
    if key is None:
        return one_group(screen.adata.n_obs), []
    codes, names = factorize(screen.obs(key, argument))
    if "" in names or "nan" in names:
        kept = [None if name in ("", "nan") else name for name in names]
        codes, names = factorize(np.array([*kept, None], dtype=object)[codes])
    if not names:
        raise ValueError(f"`.obs[{key!r}]` has no values. Fill it in, or drop `{argument}`.")
    return codes, names


def _compared_with(cells: CellLabels) -> Literal["control", "rest", "nothing"]:
    """Decide what effects are measured against, and refuse a control that is missing or ambiguous.

    "nothing" is for values that are effects already.
    """
    labels, options, advice = cells.labels, cells.options, cells.advice_on_controls
    where, control = f"`.obs[{labels.key!r}]`", options.control_labels
    if options.values_are_effects or (control == ["rest"] and not labels.controls):
        if options.batch_key is not None and not options.covariate_names:
            raise ValueError("`batch_key` compares with the control cells of each batch. Name a `control`, or drop it.")
        return "nothing" if options.values_are_effects else "rest"
    if control is None and sum(map(is_control_spelling, labels.controls)) > 1:
        raise ValueError(
            f"{where} has several labels that look like controls: {listing(labels.controls)}. "
            f"Pass the right one as `control=`, or pool them with control={labels.controls}."
        )
    if control is None and not labels.controls and (genes := list(filter(is_control_spelling, labels.names))):
        raise ValueError(
            f"{genes[0]!r} in {where} is a word for control, and also a gene of this screen. If it is the control, "
            f"pass control={genes[0]!r}; else name the control among {labels.commonest()}."
        )
    if labels.key == LABELS_OF_GUIDES and not labels.controls:
        raise ValueError(
            f"No cell has control guides alone; the commonest targets are {labels.commonest()}.{advice} Name the "
            "control guides or their target in `control=`, or a library that does in `targets=`. control='rest' "
            "compares each perturbation with all other cells."
        )
    missing = sorted(set(control or ()) - set(labels.controls))
    if missing or not labels.controls:
        cause = f"The control {listing(missing)} is not" if missing else "No usual name for a control is"
        raise ValueError(
            f"{cause} in {where}, whose commonest labels are {labels.commonest()}.{advice} Pass the control's label or "
            "labels as `control=` (guides can also be mapped to it with `targets=`), control='rest' to compare "
            "each perturbation with all other cells, or control=False if the values are effects already."
        )
    return "control"


def _can_match(row: Ints, stratum: Ints, batch: Ints, batches: list[str]) -> bool:
    """Return whether every perturbed cell has control cells in its batch.

    If not, report a doubt that the batches are fitted as covariates instead.
    """
    block = stratum * max(len(batches), 1) + batch
    bare = np.unique(batch[(row >= 0) & ~np.isin(block, block[row == CONTROL])])
    if batches and len(bare):
        findings.doubt(
            "lanes",
            f"The batch {listing(batches[k] for k in bare)} has no control cells, so the batches were fitted like the "
            "covariates, on all cells. A perturbation that acts in some batches only then gives others false hits.",
            fix=without_controls(bool(np.isin(block[row >= 0], block[row == CONTROL]).any())),
            warns=False,
        )
    return not len(bare)


def _sample_of_controls(row: Ints, against: str, context: Ints) -> Bools:
    """Mark a sample of the cells that perturbations are compared with, evenly spaced within each context."""
    is_reference, sampled = row == CONTROL if against == "control" else row != DROPPED, np.zeros(len(row), dtype=bool)
    contexts = np.flatnonzero(np.bincount(context[is_reference]))
    most = int(np.clip(_SAMPLED_IN_ALL // max(len(contexts), 1), _FEWEST_SAMPLED, _MOST_SAMPLED))
    for own in contexts:
        cells = np.flatnonzero(is_reference & (context == own))
        sampled[cells[np.linspace(0, len(cells) - 1, min(most, len(cells))).astype(np.int64)]] = True
    return sampled


def _halves(row: Ints, context: Ints, batch: Ints, seed: int) -> Ints:
    """Return each cell's half, 0 or 1. The cells of each group are dealt in random order, batch by batch."""
    order = np.lexsort((np.random.default_rng(seed).random(len(row)), batch, row, context))
    half = np.empty_like(row)
    half[order] = np.arange(len(row)) % 2
    return half
