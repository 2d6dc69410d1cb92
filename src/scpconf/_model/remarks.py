"""What to tell the user of how their screen was read."""

from __future__ import annotations

import re

from scpconf._design.design import Design, row_names
from scpconf._io.names import split_label
from scpconf._io.screen import Screen, in_memory
from scpconf._io.units import name_of_base
from scpconf._result.result import Result
from scpconf._tally.cells import Cells
from scpconf._util import findings, messages
from scpconf._util.messages import listing

_ENSEMBL = re.compile(r"ENS[A-Z]*G\d+")


def report(result: Result, design: Design) -> None:
    """Log what was detected and left out, and warn of what looks wrong."""
    facts, screen, source = result.facts, design.cells.screen, design.source
    against = {"control": listing(facts.controls), "rest": "all other cells", "nothing": "zero"}
    where = "the guide matrix" if facts.pert_key is None else f"`.obs[{facts.pert_key!r}]`"
    messages.log_info(
        f"effects of {len(result.rows):,} perturbations in {where} "
        f"against {against[facts.against]}; the rows are {facts.rows_are}"
    )
    for name in ("layer", "gene_symbols", "n_cells_key", "variance_layer"):
        if getattr(facts, name) != getattr(result.asked, name):
            messages.log_info(f"detected {name}={getattr(facts, name)!r}")
    if facts.guide_column is not None or facts.high_moi:
        n_guides = len(result.control_guides)
        messages.log_info(f"{n_guides:,} control guides or wells in {facts.guide_column or where!r}")
    if facts.normalized:
        size = "each row's sum" if result.applied.size_key is None else f"`.obs[{result.applied.size_key!r}]`"
        messages.log_info(f"the values are counts: normalised to 10,000 by {size}, then log1p, on the fly")
        if isinstance(source, Cells) and source.depths is not None and source.depths.left_out.any():
            names = listing(result.genes.shown[source.depths.left_out])
            text = f"{names} hold a large and varying share of the reads, and were left out of the cells' sizes."
            findings.adjusted("composition", text, fix="adjust=None turns that off.")
    else:
        unit = name_of_base(facts.log_base) if facts.unit_used == "log" else facts.unit_used
        total = "" if facts.log_total is None else f" of cells scaled to {facts.log_total:,.0f}"
        summed = ", but for dividing the sums by their numbers of cells" if facts.were_sums else ""
        messages.log_info(f"the values are in the unit {unit!r}{total}, and are used as they are{summed}")
        if result.asked.size_key is not None:
            findings.note(
                "sizes",
                "`size_key` was not used, since the values were not normalised.",
                fix="normalize=True forces that.",
                is_loud=True,
            )
    if facts.flipped:
        messages.log_info("the values are control minus cell, as Mixscape's X_pert is: the effects' signs were turned")
    if facts.n_dropped:
        messages.log_info(f"dropped {facts.n_dropped:,} rows that are unassigned, or lack a label, batch or context")
    if len(result.skipped):
        names = listing(result.skipped["perturbation"].unique())
        text = f"Skipped {names} ({result.skipped['reason'].iloc[0]}): their effects are unknown."
        findings.adjusted("skipped", text, row_names(result.skipped))
    _report_targets(result, screen)
    kinds = {
        "constant": "Constant genes",
        "non-finite": "Genes with missing or infinite values",
        "other feature": "Features that are no genes",
    }
    for status, what in kinds.items():
        if (flagged := (result.per_gene["status"] == status).any(axis=0)).any():
            text = f"{what} get no test and no interval among the genes: {listing(result.genes.shown[flagged])}."
            findings.note("genes", text, is_loud=status != "constant")


def _report_targets(result: Result, screen: Screen) -> None:
    """Report the targets that match no gene: in the log if others do match, and as a finding if none does."""
    unmatched = {name for joined in result.rows["unmatched_targets"] if joined for name in split_label(joined, "+")}
    if not unmatched:
        return
    if any(map(len, result.targets())):
        messages.log_info(f"targets that are not measured, or that match several genes: {listing(sorted(unmatched))}")
        return
    message = f"No target matches a gene: they look like {listing(sorted(unmatched), 3)}, and the genes like "
    message += f"{listing(result.genes.shown[:3])}."
    if fix := _why_nothing_matches(unmatched, result, screen):
        findings.doubt("targets", f"{message} Knock-downs and descendants need the match.", fix=fix)
    else:
        findings.note(
            "targets",
            message,
            fix="If the labels stand for genes, map them with `targets=` or `gene_symbols=`.",
            is_loud=True,
        )


def _why_nothing_matches(targets: set[str], result: Result, screen: Screen) -> str | None:
    """Look for the reason that no target matches a gene, and return advice to the user; `None` if none is found.

    The reasons are symbols in another column of `var`, another letter case, and Ensembl identifiers on one side only.
    """
    var = in_memory(screen.adata.var)[slice(None) if result.genes.is_gene is None else result.genes.is_gene]
    for name in var:
        if var[name].dtype.kind not in "fiub" and name != result.genes.symbol_key and var[name].isin(targets).any():
            return f"Pass gene_symbols={name!r}."
    genes = [str(name) for name in result.genes.shown]
    if {name.casefold() for name in targets - set(genes)} & {name.casefold() for name in genes}:
        return "They differ in letter case, as mouse and human symbols do: respell them, or map them in `targets=`."
    genes_are_ids, targets_are_ids = (any(_ENSEMBL.match(name) for name in names) for names in (genes, targets))
    are_symbols = sum(name.replace("-", "").isalnum() for name in targets) > len(targets) / 2  # and no enhancers
    if genes_are_ids != targets_are_ids and are_symbols:
        return (
            "One side has Ensembl identifiers: put the other names in a column of `.var` and name it in "
            "`gene_symbols=`, or map the labels in `targets=`."
        )
    return None
