"""What to tell of depth, composition and columns. The model allows for them whether or not they are worth telling."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import special

from scpconf._design.design import Design, row_names
from scpconf._design.obs_columns import Column, is_named_like_conditions, was_set_before
from scpconf._design.replicates import without_controls
from scpconf._model.depth import SMALL_SHIFT
from scpconf._model.fit import Fit
from scpconf._tally.members import as_members, as_shares
from scpconf._util import findings
from scpconf._util.messages import listing
from scpconf.core._moments import TARGET_SUM
from scpconf.core._threads import slices
from scpconf.core._types import Array, Bools, Floats

_MANY_GENES = 0.05  # the share of a row's genes that must be shifted for an adjustment to be worth telling
_LARGE_FACTOR = 0.2  # the log of a composition factor from which not adjusting raises a Python warning
_HIT_Z, _MANY_HITS = 3.5, 5  # standard errors from which a pair counts as a hit here, and the hits that are many
_CLEAR_Z, _MOST = 2.0, 2 / 3  # standard errors from which a shift or an effect is clear, and the share that is most
_POOLED_GENES, _CLEAR_CHANCE = 0.1, 1e-4  # a column is said to be pooled if it moves this share of the genes so clearly
_WORTH_EXAMINING = 0.01  # the chance with which a random column is examined, which costs only time
_DOMINANT_SHARE, _CLEAR_MOVE = 0.1, 0.3  # a gene with this share of the reads is named, if its mean log moves so far
_CONTROLS_IN_A_LEVEL = 5  # on average, for a column to be examined
_UNEVEN_SHARE = 0.25  # of a table's row, which lies in other levels than its controls
_ONE_WAY, _SHARED_SHIFT = 0.85, 0.05  # in a table, this share of a row's genes moving one way, typically by this much


def _beyond_chance(pvalues: Floats) -> Bools:
    """Mark the rows that pass a Bonferroni threshold, or if many have p < 0.01, all of those.

    The rows share the error of the controls, so it takes many small p-values to show more than chance.
    """
    are_many = (pvalues < 0.01).sum() > max(0.15 * len(pvalues), 3)
    return np.asarray(pvalues < (0.01 if are_many else findings.FALSE_ALARMS / len(pvalues)))


def _dominant_movers(design: Design, of_rows: Mapping[str, Array], rows: Bools) -> list[str]:
    """Name the genes that hold a large share of the reads in some of these rows, and have clearly moved there."""
    if "linear_mean" not in of_rows:
        return []
    mean, factor, effect = (
        of_rows[name][np.flatnonzero(rows)] for name in ("linear_mean", "composition", "difference")
    )
    is_dominant = (mean * factor[:, None] > _DOMINANT_SHARE * TARGET_SUM) & (np.abs(effect) > _CLEAR_MOVE)
    return list(design.genes.shown[is_dominant.any(axis=0)])


def report_sizes(design: Design, of_rows: Mapping[str, Array], is_exact: bool) -> None:
    """Report the rows whose depth or composition shifts many genes, from what `DepthAdjustment.mend` found."""
    texts = {
        "depth": "The cells of {} differ in depth from their controls, and normalising leaves that in sparse genes.",
        "composition": "Under {}, some genes hold more or less of the reads, which makes all others seem to move.",
    }
    for kind, text in texts.items():
        z, shifted = (of_rows[f"{kind}_{name}"][: len(design.rows)] for name in ("z", "shift"))
        is_told = _beyond_chance(2 * special.ndtr(-np.abs(z))) & (shifted > _MANY_GENES)
        if not len(rows := row_names(design.rows)[is_told]):
            continue
        problem, remedy = text.format(listing(rows, 3)), "That was taken out of their effects and tests."
        if kind == "composition" and (genes := _dominant_movers(design, of_rows, is_told)):
            problem += f" Among them, {listing(genes, 3)} hold much of each cell's total."
        if is_exact:
            warns = kind == "depth" or np.abs(of_rows["log_factor"]).max() > _LARGE_FACTOR
            findings.mendable(bool(design.asked.adjust), kind, problem, remedy, rows, warns=bool(warns))
        else:
            findings.doubt(kind, f"{problem} That cannot be mended on these logs: pass the raw counts.", rows)


def columns_that_can_be_fitted(design: Design) -> list[Column]:
    """Return the columns to adjust for, and report a doubt for those whose levels have too few control cells."""
    columns, is_reference = [], design.is_reference
    room = np.count_nonzero(design.fitted) / 2  # levels that can be fitted, and leave the controls some variance
    for column in sorted(design.obs_columns.adjusted, key=lambda column: len(column.levels)):
        block = np.where(design.used, design.stratum * len(column.levels) + column.codes, 0)
        n_cells, n_controls = (np.bincount(block, own) for own in (design.used, is_reference))
        if np.count_nonzero(n_controls) > room:
            problem = f"The column {column.name!r} has too many levels for the control cells, and was not adjusted for."
            findings.doubt("lanes", problem, fix="Merge like levels, or drop the column if it does not matter.")
            continue
        columns.append(column)
        room -= np.count_nonzero(n_controls)
        # A small level can lack controls by chance, and its few cells then do no harm.
        chance = (1 - is_reference.sum() / design.used.sum()) ** n_cells
        if (is_bare := (n_controls == 0) & (chance < findings.FALSE_ALARMS / len(n_cells))).any():
            levels = np.unique(np.flatnonzero(is_bare) % len(column.levels))
            findings.doubt(
                "lanes",
                f"The column {column.name!r} has no control cells in {listing((column.levels[k] for k in levels), 3)}, "
                "so whatever sets the cells there apart passes for an effect of their perturbations.",
                row_names(design.rows)[design.cells_of_rows.T @ is_bare[block] > 0],
                fix=without_controls(bool(((n_controls > 0) & (n_cells > n_controls)).any())),
            )
    return columns


def _uneven_pvalues(design: Design, fit: Fit) -> Floats:
    """Return each unit's p-value, by Pearson's test, for being spread over the fit's levels as its reference is."""
    levels, plain, stratum = fit.contrast.levels, fit.without_levels.contrast, fit.units.stratum
    assert levels is not None
    n_fitted = np.bincount(design.stratum[levels.fitted], minlength=design.n_strata)[stratum]
    chi2 = (fit.contrast.gap[:, plain.gap.shape[1] :] ** 2).sum(axis=1) * n_fitted / plain.variance
    return np.asarray(special.chdtrc(np.maximum(levels.rank[stratum], 1), chi2))


def _what_levels_did(fit: Fit, rows: slice, columns: slice) -> Bools:
    """Return 3 × rows: whether the levels shifted many genes, took many hits, and left a part of what they took."""
    with np.errstate(all="ignore"):
        before, after = (own.compare(rows).of_columns(columns) for own in (fit.without_levels, fit))
        error = np.sqrt(before.control_variance * fit.without_levels.contrast.variance[rows, None])
        z, shift = after.effect / error, (before.effect - after.effect) / error
        n_lost = ((np.abs(z + shift) > _HIT_Z) & (np.abs(z) < _MOST * np.abs(z + shift))).sum(axis=1)
        # What is left of a real effect points the same way as what was taken out of it. Noise does not.
        is_far = np.abs(shift) > _CLEAR_Z
        n_same_way = (is_far & (z * np.sign(shift) > _CLEAR_Z)).sum(axis=1)
    is_shifted = (n_lost >= _MANY_HITS) | (np.mean(np.abs(shift) > SMALL_SHIFT, axis=1) > _MANY_GENES)
    return np.array(
        [is_shifted, n_lost >= _MANY_HITS, n_same_way >= np.maximum(_MOST * is_far.sum(axis=1), _MANY_HITS)]
    )


def report_columns(design: Design, fit: Fit, columns: slice) -> None:
    """Report the rows whose uneven spread over the fit's levels shifts their genes, and doubt sorted fractions."""
    levels, pvalues, n_rows = fit.contrast.levels, _uneven_pvalues(design, fit), len(design.rows)
    assert levels is not None
    is_uneven, found = _beyond_chance(pvalues[:n_rows]), np.zeros((3, n_rows), dtype=bool)
    for rows in (rows for rows in slices(n_rows, len(design.genes)) if is_uneven[rows].any()):
        found[:, rows] = _what_levels_did(fit, rows, columns)
    is_shifted, loses_hits, keeps_a_part = found
    names, where = row_names(design.rows), f"the column {listing(column.name for column in levels.columns)}"
    if len(rows_told := names[is_uneven & is_shifted]):
        problem = f"{listing(rows_told, 3)} are not spread over {where} as their controls are."
        remedy = "What that does to control cells was taken out of their effects."
        findings.mendable(bool(design.asked.adjust), "lanes", problem, remedy, rows_told)
    of_guides = pvalues[fit.units.control_guides]
    are_few = is_uneven.mean() <= 1 - _MOST and len(of_guides) > 0 and not _beyond_chance(of_guides).any()
    if design.asked.adjust and len(rows_told := names[is_uneven & ((loses_hits & are_few) | keeps_a_part)]):
        findings.doubt(
            "sorted lanes",
            f"Adjusting for {where} took many hits from {listing(rows_told, 3)}. If its values are fractions that were "
            "sorted after the perturbation, those hits are real.",
            rows_told,
            fix=f"If so, pass adjust=None. If not, say so with batch_key={levels.columns[-1].name!r}.",
            warns=False,
        )


def _share_elsewhere(design: Design, column: Column) -> Floats:
    """Return the share of each row's cells that would have to change their level to be spread as its reference is."""
    in_levels = as_members(column.codes, len(column.levels)).multiply(design.source.n_cells[:, None])
    strata = as_members(np.where(design.is_reference, design.stratum, -1), design.n_strata)
    own, theirs = (as_shares((one.T @ in_levels).tocsr()).toarray() for one in (design.cells_of_rows, strata))
    return np.asarray(np.abs(own - theirs[design.stratum_of(design.row_context, 0)]).sum(axis=1) / 2)


def can_explain(design: Design, column: Column) -> bool:
    """Whether a column has enough controls in its levels, and does not just regroup the perturbations, as a pathway."""
    n_controls = np.bincount(column.codes[design.fitted], minlength=len(column.levels))
    if not 1 < np.count_nonzero(n_controls) <= n_controls.sum() / _CONTROLS_IN_A_LEVEL:
        return False
    if design.facts.against == "control":
        return bool(np.mean(n_controls[column.codes[design.used]] > 0) > 0.5)
    return bool(np.median(_share_elsewhere(design, column)) < 0.5)  # all levels hold reference cells here


def _pvalues_of_columns(fit: Fit, rival: Fit, columns: slice) -> Floats:
    """Return each gene's p-value for not differing among the controls by the columns that `rival` adds to `fit`."""
    levels = rival.contrast.levels
    assert levels is not None
    n_fitted, n_added = np.count_nonzero(levels.fitted), (fit.control.n - rival.control.n).sum()
    with np.errstate(all="ignore"):
        before, after = (own.control.variance()[:, columns].sum(axis=0) for own in (fit, rival))
        chi2 = (before / after - 1) * (n_fitted - n_added) + n_added
    return np.asarray(special.chdtrc(max(n_added, 1), chi2[np.isfinite(chi2)]))


def moves_genes(fit: Fit, rival: Fit, columns: slice) -> bool:
    """Whether the column that `rival` adds to `fit` clearly moves a gene of the controls."""
    pvalues = _pvalues_of_columns(fit, rival, columns)
    return bool((pvalues * len(pvalues) < _WORTH_EXAMINING).any())


def report_pooled(design: Design, fit: Fit, columns: slice) -> None:
    """Name each column that could hold conditions: by its name, or since the controls differ by it in many genes.

    Each is fitted alone, because lanes usually lie within conditions, and would take up the difference.
    """
    named = design.cells.screen.columns_in(design.asked.replicate_key)
    of_sheet = [own for own in design.obs_columns.adjusted if not was_set_before(own.name) and own.name not in named]
    for column in (own for own in (*design.obs_columns.examined, *of_sheet) if can_explain(design, own)):
        pvalues = _pvalues_of_columns(fit.without_levels, fit.with_columns(design, [column]), columns)
        fix = f"If those are conditions, pass context_key={column.name!r}."
        if (pvalues < _CLEAR_CHANCE).sum() > _POOLED_GENES * len(pvalues):
            problem = f"The control cells differ by the column {column.name!r}, and its values were pooled."
            if not any(column is own for own in of_sheet):
                fix += f" If it was set before the perturbation, pass batch_key={column.name!r}."
        elif is_named_like_conditions(column.name):
            problem = f"The values of the column {column.name!r} were pooled, so opposite effects in them cancel."
        else:
            continue
        findings.note("pooled", problem, fix=fix, is_loud=True)


def doubt_table(design: Design, effect: Floats, control_mean: Floats) -> None:
    """Doubt the rows of a table of means that lie unevenly in a column, or whose common genes all move one way."""
    names = row_names(design.rows)
    for column in design.obs_columns.adjusted:
        if len(rows := names[_share_elsewhere(design, column) > _UNEVEN_SHARE]):
            problem = f"{listing(rows, 3)} are not spread over the column {column.name!r} as their controls are."
            findings.doubt("lanes", problem, rows, fix=f"Pass batch_key={column.name!r}.", warns=False)
    genes = np.argsort(-np.nan_to_num(control_mean).sum(axis=0))[: max(len(design.genes) // 10, 30)]
    if design.facts.non_negative and (design.facts.normalized or design.facts.unit_used == "log") and len(genes) >= 30:
        effect = np.nan_to_num(effect[:, genes])
        one_way = np.maximum(*(np.mean(side * effect > 0, axis=1) for side in (1, -1))) >= _ONE_WAY
        if len(rows := names[one_way & (np.abs(np.median(effect, axis=1)) > _SHARED_SHIFT)]):
            problem = (
                f"Under {listing(rows, 3)}, nearly all common genes move one way, as they do with depth or when a few "
                "genes take more of the reads. A table of means cannot be adjusted for that."
            )
            fix = "Start from the cells, or for summed counts pass normalize='robust'."
            findings.doubt("composition", problem, rows, fix=fix, warns=False)
