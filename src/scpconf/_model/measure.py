"""The first step: fit the model, and keep each perturbation's comparison as a result for all later steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scpconf._design.design import Design
from scpconf._io.screen import Screen
from scpconf._model import counts, depth, nuisances, replicates, signature
from scpconf._model.arrays import OF_CONTROL_GUIDES, Model, flag_genes
from scpconf._model.caveats import RestsOn, RowParts
from scpconf._model.contrast import Contrast
from scpconf._model.control_cells import Shapes, describe_readouts, doubt_tails
from scpconf._model.control_guides import ControlGuides, concentrations, list_control_guides
from scpconf._model.fit import Fit, PartSums
from scpconf._model.levels import RelativeVariance
from scpconf._model.splits import PartMeans, Split
from scpconf._model.units import Units
from scpconf._result.empty_genes import about_all_genes
from scpconf._result.result import Result
from scpconf._tally.cells import Cells, SharedPass
from scpconf._tally.tally import COUNTS, LOGS, Parts
from scpconf._util import findings
from scpconf.core._types import Array, Ints

MOST_GUIDE_PAIRS = 12_000_000  # guides × genes that are tallied at once, at 32 bytes each
CAVEATS = ("rests_on", "explained_by")
# The arrays that this step can write. Only release 0.3.0 wrote `control_parts` and `control_powers`.
FIELDS: tuple[str, ...] = (
    *OF_CONTROL_GUIDES,
    *OF_CONTROL_GUIDES.values(),
    *CAVEATS,
    *replicates.DEVIATIONS,
    *("linear_mean", "linear_variance", "linear_control_mean", "linear_control_variance"),
    *("control_parts", "control_powers"),
)


def sharing_a_pass_with_guides(design: Design) -> Design:
    """Return a design whose first pass also tallies each guide, for the table of guides, where that is cheap."""
    source, facts = design.source, design.facts
    is_plain = (
        facts.against == "control" and design.covariates is None and facts.guide_column not in (None, facts.pert_key)
    )
    if not is_plain or not isinstance(source, Cells) or source.matrix.by_column or source.matrix.has_own_scheduler:
        return design
    by_guide = design.by_guide()
    if not 0 < len(by_guide.rows) * len(design.narrowed().genes) <= MOST_GUIDE_PAIRS:
        return design
    members = Units.of(by_guide, list_control_guides(by_guide)).members
    return replace(design, source=replace(source, shared_pass=SharedPass(members)))


def effects(screen: Screen, design: Design, *, with_caveats: bool = False) -> Result:
    """Return a new result. The cells are read once, after a sample of the controls where that is needed first."""
    (result,) = in_parts(screen, design, [slice(0, len(design.rows))], with_caveats=with_caveats)
    return result


def in_parts(screen: Screen, design: Design, ranges: list[slice], *, with_caveats: bool = False) -> Iterator[Result]:
    """Yield a result for each range of the design's rows, all from one tally. Several ranges save memory.

    The ranges must cover all rows between them. With `split_cells` there can be only one.
    """
    assert sum(rows.stop - rows.start for rows in ranges) == len(design.rows)
    assert len(ranges) == 1 or design.n_halves == 1
    genes, columns, design = design.genes, design.columns, design.narrowed()
    guides = list_control_guides(design)
    parts = RowParts.of(design) if with_caveats and isinstance(design.source, Cells) else None
    model, per_gene = _fit_model(design, guides, None if parts is None else parts.split.parts, with_caveats)
    model, guide_means = _with_rivals(model) if with_caveats else model, None
    if parts is not None:
        split, sums = parts.split, PartSums(model.design, model.fit, parts.split.parts, slice(len(parts.split.row)))
        model = replace(model, rests_on=RestsOn(model.fit, parts, sums) if parts.is_large.any() else None)
        if (lines := parts.guides) is not None:
            guide_means = PartMeans(sums, lines, split.row[lines], split.names[lines], columns)
    of_rows, of_guides = concentrations(design, guides)
    table = design.rows.assign(unmatched_targets=np.array(design.genes.unmatched(design.rows["targets"]), object))
    table = table.assign(**of_rows, **({} if parts is None else {"parts": parts.names_by_row(len(table))}))
    guide_table, of_control_guides = model.of_control_guides(guides.table.assign(**of_guides))
    contrast = model.fit.contrast
    have_own_references = design.facts.against == "control" and (design.batches or contrast.gap.shape[1])

    for rows in ranges:
        own = replace(design, rows=table.iloc[rows].reset_index(drop=True))
        units = model.fit.units.perturbations if len(ranges) == 1 else rows
        arrays, scored = model.of_units(units), slice(units.stop - len(own.rows), units.stop)
        status, result = flag_genes(own, arrays), model.as_result(own.rows, units, arrays)
        if model.depth is not None:
            nuisances.report_sizes(own, arrays, model.depth.is_exact)
        elif design.facts.rows_are == "groups" and design.facts.against == "control" and len(ranges) == 1:
            nuisances.doubt_table(design, arrays["difference"], result.per_gene["control_mean"])
        result = replace(
            result,
            rows=result.rows.assign(**({"one_count": counts.one_count(result)} if counts.has_means(result) else {})),
            per_row={"control_errors": contrast.reference_errors(scored)} if have_own_references else {},
            per_gene={**result.per_gene, **per_gene, "status": status},
            features={**result.features, **of_control_guides},
            skipped=design.skipped,
            control_guides=guide_table,
            guide_means=guide_means,
        )
        if design.facts.flipped or signature.is_control_minus_cell(screen, design, result):
            result = _with_signs_turned(result)
        yield about_all_genes(result, genes, columns)


def part_means(design: Design, split: Split, rows: Ints) -> PartMeans:
    """Read the cells again, and return the means of the parts of some `rows`, under the same model as the effects."""
    split, narrow = split.take(np.isin(split.row, rows)), design.narrowed()
    with findings.collecting():  # they were told with the effects
        model = _fit_model(narrow, list_control_guides(narrow), split.parts, reports_columns=False)[0]
    sums = PartSums(model.design, model.fit, split.parts, slice(len(split.row)))
    return PartMeans(sums, np.arange(len(split.row)), split.row, split.names, design.columns)


def _fit_model(
    design: Design, guides: ControlGuides, parts: Parts | None, reports_columns: bool
) -> tuple[Model, dict[str, Array]]:
    """Read the cells, and fit the columns and depth on the controls. Also returns what the tests need of each gene.

    Without `adjust`, columns and depth are still fitted, for the findings only. Named replicates always count.
    """
    source, facts, adjusts = design.source, design.facts, bool(design.asked.adjust)
    units = Units.of(design, guides)
    contrast = Contrast.of(design, units)
    if not isinstance(source, Cells):
        return Model(design=design, fit=Fit.of(design, units, contrast), logs=slice(None)), {}
    has_counts = facts.non_negative and facts.unit_used != "linear"
    source = replace(source, unlog=facts.to_natural_log * has_counts)
    design, logs = replace(design, source=source), LOGS if has_counts else slice(None)

    by_replicate = replicates.parts_by_replicate(design, units)
    fit = Fit.of(design, units, contrast, Parts.joined(parts, by_replicate))
    if columns := nuisances.columns_that_can_be_fitted(design):
        adjusted = fit.with_columns(design, columns)
        if reports_columns:
            nuisances.report_columns(design, adjusted, COUNTS if has_counts else logs)
        named = design.cells.screen.columns_in(design.asked.replicate_key)
        fit = adjusted if adjusts else fit.with_columns(design, [own for own in columns if own.name in named])
    levels = [design.batch] * bool(design.batches) + [column.codes for column in columns]
    relative_variance = RelativeVariance(design, units.members, levels, logs) if levels and adjusts else None
    model = Model(design=design, fit=fit, logs=logs, relative_variance=relative_variance)
    if by_replicate is not None:
        model = replace(model, replicates=replicates.Replicates(design, fit, by_replicate))
    if not facts.non_negative:
        return model, {} if design.readout_units is None else describe_readouts(design)

    one_count, is_exact = depth.worth_of_one_count(design, source)
    with np.errstate(all="ignore"):
        shapes = Shapes.of(design, source, one_count)
    per_gene = {"control_skewness": shapes.skewness} if adjusts else {}
    if not adjusts:
        doubt_tails(shapes, float(design.rows["n_cells"].median()) / design.n_halves)
    if one_count is None:
        return model, per_gene
    context = np.concatenate([np.tile(own, design.n_halves) for own in (design.row_context, guides.context)])
    sizes = depth.DepthAdjustment.of(design, fit, context, one_count, is_exact, shapes)
    return replace(model, depth=sizes), per_gene | ({"count_skewness": shapes.count_skewness} if sizes.applies else {})


def _with_rivals(model: Model) -> Model:
    """Return the model that also looks at each other column that moves the control cells."""
    design, fit = model.design, model.fit
    adjusted, rivals = [] if fit.contrast.levels is None else fit.contrast.levels.columns, dict[int, Fit]()
    if isinstance(design.source, Cells):
        nuisances.report_pooled(design, fit, model.logs)
    for code, column in enumerate(design.obs_columns.examined if isinstance(design.source, Cells) else (), 1):
        if nuisances.can_explain(design, column):
            rival = fit.with_columns(design, [*adjusted, column])
            rivals |= {code: rival} if nuisances.moves_genes(fit, rival, model.logs) else {}
    if len(rivals) > 1:
        rivals[0] = fit.with_columns(design, [*adjusted, *(design.obs_columns.examined[code - 1] for code in rivals)])
    return replace(model, rivals=rivals)


def of_counts(screen: Screen, design: Design, result: Result) -> Result:
    """Return a result like this one whose effects and variances are of the tested cells' normalised counts.

    The cells are read only if the result holds no mean counts of those cells.
    """
    if design.asked.split_cells or "linear_mean" not in result.pairs:
        asked = replace(design.asked, effect="difference", fold_change="counts")
        with findings.collecting():  # they were told with the effects
            result = effects(screen, replace(design, half=design.n_halves - 1 - design.half, asked=asked))
    mean, variance = counts.control_counts(result)
    of_rows = result["linear_control_mean"] if "linear_control_mean" in result.pairs else mean[result.row_context]
    pairs = {"effect": result["linear_mean"] - of_rows, "variance": result["linear_variance"]}
    pairs["linear_mean"] = result["linear_mean"]
    pairs |= {"control_variance": result["linear_control_variance"]} if design.facts.against == "rest" else {}
    rows = result.rows.drop(columns=["tested_n_cells", "tested_n_control"], errors="ignore")
    per_gene = {"control_mean": mean, "control_variance": variance, "status": result.per_gene["status"]}
    return replace(result, rows=rows, pairs=pairs, per_gene=per_gene)


def _with_signs_turned(result: Result) -> Result:
    """Negate all effects: the pair arrays in place, and copies of the features, which several results share."""
    for name in filter(lambda name: name.endswith("effect"), result.pairs):
        np.negative(result.pairs[name], out=result.pairs[name])
    features = {name: -array if name.endswith("effect") else array for name, array in result.features.items()}
    return replace(result, features=features, facts=replace(result.facts, flipped=True))
