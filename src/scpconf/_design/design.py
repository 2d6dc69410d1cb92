"""The design of a screen: which matrix rows form which perturbation, control, batch and context."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from scpconf._design.covariates import Covariates
from scpconf._design.obs_columns import ObsColumns
from scpconf._guides.cell_labels import CellLabels
from scpconf._guides.guide_column import Guides
from scpconf._guides.labels import CONTROL, DROPPED
from scpconf._guides.memberships import Members
from scpconf._io.genes import Genes, gene_of_promoter
from scpconf._io.matrix import Matrix
from scpconf._io.names import split_label
from scpconf._io.options import EffectOptions, Facts
from scpconf._tally.cells import Cells
from scpconf._tally.columns import GeneColumns, find_columns
from scpconf._tally.groups import Groups
from scpconf._tally.members import as_members
from scpconf.core._types import Bools, Floats, Ints, Rows, Texts


@dataclass(frozen=True, kw_only=True)
class Design:
    """Everything that `perturbation_effects` needs to know before it reads the values.

    `rows` lists the rows: each perturbation in each context in which it has enough cells. A matrix row is a cell or a
    group of cells. For each matrix row, `row` gives the position of the one row that it belongs to, `CONTROL` if it is
    used and there is no such row, or `DROPPED`. At high MOI rows share their cells, and have them in `members`.
    `context`, `batch` and `half` (1: scored; 0: tested) also have one code for each matrix row.
    """

    source: Cells | Groups
    genes: Genes
    rows: pd.DataFrame
    skipped: pd.DataFrame
    contexts: list[str]
    batches: list[str]
    row: Ints
    context: Ints
    batch: Ints
    replicate: Ints | None = None  # with `replicate_key`: each matrix row's, below `MOST_REPLICATES`
    half: Ints
    guides: Guides | None
    members: Members | None = None
    control_members: Members | None = None
    members_by_guide: Callable[[], Members] | None = None
    covariates: Covariates | None = None
    obs_columns: ObsColumns
    sampled: Bools  # the control cells that show each gene's skewness and its response to depth
    fitted: Bools  # those and more, on which `obs_columns` are fitted. They are kept in memory as the matrix is read
    cells: CellLabels  # how the cells got their labels
    left_out: dict[str, Bools]  # the dropped matrix rows, by reason. Where several apply, the first counts
    columns: GeneColumns | None = None  # where empty genes share a column. The runner looks for those
    readout_units: Texts | None = None  # where the genes are readouts, the unit of each
    asked: EffectOptions
    facts: Facts

    @property
    def used(self) -> Bools:
        """Whether each matrix row takes part in the analysis."""
        return np.asarray(self.row != DROPPED)

    @property
    def is_reference(self) -> Bools:
        """Whether perturbations are compared with each matrix row: the controls, or without any, all that are used."""
        return self.row == CONTROL if self.facts.against == "control" else self.used

    @property
    def cells_of_rows(self) -> sparse.csr_array:
        """A sparse array of matrix rows × rows, which marks the cells of each row."""
        return as_members(self.row, len(self.rows)) if self.members is None else self.members.cells

    @property
    def fewest_cells(self) -> int:
        """The size below which a group is skipped."""
        return self.asked.fewest_cells(self.facts.has_variance) if self.facts.counts_cells else 0

    @property
    def row_context(self) -> Ints:
        """The position of each row's context."""
        return context_positions(self.rows, self.contexts)

    @property
    def n_halves(self) -> int:
        """Into how many parts the cells of each group are dealt."""
        return 2 if self.asked.split_cells else 1

    @cached_property
    def stratum(self) -> Ints:
        """Each matrix row's stratum: its context in its half. The second half's strata follow the first's."""
        return self.stratum_of(self.context, self.half)

    @property
    def n_strata(self) -> int:
        """The number of sets of control cells, batches aside."""
        return (1 if self.facts.shares_control else max(len(self.contexts), 1)) * self.n_halves

    def stratum_of(self, context: Ints, half: Ints | int) -> Ints:
        """The stratum of a context in a half. Contexts that share their controls share it."""
        return np.asarray(
            (0 * context if self.facts.shares_control else context) + self.n_strata // self.n_halves * half
        )

    def in_context(self, context: int) -> Bools:
        """Mark the matrix rows that a context's analysis uses, with any controls that all contexts share."""
        return np.asarray((self.context == context) | (self.facts.shares_control & (self.row == CONTROL)))

    @cached_property
    def block(self) -> Ints:
        """Each matrix row's block: its batch in its stratum. It is compared with the control cells of that block."""
        return np.asarray(np.maximum(self.stratum * max(len(self.batches), 1) + self.batch, 0))

    def in_halves(self, lines: Ints, n_lines: int) -> Ints:
        """Give each matrix row's code in `lines` a separate value in each half, by adding `n_lines` in the second.

        A negative code gives -1.
        """
        return np.where(lines >= 0, lines + n_lines * self.half, -1)

    def with_empty_genes_found(self) -> Design:
        """Return the design with its `columns`. Targets and features that are no genes keep columns of their own."""
        if not isinstance(self.source, Cells):
            return self
        is_needed = np.zeros(len(self.genes), dtype=bool) if self.genes.is_gene is None else ~self.genes.is_gene
        for joined in set(self.rows["targets"]):
            for name in (joined, *split_label(joined, "+")):
                is_needed[self.genes.find(name) or self.genes.find(gene_of_promoter(name))] = True
        return replace(self, columns=find_columns(self.source.matrix, is_needed))

    def narrowed(self) -> Design:
        """Return the design of the same cells with one empty gene in place of all: see `_result/empty_genes.py`."""
        if self.columns is None or not isinstance(self.source, Cells):
            return self
        source, genes = replace(self.source, columns=self.columns), self.genes.take(self.columns.genes)
        return replace(self, source=source, genes=genes, columns=None)

    def with_readouts(self, values: Floats, units: pd.Series, apart_from: Collection[str] = ()) -> Design:
        """Return the design of the same cells with cells × readouts as their values, to be taken as they are.

        `units` has each readout's unit, by its name. The columns `apart_from` are readouts, and so explain no hit.
        """
        examined = [column for column in self.obs_columns.examined if column.name not in apart_from]
        as_they_are = Facts(unit_used="scaled")
        of_values = ("unit_used", "normalized", "from_counts", "non_negative", "log_base", "log_total", "flipped")
        facts = replace(self.facts, **{name: getattr(as_they_are, name) for name in (*of_values, "gene_symbols")})
        return replace(
            self,
            source=Cells(Matrix(np.where(self.used[:, None], values, 0)), normalize=False),
            genes=Genes(units.index),
            obs_columns=replace(self.obs_columns, examined=examined),
            columns=None,
            readout_units=units.to_numpy(object),
            asked=replace(self.asked, effect="difference", fold_change="counts", flip_sign=False, gene_symbols=None),
            facts=replace(facts, examined_columns=[column.name for column in examined]),
        )

    def of_rows(self, chosen: Rows) -> Design:
        """Return the design of some of the rows. The others' cells stay only where they are compared with."""
        is_chosen = np.zeros(len(self.rows), dtype=bool)
        is_chosen[chosen] = True
        rows = self.rows[is_chosen].reset_index(drop=True)
        if self.members is not None:
            return replace(self, rows=rows, members=self.members.take(is_chosen))
        return replace(self, rows=rows, row=renumbered(self.row, is_chosen, self.facts))

    def by_guide(self) -> Design:
        """Return the design that has a row for each large enough guide of each perturbation.

        A guide has too few cells to show how it varies between replicates, so its tests are of the cells at hand.
        """
        fewest = self.fewest_cells
        if self.members_by_guide is not None:
            members = self.members_by_guide()
            members = members.take((members.table["n_cells"] >= fewest).to_numpy())
            return replace(self, rows=members.table, members=members, replicate=None)
        if self.guides is None:
            return self
        cells, n_names = np.flatnonzero((self.row >= 0) & (self.guides.codes >= 0)), len(self.guides.names)
        pairs, line = np.unique(self.row[cells] * n_names + self.guides.codes[cells], return_inverse=True)
        n_cells = np.bincount(line, self.source.n_cells[cells], minlength=len(pairs))
        large = n_cells >= fewest
        of_row, guide = np.divmod(pairs[large], n_names)
        rows = self.rows.iloc[of_row].reset_index(drop=True)
        names = np.array(self.guides.names, dtype=object)[guide]
        rows = rows.assign(guide_of=rows["perturbation"], guide=names, perturbation=names, n_cells=n_cells[large])
        left_out = CONTROL if self.facts.against == "rest" else DROPPED
        row = np.where(self.row >= 0, left_out, self.row)
        row[cells] = np.where(large, np.cumsum(large) - 1, left_out)[line]
        return replace(self, rows=rows, row=row, replicate=None)

    def with_controls_as_rows(self, group: Ints, names: Sequence[str]) -> Design:
        """Return a design in which some groups of control cells are perturbations without a target, not controls.

        `group` is each matrix row's position in `names`, or -1. A group that is too small is left out.
        """
        cells = np.flatnonzero((group >= 0) & (self.row == CONTROL))
        context = self.context.copy()
        if self.facts.shares_control:  # the groups are dealt to the contexts
            context[cells] = group[cells] % len(self.contexts)
        pairs, line = np.unique(context[cells] * len(names) + group[cells], return_inverse=True)
        n_cells = np.bincount(line, self.source.n_cells[cells], minlength=len(pairs))
        large = n_cells >= self.fewest_cells
        added_context, name = np.divmod(pairs[large], len(names))
        added = pd.DataFrame(
            {"perturbation": np.array(names, dtype=object)[name], "targets": "", "n_cells": n_cells[large]}
        )
        if self.contexts:
            added["context"] = np.array(self.contexts, dtype=object)[added_context]
        row = self.row.copy()
        row[cells] = np.where(large, len(self.rows) + np.cumsum(large) - 1, DROPPED)[line]
        # Cells whose batch has lost its last controls have nothing to be compared with.
        row[np.bincount(self.block, row == CONTROL)[self.block] == 0] = DROPPED
        rows = pd.concat([self.rows, added], ignore_index=True)
        n_left = np.bincount(self.in_halves(row, len(rows)) + 1, minlength=self.n_halves * len(rows) + 1)[1:]
        kept = n_left.reshape(self.n_halves, -1).all(axis=0)
        row = renumbered(row, kept, self.facts)
        return replace(self, rows=rows[kept].reset_index(drop=True), row=row, context=context)

    def with_members_as_rows(self, added: Members, control_members: Members | None) -> Design:
        """Return a design of high MOI with the rows of `added` too, and `control_members` as its control guides."""
        members = added if self.members is None else self.members.followed_by(added)
        return replace(self, rows=members.table, members=members, control_members=control_members)

    @cached_property
    def fingerprint(self) -> dict[str, str]:
        """Hashes of the "design" and "values" that the effects rest on, and of the "columns" that their caveats do.

        That of the values is empty if it cannot be known without reading them.
        """
        source = self.source
        depths = (source.depths if source.normalize else None) if isinstance(source, Cells) else source
        digest = hashlib.sha1(repr((self.rows.to_numpy().tolist(), self.genes.shown.tolist())).encode())
        guides = None
        if self.guides is not None:
            guides = self.guides.codes
            digest.update(repr(self.guides.names).encode())
        for array in (
            self.row,
            self.context,
            self.batch,
            self.replicate,
            self.half,
            depths and depths.sizes,
            source.n_cells,
            guides,
            self.genes.is_gene,
        ):
            if array is not None:
                digest.update(np.ascontiguousarray(array).data)
        for members in (self.members, self.control_members):
            if members is not None:
                digest.update(repr((members.table.to_numpy().tolist(), members.concentration.tolist())).encode())
                digest.update(np.concatenate([members.cells.indptr, members.cells.indices], dtype=np.int64).data)
        if self.covariates is not None:
            digest.update(np.ascontiguousarray(self.covariates.dense).data)
            digest.update(np.concatenate(self.covariates.levels.nonzero(), dtype=np.int64).data)
        if depths is not None and depths.size_genes is not None:
            digest.update(depths.size_genes.data)
        for column in self.obs_columns.adjusted if self.asked.adjust else ():
            digest.update(column.codes.data)
        for_caveats = hashlib.sha1()
        for column in (*self.obs_columns.examined, *self.obs_columns.replicates):
            for_caveats.update(repr((column.name, column.levels)).encode() + column.codes.tobytes())
        matrices: list[Matrix] = [m for m in (source.matrix, getattr(source, "variance", None)) if m is not None]
        prints = [matrix.fingerprint for matrix in matrices]
        values = ", ".join(prints) if all(prints) else ""
        return {"design": digest.hexdigest(), "values": values, "columns": for_caveats.hexdigest()}


def renumbered(row: Ints, kept: Bools, facts: Facts) -> Ints:
    """Return each matrix row's position among the `kept` rows. Against the rest, the others' cells stay in use."""
    position = np.where(kept, np.cumsum(kept) - 1, CONTROL if facts.against == "rest" else DROPPED)
    return np.where(row >= 0, position[row.clip(0)], row)


def row_names(rows: pd.DataFrame) -> pd.Index:
    """Return each row's name: its perturbation, followed by its context where there are contexts."""
    names = rows["perturbation"].astype(str)
    return pd.Index((names + " | " + rows["context"].astype(str) if "context" in rows else names).tolist())


def context_positions(rows: pd.DataFrame, contexts: list[str]) -> Ints:
    """The position of each line's context among `contexts`; 0 where there are none."""
    if not contexts or rows.empty:
        return np.zeros(len(rows), dtype=np.int64)
    return np.asarray(pd.Index(contexts).get_indexer(rows["context"]))
