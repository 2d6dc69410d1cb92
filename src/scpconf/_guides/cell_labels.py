"""Each cell's perturbation, from a column of labels or from its guides, and why a cell has none."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._guides import multiplets, targets
from scpconf._guides.guide_calls import GuideCalls
from scpconf._guides.guide_column import names_in_guide_columns, usual_guide_columns
from scpconf._guides.guide_matrix import GuideCounts
from scpconf._guides.guide_names import named_stem, words_of
from scpconf._guides.guides_among_genes import find_guides_among_genes
from scpconf._guides.identifiers import with_identifiers
from scpconf._guides.labels import (
    CONTROL,
    DROPPED,
    Labels,
    Spelling,
    find_labels,
    labels_of_names,
    read_labels,
)
from scpconf._guides.library import COLUMNS, is_library, own_library, read_library
from scpconf._io.genes import Genes
from scpconf._io.names import control_word, factorize, split_label, text
from scpconf._io.options import EffectOptions
from scpconf._io.screen import Screen
from scpconf._util import findings
from scpconf._util.arguments import AUTO, GuideSource
from scpconf._util.messages import listing, nearest
from scpconf.core._types import Array, Bools, Ints

# Names of the columns that are made from a guide matrix at low MOI: each cell's targets, and its guides
LABELS_OF_GUIDES, GUIDES_OF_CELLS = "targets in the guide matrix", "guides in the guide matrix"
_MULTIPLET = re.compile(r"multi([-_ ]?(s?grnas?|guides?|plets?))?|doublets?", re.IGNORECASE)
_COLUMNS_OF_CALLS = ("feature_call", "assigned_guide")  # Cell Ranger's and pertpy's: their labels are guides


@dataclass(frozen=True, kw_only=True)
class CellLabels:
    """Which perturbation each cell has, and which cells are left out.

    At low MOI, `labels` has a code for each cell. At high MOI, where a cell has many perturbations, it has a code for
    each guide, and `carries` says which cells have that guide.
    """

    screen: Screen  # with the columns that were made from the guides
    options: EffectOptions  # with any library read, so that it can be stored
    labels: Labels
    left_out: dict[str, Bools]  # the cells that are left out, by reason. Where several apply, the first counts
    carries: sparse.csr_array | None = None  # cells × guides, with 1 where a cell carries a guide
    guides: list[str] | None = None  # the names of the columns of `carries`
    high_moi: bool = False
    source: GuideSource = None  # where the guide matrix was found, as a value of `guides=`
    guides_among_genes: Collection[str] = ()  # the names of features that are listed as genes, and count guides
    advice_on_controls: str = ""  # a sentence that names the likeliest control guides, where none was recognised

    @property
    def is_left_out(self) -> Bools:
        """Mark the cells that are left out for any reason."""
        return np.asarray(np.any(list(self.left_out.values()), axis=0))


def strata_columns(screen: Screen, options: EffectOptions) -> list[str | None]:
    """Return the columns that the options name as contexts, batches or replicates. Those hold no labels."""
    keys = options.context_key, options.batch_key, options.replicate_key
    return [column for key in keys for column in screen.columns_in(key)]


def spelling_of(screen: Screen, options: EffectOptions) -> Spelling:
    """Gather what is needed to read the user's labels: the control, the targets, the separator and the genes' names."""
    genes = Genes.all_names(screen.adata, options.gene_symbols)
    return Spelling(
        control=options.control_labels,
        targets=options.targets_by_label,
        separator=options.separator,
        genes=genes,
        strata=strata_columns(screen, options),
    )


def from_column(screen: Screen, options: EffectOptions) -> CellLabels:
    """Label the cells from the column `pert_key`, or from a column with a usual name.

    Where the labels are guides' names, their targets are looked up. Multiplets are left out, unless the user keeps
    them.
    """
    has_library, spelling = is_library(options.targets, screen.columns), spelling_of(screen, options)
    spelling = replace(spelling, targets=None) if has_library else spelling
    labels = find_labels(screen, options.pert_key, spelling)
    guides, as_found = labels.single_names(), spelling
    no_genes = find_guides_among_genes([guides, *names_in_guide_columns(screen, options.guide_key)], spelling.genes)
    spelling = _without_genes(spelling, no_genes)
    are_calls = labels.key.rpartition(":")[2] in _COLUMNS_OF_CALLS
    if has_library or (are_calls and options.targets is None and options.control is None and not labels.controls):
        options, of_guides = _find_guide_targets(screen, options, pd.DataFrame(index=guides), guides, no_genes)
        genes = (of_guides.genes.get(label, label) for label in of_guides.labels)
        spelling = replace(spelling, targets=dict(zip(guides, genes, strict=True)))
    elif options.targets is None and (numbered := targets.of_numbered_labels(guides, spelling.genes)):
        spelling = replace(spelling, targets=numbered)
    if spelling is not as_found:
        labels = read_labels(screen, labels.key, spelling)
    labels = _with_control_guides(screen, labels, spelling)
    if options.targets is None:
        labels = with_identifiers(screen, labels, options.gene_symbols)
    left_out = {"no label": labels.codes == DROPPED}
    if options.excluded_guides:
        left_out["ignored guide"] = _have_excluded_guides(screen, options, labels)
        labels = replace(labels, codes=np.where(left_out["ignored guide"], DROPPED, labels.codes))
    if options.multiplets == "auto":
        left_out["multiplet"] = _multiplets_in_column(labels, spelling)
        labels = replace(labels, codes=np.where(left_out["multiplet"], DROPPED, labels.codes))
        _report_multiplets(left_out["multiplet"])
    return CellLabels(
        screen=screen,
        options=options,
        labels=labels.with_targets(dict.fromkeys(no_genes, "")),
        left_out=left_out,
        guides_among_genes=no_genes,
        advice_on_controls="" if labels.controls else targets.advice_on_controls(labels.targets, spelling.genes),
    )


def _have_excluded_guides(screen: Screen, options: EffectOptions, labels: Labels) -> Bools:
    """Mark the cells whose label or column of guides names a guide that the user leaves out, alone or among others."""
    keys = usual_guide_columns(screen) if options.guide_key in (None, AUTO) else [options.guide_key]
    is_marked, excluded, known = np.zeros(len(labels.codes), dtype=bool), set(options.excluded_guides), set[str]()
    for codes, names in (labels.raw, *(factorize(screen.obs(key, "guide_key")) for key in keys)):
        parts = [{name, *split_label(name, [*labels.separators, "|"])} for name in names]
        is_marked |= np.array([*(not excluded.isdisjoint(own) for own in parts), False])[codes]
        known = known.union(*parts)
    _report_excluded(options, known)
    return is_marked


def _report_excluded(options: EffectOptions, known: Collection[str]) -> None:
    """Say which guides are left out, and refuse a name that is none of the `known`."""
    if unknown := [name for name in options.excluded_guides if name not in known]:
        raise ValueError(
            f"`exclude_guides` has {listing(unknown)}, which is no guide of this screen.{nearest(unknown[0], known)} "
            "Spell it as the screen does."
        )
    if names := options.excluded_guides:
        findings.adjusted("excluded guides", f"Left out, as asked: {listing(names)}.", names)


def _multiplets_in_column(labels: Labels, spelling: Spelling) -> Bools:
    """Mark the cells whose label says that they are multiplets, or joins guides that met by chance."""
    raw, names = labels.raw
    is_multiplet = np.array([_MULTIPLET.fullmatch(name) is not None and name not in spelling.genes for name in names])
    if "|" in labels.separators:  # Cell Ranger joins all guides of a cell with it, also those of a doublet
        given = spelling.targets if isinstance(spelling.targets, dict) else {}
        sets = [frozenset(given.get(part, part) for part in split_label(name, ["|"])) for name in names]
        sets = [frozenset(CONTROL if part in labels.controls else part for part in own) for own in sets]
        is_multiplet |= multiplets.by_chance(sets, np.bincount(raw[raw >= 0], minlength=len(names)))
    return np.asarray(np.append(is_multiplet, False).astype(bool)[raw])


def _with_control_guides(screen: Screen, labels: Labels, spelling: Spelling) -> Labels:
    """Read the labels again with the controls that are spelled as in a library, where they still lack their control.

    So `scramble` beside `control` stays a perturbation. A control that the user named, and that is no label, stands for
    the guides with that stem.
    """
    if spelling.control is None and not labels.controls:
        names = {*labels.single_names(), *labels.targets}
        if controls := sorted(name for name in names if control_word(name, spelling.genes)):
            findings.adjusted("controls", f"The control is {listing(controls, 3)}.", fix="`control=` names another.")
            return read_labels(screen, labels.key, replace(spelling, control=controls))
    elif missing := set(spelling.control or ()) - {*labels.controls, "rest"}:
        names = {*labels.single_names(), *labels.targets}
        if stems := {name: stem for name in names if (stem := named_stem(name, missing))}:
            labels = read_labels(screen, labels.key, replace(spelling, control=[*(spelling.control or ()), *stems]))
            return replace(labels, controls=sorted({stems.get(name, name) for name in labels.controls}))
    return labels


def _without_genes(spelling: Spelling, names: Collection[str]) -> Spelling:
    """Return the spelling in which these `names` are no genes."""
    return replace(spelling, genes=set(spelling.genes).difference(names)) if names else spelling


def from_guides(screen: Screen, options: EffectOptions, counts: GuideCounts, calls: GuideCalls) -> CellLabels:
    """Label the cells from the guides that they carry, after deciding whether the MOI is high or low.

    At low MOI, each cell's targets are joined into a label, and those are read like a column of labels. At high MOI,
    the guides are labelled instead of the cells.
    """
    calls.report()
    names, carries = counts.names, calls.carries
    spelling = spelling_of(screen, options)
    no_genes = find_guides_among_genes([names], spelling.genes)
    options, of_guides = _find_guide_targets(screen, options, counts.table, names, no_genes)
    named = set(options.control_labels or ()) - {"rest"}
    _report_excluded(options, names)
    written, excluded = _with_named_controls(names, of_guides.labels, named), set(options.excluded_guides)
    written = [targets.IGNORE if name in excluded else label for name, label in zip(names, written, strict=True)]
    # Each guide is listed as its own target, so that a plus in its name is not read as a combination.
    own_targets = {name: name for name in names} | dict(of_guides.genes)
    spelling = replace(_without_genes(spelling, no_genes), targets=own_targets)
    labels = labels_of_names(written, replace(spelling, control=sorted(named) or None))
    is_control, is_ignored = labels.codes == CONTROL, np.array(written, dtype=object) == targets.IGNORE
    left_out = {"not in the guide matrix": ~counts.is_known, "empty droplet": calls.is_empty}
    is_cell = counts.is_known & ~calls.is_empty

    is_high = options.moi == "high"
    if options.moi == "auto":
        n_without = multiplets.cells_without_a_guide(carries, counts.values, is_cell)
        by_target = _merge_guides(carries, np.where(is_control, names, written))
        is_high = multiplets.is_high_moi(by_target, n_without, bool(is_control.any()))
    how = "high: each target is compared with the cells that lack it" if is_high else "low: each cell gets one label"
    n_with_guides = max(np.count_nonzero(np.diff(carries.indptr)), 1)
    mean = f"The cells that have a guide have {carries.nnz / n_with_guides:.1f} on average"
    findings.note(
        "moi", f"{mean}, and the multiplicity of infection was taken as {how}.", fix="`moi=` chooses otherwise."
    )
    advice = "" if is_control.any() else targets.advice_on_controls(written, spelling.genes)
    if is_high:
        labels = replace(labels, key=LABELS_OF_GUIDES)
        if options.control is None and not is_control.any():
            problem = f"No control guide was found, so every guide counts as a perturbation.{advice}"
            fix = "Name any control guides, or their target, in `control=`."
            findings.note("controls", problem, fix=fix, is_loud=True)
    else:
        set_of_cell, sets = multiplets.distinct_sets(carries)
        left_out |= {"no guide": np.diff(carries.indptr) == 0, "ignored guide": carries @ is_ignored > 0}
        met_by_chance = np.zeros(len(sets), dtype=bool)
        if options.multiplets == "auto":
            target_of = [CONTROL if control else label for label, control in zip(written, is_control, strict=True)]
            of_sets, listed = (
                [frozenset(target_of[guide] for guide in own) for own in some] for some in (sets, of_guides.vectors)
            )
            n_cells, guides = np.bincount(set_of_cell), [frozenset(own.tolist()) for own in sets]
            left_out["multiplet"] = multiplets.by_chance(of_sets, n_cells, set(listed))[set_of_cell]
            _report_multiplets(left_out["multiplet"])
            # Cells in which two guides of one label met by chance keep that label, and their guide counts as unknown.
            repeats_a_label = np.array([len(own) > len(of_set) for own, of_set in zip(sets, of_sets, strict=True)])
            met_by_chance = repeats_a_label & multiplets.by_chance(guides, n_cells, of_guides.vectors)
        set_of_cell = np.where(np.any(list(left_out.values()), axis=0), -1, set_of_cell)
        columns = {
            LABELS_OF_GUIDES: joined(set_of_cell, sets, written),
            GUIDES_OF_CELLS: joined(np.where(met_by_chance[set_of_cell], -1, set_of_cell), sets, names),
        }
        screen = replace(screen, made_columns={key: pd.Series(c, screen.adata.obs_names) for key, c in columns.items()})
        labels = read_labels(screen, LABELS_OF_GUIDES, replace(spelling, separator="+"))
    return CellLabels(
        screen=screen,
        options=options,
        labels=labels.with_targets(dict.fromkeys(no_genes, "")),
        left_out=left_out,
        carries=carries,
        guides=names,
        high_moi=is_high,
        guides_among_genes=no_genes,
        advice_on_controls=advice,
    )


def _with_named_controls(names: list[str], labels: list[str], named: set[str]) -> list[str]:
    """Return the guides' labels, with each control that the user `named` by its guide, its target or its stem.

    A name that is none of these is refused.
    """
    stems = named - {*names, *labels}
    written = [
        name if name in named else (stems and (named_stem(label, stems) or named_stem(name, stems))) or label
        for name, label in zip(names, labels, strict=True)
    ]
    if unknown := sorted(stems - set(written)):
        raise ValueError(
            f"The control {listing(unknown)} is neither a guide nor a target. The targets are "
            f"{listing(dict.fromkeys(labels))}."
        )
    return written


def joined(kind: Ints, sets: list[Ints], names: list[str]) -> pd.Categorical:
    """Label each cell with the `names` of its guides, joined by `+`.

    `sets` lists sets of positions in `names`, and `kind` is each cell's position in `sets`, as
    `multiplets.distinct_sets` gives them. A cell with -1 gets an empty label.
    """
    labels = pd.Categorical(["+".join(sorted({names[k] for k in own} - {""})) for own in sets] + [""])
    return labels[kind].remove_unused_categories()


def _merge_guides(carries: sparse.csr_array, groups: Array) -> sparse.csr_array:
    """Add up the columns of cells × guides that are in the same group. `groups` names each guide's group."""
    group = pd.factorize(groups)[0]
    in_group = sparse.csr_array((np.ones(len(group), np.float32), (np.arange(len(group)), group)))
    return sparse.csr_array(carries @ in_group)


def _find_guide_targets(
    screen: Screen, options: EffectOptions, table: pd.DataFrame, names: list[str], no_genes: Collection[str]
) -> tuple[EffectOptions, targets.GuideTargets]:
    """Find each guide's target: by the user's library or mapping, else by the guides' own `table`, else by `names`.

    Returns the options, in which a library's path is replaced by its contents, and the targets. The features that are
    called `no_genes` are no targets.
    """
    spellings = [
        names,
        *([text(value) for value in table[key]] for key in ("gene_ids", "id", "sequence") if key in table),
    ]
    spellings.append([text(name) for name in table.index])
    given, library = options.targets_by_label, None
    all_genes = Genes.all_names(screen.adata, options.gene_symbols).difference(no_genes)
    if isinstance(source := options.targets, pd.DataFrame | str | os.PathLike) and is_library(source, table.columns):
        library = read_library(source, chain(*spellings), all_genes)
        options = replace(options, targets=library)
    elif isinstance(given, dict):
        library = pd.DataFrame([(guide, target, "", "") for guide, target in given.items()], columns=COLUMNS)
    else:
        library = own_library(table, names, given, all_genes)
    wanted = [*(words_of(name)[0] for name in names), *(() if library is None else library["target"])]
    genes = Genes.named(screen.adata, options.gene_symbols, wanted).apart_from(no_genes)
    controls = None if options.control_labels == ["rest"] else options.control_labels
    if library is None:
        return options, targets.by_names(names, genes, controls)
    return options, targets.by_library(library, spellings, genes, controls)


def _report_multiplets(is_multiplet: Bools) -> None:
    """Report how many cells were left out as multiplets, if any were."""
    problem = (
        f"{is_multiplet.sum():,} of {len(is_multiplet):,} cells are multiplets, with several targets that are no "
        "designed combination, and were left out."
    )
    if is_multiplet.any():
        findings.adjusted("multiplets", problem, fix="multiplets='keep' keeps them.")
