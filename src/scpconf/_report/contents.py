"""Everything that a report tells, gathered without changing the screen."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from scpconf._calibration.methods import IntervalOptions
from scpconf._guides.guide_calls import as_umis
from scpconf._guides.guide_matrix import read_guide_counts
from scpconf._inference.activity import describe_rows, is_activation
from scpconf._inference.calls import CallOptions
from scpconf._inference.shrinkage import ShrinkOptions
from scpconf._inference.testing import with_statistics
from scpconf._io.ledger import Ledger
from scpconf._io.options import EffectOptions
from scpconf._io.screen import LANE, in_memory
from scpconf._questions import check
from scpconf._questions.by_guide import describe_guides
from scpconf._questions.cells import describe_cells
from scpconf._questions.ledger import describe_ledger, lanes_of_cells
from scpconf._report.differences import AgainstReference, as_one_table, choose_reference, compare_with_reference
from scpconf._report.listed import ListedPairs
from scpconf._report.overview import Overview, lanes_of_clusters
from scpconf._report.readouts import ReadoutTables, tables_of, wanted_of
from scpconf._report.trust import Trust
from scpconf._result.empty_genes import narrowed
from scpconf._result.promises import CONFIDENCE_INTERVALS, are_met
from scpconf._result.result import Result
from scpconf._result.run import Run
from scpconf._steps import runner
from scpconf._steps.graph import CALLS, INTERVALS, NOISE, SHRINKAGE, TESTS
from scpconf._steps.public_call import calibrate
from scpconf._util import findings
from scpconf._util.findings import Finding
from scpconf._util.options import Params
from scpconf.core._types import Floats, Ints
from scpconf.get._pairs import hits_table


@dataclass(frozen=True, kw_only=True)
class Contents:
    """The result, and the tables that are read from it."""

    result: Result  # with one empty gene in place of all
    whole: Result  # the result with all its genes, to be stored
    var: pd.DataFrame  # the screen's own
    perturbations: pd.DataFrame
    hits: pd.DataFrame
    hit_pairs: tuple[Ints, Ints]  # the row and the gene of each line of `hits`
    guides: pd.DataFrame | None  # a line for each guide, controls included; `None` if guides are not known
    umis: tuple[Floats, Floats] | None  # the UMI counts of guides where they were called, and where they were not
    cells_per_guide: Floats | None
    listed: ListedPairs | None
    overview: Overview
    readout_tables: ReadoutTables | None
    compared: list[AgainstReference]  # each context against the reference
    cells: pd.DataFrame | None  # a line for each cell; `None` without single cells
    ledger: pd.DataFrame  # what became of each file, and of each lane's cells, the guides and the features
    calibration: pd.DataFrame | str  # the check's table, or why there is none
    command: Sequence[str]  # that was run; empty for a report from Python
    is_from_result: bool  # and not from a screen. Then the command cannot mend anything with other options
    lanes_of_clusters: Mapping[int, str]  # for a cluster that is little more than one lane or donor, which
    alpha: float  # of the confidence intervals
    fdr: float

    @property
    def differences(self) -> pd.DataFrame | None:
        """The pairs that differ between any context and the reference; `None` without such a comparison."""
        return as_one_table(self.compared)

    @property
    def pairs(self) -> pd.DataFrame | None:
        """A line for each listed pair; `None` without a list."""
        return None if self.listed is None else self.listed.table

    @property
    def readouts(self) -> pd.DataFrame | None:
        """A line for each perturbation and readout; `None` without readouts."""
        return None if self.readout_tables is None else self.readout_tables.pairs

    @cached_property
    def trust(self) -> Trust:
        """The verdict, and the findings with the rows that they touch."""
        command = () if self.is_from_result else self.command
        return Trust.of(self.result, [*self.told("doubt"), *self.told("adjusted")], self.calibration, command)

    @property
    def n_screen_hits(self) -> int:
        """The number of hits that also pass the FDR of the whole screen, and have no caveat."""
        return int(self.hits["screen_hit"].sum())

    @property
    def n_with_caveats(self) -> int:
        """The number of the screen's hits that rest on one guide or replicate, or that a column explains."""
        return int((self.hits["screen_qvalue"] <= self.fdr).sum()) - self.n_screen_hits

    @cached_property
    def activates(self) -> bool:
        """Whether the targets rise, as under CRISPRa."""
        return is_activation(self.perturbations)

    def told(self, level: str) -> list[Finding]:
        """Return the distinct findings of one level. Loud notes count as "adjusted"."""
        own = (one for one in self.result.findings if ("adjusted" if one.is_loud else one.level) == level)
        has_targets = self.perturbations["target"].notna().any()  # the list of pairs may have told them since
        return list({one.command_text: one for one in own if one.kind != "targets" or not has_targets}.values())

    def said(self, level: str) -> list[str]:
        """Return those findings, worded for the command's user."""
        return [one.command_text for one in self.told(level)]

    @property
    def cells_in_words(self) -> str:
        """A sentence on how many cells were used, and why the others were left out."""
        if self.cells is None:
            return "The analysis started from groups of cells, or from their result."
        reasons = ", ".join(f"{n:,} ({reason})" for reason, n in self.cells["reason"].value_counts().items())
        used = f"{self.cells['used'].sum():,} of {len(self.cells):,} cells were used."
        return f"{used} Left out: {reasons}." if reasons else used


OF_THE_REPORT = ("coverage", "reference", "readouts", "gene_sets", "command")  # what the main call lacks
STAGES = (
    "reading the cells",
    "testing each guide",
    "testing the readouts",
    "calibrating",
    "checking",
    "estimating the effects",
)


def gather(
    run: Run,
    options: Params | None = None,
    of_files: Sequence[Finding] = (),
    ledger: Ledger | None = None,
    begin: Callable[[str], None] = lambda _: None,
) -> Contents:
    """Run the steps that are missing or stale, in memory, and return what the report shows.

    `options` are the command's, and `of_files` and `ledger` are from reading its input files. `begin` is called as each
    of the `STAGES` starts. Their order keeps the peak of memory low: each runs before the result grows further.
    """
    options, stages, run.is_for_report = dict(options or {}), iter(STAGES), True
    coverage, reference, names_of_readouts, gene_sets, command = (options.pop(name, None) for name in OF_THE_REPORT)
    wanted = wanted_of(run.screen, names_of_readouts, gene_sets)
    early = {name: options.pop(name) for step in (NOISE, TESTS, CALLS) for name in step.options.among(options)}
    begin(next(stages))
    of_effects = {name: options.pop(name) for name in EffectOptions.among(options)}
    if of_effects or (run.result.has_effects and run.holds_values):
        runner.update_effects(run, of_effects)
    runner.take_as_stored(run)
    reference = choose_reference(run.result, reference)
    if early or CALLS.name not in run.result.params:
        runner.update(run, CALLS, changes=early)
    else:
        runner.complete_guide_means(run)
    stored = run.result.params.get(SHRINKAGE.name, {})
    alpha: float = options.get("alpha") or stored.get("alpha") or run.result.options(IntervalOptions).alpha
    fdr = run.result.options(CallOptions).fdr

    begin(next(stages))
    with findings.collecting() as of_guides:
        guides = describe_guides(run, fdr, alpha)

    begin(next(stages))
    with findings.collecting() as of_readouts:
        readouts = tables_of(run, wanted, alpha)
    begin(next(stages))
    if options or INTERVALS.name not in run.result.params:
        calibrate(run, {"alpha": run.result.options(IntervalOptions).alpha, "fallback": "genes"} | options)
    begin(next(stages))
    with_all_findings = replace(run, result=replace(run.result, findings=(*of_files, *run.result.findings)))
    calibration = check.table_or_reason(with_all_findings)
    begin(next(stages))
    is_stale = SHRINKAGE.name not in run.result.params or coverage or stored["alpha"] != alpha
    if is_stale and are_met(CONFIDENCE_INTERVALS, run.result):
        runner.update(run, SHRINKAGE, ShrinkOptions(alpha=alpha, coverage=coverage or ShrinkOptions.coverage))
    whole = replace(with_statistics(run.result), findings=(*of_files, *run.result.findings, *of_guides, *of_readouts))
    whole = replace(whole, check=calibration if isinstance(calibration, pd.DataFrame) else whole.check)
    result = narrowed(run.result)
    hits, hit_pairs = hits_table(result, result.select(None))
    hits["screen_hit"] = (hits["screen_qvalue"] <= fdr) & hits[["rests_on", "explained_by"]].isna().all(axis=1)
    cells = describe_cells(run).reset_index(names="cell") if run.has_cells else None
    if cells is not None and (lanes := lanes_of_cells(run)) is not None:
        cells[LANE] = lanes.array
    overview = Overview.of(result, fdr, None if readouts is None else readouts.pairs)
    of_rows = describe_rows(result, fdr, alpha).assign(cluster=overview.of_all.as_column(len(result.rows)))
    of_rows["n_screen_hits"] = np.bincount(hit_pairs[0][hits["screen_hit"]], minlength=len(of_rows))
    guides = _with_control_guides(guides, result, calibration)
    if is_activation(of_rows):
        of_rows, guides = _with_activation(of_rows), None if guides is None else _with_activation(guides)
    return Contents(
        result=replace(with_statistics(result), findings=whole.findings),
        whole=whole,
        var=in_memory(run.screen.adata.var),
        perturbations=of_rows.set_axis(result.row_names),
        hits=hits,
        hit_pairs=hit_pairs,
        guides=guides,
        umis=_umis(run),
        cells_per_guide=_cells_per_guide(run),
        listed=ListedPairs.of(run.result),
        overview=overview,
        readout_tables=readouts,
        compared=compare_with_reference(result, reference, fdr),
        cells=cells,
        ledger=describe_ledger(run, cells, ledger or Ledger(), [] if readouts is None else readouts.features),
        calibration=calibration,
        command=command or (),
        is_from_result=run.standalone,
        lanes_of_clusters={} if run.design is None else lanes_of_clusters(run.design, overview),
        alpha=alpha,
        fdr=fdr,
    )


def _with_activation(table: pd.DataFrame) -> pd.DataFrame:
    """Add how many times each target's expression rose, which is what a negative `knockdown` says."""
    ends = {"": "", "_lower": "_upper", "_upper": "_lower"}
    return table.assign(**{f"activation{end}": 1 - table[f"knockdown{other}"] for end, other in ends.items()})


def _with_control_guides(guides: pd.DataFrame, result: Result, calibration: pd.DataFrame | str) -> pd.DataFrame | None:
    """Return the table of guides with the control guides added; `None` if it would only repeat the perturbations.

    A control guide's hits are those that it got when the check held it out.
    """
    controls = result.control_guides.filter(["guide", "context", "n_cells"])
    if controls.empty:
        return guides.assign(control=False) if guides["n_siblings"].any() else None
    controls["n_cells"] += result.control_guides.get("tested_n_cells", 0)
    held_out = {} if isinstance(calibration, str) else calibration.attrs["hits"]
    n_hits = [held_out.get(check.held_out_name(name, line)) for line, name in enumerate(controls["guide"])]
    label = result.facts.controls[0] if len(result.facts.controls) == 1 else "control"
    controls = controls.assign(perturbation=label, n_hits=pd.array(n_hits, "Int64"), active=False, control=True)
    controls = controls.assign(n_other_hits=controls["n_hits"], n_siblings=0, has_phenotype=False)
    return pd.concat([guides.assign(control=False), controls], ignore_index=True)


def _umis(run: Run) -> tuple[Floats, Floats] | None:
    """Return the guides' UMI counts in the cells where they were called, and in the others; `None` without counts."""
    if run.design is None or (carries := run.design.cells.carries) is None:
        return None
    counts = read_guide_counts(run.screen, run.design.cells.source, run.result.asked.layer, prefers_calls=False).values
    if counts.shape != carries.shape or counts.data.max(initial=0) <= 1:
        return None
    counts = type(counts)((as_umis(counts.data, must_be_whole=False), counts.indices, counts.indptr), counts.shape)
    called = counts.multiply(carries)
    return called.data, (counts - called).data


def _cells_per_guide(run: Run) -> Floats | None:
    """Return each guide's number of cells; `None` where the cells' guides are not known."""
    if (design := run.design) is not None and design.cells.carries is not None:
        return np.asarray(design.cells.carries.sum(axis=0), dtype=np.float64)
    if design is None or design.guides is None or not run.has_cells:
        return None
    return np.bincount(design.guides.codes[design.guides.codes >= 0]).astype(np.float64)
