"""A predictor's output, lined up with the screen's genes and labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, TypeGuard

import numpy as np
import pandas as pd

from scpconf._guides.labels import canonical, is_unassigned
from scpconf._io.genes import Genes
from scpconf._io.matrix import Stored
from scpconf._io.names import text
from scpconf._io.table import is_path
from scpconf._predictions import fold_changes, units
from scpconf._predictions.forms import Reader, Sheet, key_label
from scpconf._predictions.models import NAMES
from scpconf._predictions.names import Vocabulary
from scpconf._predictions.plausibility import are_the_measurements
from scpconf._result.result import Result
from scpconf._util import findings, messages
from scpconf._util.arguments import OneOrMore, as_list
from scpconf._util.checks import check_choice
from scpconf._util.messages import listing
from scpconf._util.options import Options
from scpconf.core._threads import slices
from scpconf.core._types import Array, Floats, Ints

_EMBEDDING = re.compile("pca|umap|tsne|diffmap|spatial|guide", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class AlignOptions(Options):
    """How to read a model's output. `pp.align_predictions` describes each option."""

    genes: OneOrMore | None = None
    values: Literal["effect", "expression", "log2_fold_change"] | None = None
    against: Literal["observed", "predicted"] | None = None
    pert_key: str | None = None
    control: OneOrMore | None = None
    context_key: str | None = None
    layer: str | None = None
    obsm: str | None = None
    separator: str | None = None

    def check(self) -> None:
        """Check the two choices."""
        check_choice("values", self.values, (None, "effect", "expression", "log2_fold_change"))
        check_choice("against", self.against, (None, "observed", "predicted"))


@dataclass(frozen=True)
class Predictions:
    """Predicted effects of measured and unmeasured perturbations on the screen's genes; NaN where there is none."""

    labels: list[str]  # as the screen would name them; never the control
    contexts: list[str] | None  # of each line; None if the lines hold for every context
    effect: Floats  # float32, lines × genes
    scale: Floats | None = None  # the predictor's own uncertainty: positive, or NaN

    def lines(self, rows: pd.DataFrame) -> Array:
        """The line of each of the `rows` (with `perturbation`, and maybe `context`), or -1."""
        if self.contexts is None or "context" not in rows:
            return np.asarray(pd.Index(self.labels).get_indexer(rows["perturbation"]))
        mine = pd.MultiIndex.from_arrays([self.labels, self.contexts])
        return np.asarray(mine.get_indexer(pd.MultiIndex.from_frame(rows[["perturbation", "context"]])))


def align(
    result: Result,
    predictions: object,
    options: AlignOptions | None = None,
    *,
    scale: object = None,
    namings: Sequence[Genes] = (),
    cell_types: dict[str, set[str]] | None = None,
) -> Predictions:
    """Line up predictions in any form. Without options, a form that leaves something open is refused.

    `namings` are further names for the screen's genes, and `cell_types` are those of its cells.
    """
    options = options or AlignOptions()
    values, against, separator = options.values, options.against, options.separator
    if is_path(predictions) and not Path(predictions).expanduser().is_file():
        raise (FileNotFoundError if Path(predictions).suffix else ValueError)(
            f"There is no file {str(predictions)!r}, and no predictor of that name. The built-in ones, which the `tl` "
            f"functions take, are {listing(NAMES)}."
        )
    if isinstance(predictions, tuple):
        predictions, scale = _from_gears(predictions, scale)
    screen = _vocabulary(result, options.control, namings)
    reader = Reader(
        screen,
        genes=options.genes,
        pert_key=options.pert_key,
        context_key=options.context_key,
        layer=options.layer,
        obsm=options.obsm,
        cell_types=cell_types or {},
        are_effects=values in ("effect", "log2_fold_change"),
        normalize=units.takes_logs(result) and result.asked.normalize is not False,
    )
    sheet = replace(reader, size_key=result.applied.size_key).read(predictions)
    if options.context_key is not None and not result.contexts:
        raise ValueError("The screen's result has no contexts. Compute it with `context_key`, or drop that here.")
    separator = "_" if separator is None and sheet.form == "vectors" else separator
    if isinstance(scale, np.ndarray):
        if scale.shape != getattr(predictions, "shape", None) or scale.shape != sheet.values.shape:
            raise ValueError("A bare array as `scale` must be shaped like a wide table of predictions. Pass a table.")
        sheet, scale = replace(sheet, scale=scale.astype(np.float32)), None

    table = _line_up(screen, sheet, separator, report=True)
    is_named = values is None and against is None and sheet.form == "table" and fold_changes.is_named_so(sheet.name)
    are_folds = is_named or values == "log2_fold_change"
    are_expression = (not are_folds or against is not None) and units.are_expression(
        result, sheet, table.effect, values, against
    )
    if are_expression:
        units.to_effects(result, sheet, table.labels, table.contexts, table.effect, against)
    table = _take(table, np.flatnonzero([bool(label) for label in table.labels]))
    if not table.labels:
        raise ValueError("The predictions are for the control alone. Check their labels, and `control`.")
    if np.isnan(np.fmax.reduce(table.effect, axis=None)):
        raise ValueError("The predictions have no finite value for any gene of the screen. Check the model's output.")
    if scale is not None:
        table = replace(
            table, scale=_scale(replace(reader, are_effects=True, layer=None, obsm=None), scale, separator, table)
        )
    if table.scale is not None:
        _check_scale(table, table.scale)
    if are_folds:
        table = _from_fold_changes(result, table, sheet.name if is_named else "log2 fold change")
    elif values is None and not are_expression and sheet.effect is None and fold_changes.can_convert(result):
        rows = np.flatnonzero((lines := table.lines(result.rows)) >= 0)
        rows = rows[:: max(len(rows) // 200, 1)]
        fold_changes.ask_if_scaled_so(result, rows, table.effect[lines[rows]])
    if sheet.form == "cells" and options.obsm is None and options.layer is None:
        _refuse_the_input_cells(result, table, getattr(predictions, "obsm", {}))
    n_measured = len(screen.measured.intersection(table.labels))
    messages.log_info(
        f"predictions for {n_measured:,} of the screen's {len(screen.measured):,} perturbations, "
        f"and for {len(set(table.labels)) - n_measured:,} that it does not have"
    )
    return table


def _from_fold_changes(result: Result, table: Predictions, name: str) -> Predictions:
    """Turn fold changes, of the kind that `name` says, into the unit of the screen's effects. Their scale follows."""
    if result.asked.effect != "lfc" and result.facts.against == "nothing":
        return table  # the screen came as effects, which are in the user's own unit too
    if result.asked.effect != "lfc" and not fold_changes.can_convert(result):
        raise ValueError(
            "The predictions are fold changes, and the screen's values are no expression, so they have none. Predict "
            "differences of those values, or pass values='effect' to `pp.align_predictions` to take them as they are."
        )
    if table.contexts is None and result.contexts:  # one fold change is another effect in each context
        lines = np.tile(np.arange(len(table.labels)), len(result.contexts))
        contexts = [context for context in result.contexts for _ in table.labels]
        scale = None if table.scale is None else table.scale[lines]
        table = Predictions(table.labels * len(result.contexts), contexts, table.effect[lines], scale)
    context = (
        pd.Index(result.contexts).get_indexer(table.contexts) if table.contexts else np.zeros(len(table.labels), int)
    )

    def converted(values: Floats) -> Floats:
        return values if result.asked.effect == "lfc" else fold_changes.as_differences(result, context, values)

    log2 = fold_changes.in_log2(name, table.effect)
    if result.asked.effect != "lfc":
        problem = (
            f"The predictions are fold changes ({name!r}), and were turned into differences of mean log expression."
        )
        findings.note("predictions", problem, fix="effect='lfc' keeps both as fold changes.", is_loud=True)
    if table.scale is None:
        return replace(table, effect=converted(log2))
    reach = fold_changes.in_log2(name, table.effect + table.scale) - log2
    return replace(table, effect=converted(log2), scale=(converted(log2 + reach) - converted(log2 - reach)) / 2)


def _refuse_the_input_cells(result: Result, table: Predictions, obsm: Mapping[str, Stored]) -> None:
    """State and CPA leave their input in `.X`, and write their output to `.obsm`."""
    outputs = [name for name, values in obsm.items() if not _EMBEDDING.search(name) and values.shape[-1] > 3]
    if outputs and are_the_measurements(
        result, result.select(None), take_lines(table.effect, table.lines(result.rows))
    ):
        raise ValueError(
            "The predicted cells in `.X` are the measured ones, so they are the model's input. Name its output in "
            f"`obsm=` of `pp.align_predictions`: one of {listing(outputs)}."
        )


def _vocabulary(result: Result, control: OneOrMore | None, namings: Sequence[Genes]) -> Vocabulary:
    facts, measured = result.facts, frozenset(result.rows["perturbation"])
    controls = set(facts.controls)
    if control is not None:
        controls.update(map(text, as_list(control)))
    separators = [*facts.separators, "+"] if facts.separators else []  # results always join by "+"

    def label(name: str) -> str:
        return (
            name
            if name in measured and name not in controls
            else canonical(name, separators, controls, facts.reserved_genes)
        )

    return Vocabulary(
        namings=[result.genes, *namings],
        measured=measured,
        label=label,
        contexts=result.contexts,
        pert_key=facts.pert_key,
        context_key=result.asked.context_key,
    )


def _from_gears(pair: tuple[object, ...], scale: object) -> tuple[object, object]:
    """With uncertainty, GEARS adds exp(−mean log variance) for each perturbation: a precision, not a spread."""
    if len(pair) != 2 or not isinstance(pair[0], Mapping) or not _is_per_row(pair[1]):
        raise TypeError(
            "A tuple of predictions must be what GEARS returns with uncertainty: a mapping of vectors, and a mapping "
            "of one number for each perturbation. Pass any other uncertainty as `scale=` to `pp.align_predictions`."
        )
    if scale is not None:
        raise ValueError("The tuple of predictions holds an uncertainty already. Drop `scale`, or pass its first part.")
    with np.errstate(divide="ignore"):
        return pair[0], {key: np.sign(value) / np.sqrt(np.abs(value)) for key, value in pair[1].items()}


def _is_per_row(scale: object) -> TypeGuard[Mapping[object, float]]:
    if not isinstance(scale, Mapping | pd.Series) or (isinstance(scale, pd.Series) and scale.index.nlevels > 1):
        return False
    return all(np.ndim(value) == 0 and not isinstance(value, Mapping) for _, value in scale.items())


def _line_up(screen: Vocabulary, sheet: Sheet, separator: str | None, report: bool) -> Predictions:
    """A copy of the sheet on the screen's genes, with one line for each label (empty for the control) and context."""
    labels = [screen.split(name, separator) if separator else screen.label(name) for name in sheet.labels]
    if report and separator is None:
        unsplit = [name for name in labels if "_" in name and name not in screen.measured]
        if pairs := [name for name in unsplit if screen.split(name, "_") in screen.measured]:
            messages.log_warning(
                f"{listing(pairs, 3)} would match the screen with `pp.align_predictions(separator='_')`"
            )
    contexts = sheet.contexts or [""] * len(labels)
    if sheet.contexts and not screen.contexts and len(set(contexts)) > 1:
        raise ValueError(
            f"The predictions are for the contexts {listing(sorted(set(contexts)))}, and the screen's result has "
            "none. Compute it with `context_key=`, or keep the predictions of one context."
        )
    has_contexts = bool(sheet.contexts and screen.contexts)
    if unknown := sorted(set(contexts) - set(screen.contexts)) if has_contexts else []:
        if len(unknown) == len(set(contexts)):
            raise ValueError(
                f"The predictions are for the contexts {listing(unknown)}, and the screen has "
                f"{listing(screen.contexts)}. Use the screen's names."
            )
        messages.log_warning(f"left out predictions for contexts that the screen does not have: {listing(unknown)}")
    counted = Counter(key for key, label in zip(zip(sheet.labels, contexts, strict=True), labels, strict=True) if label)
    if twice := [name for (name, _), n in counted.items() if n > 1 and not is_unassigned(name)]:
        raise ValueError(
            f"The predictions have several rows for {listing(twice)}. Keep or average them to one each; if they "
            "are for different contexts, add a column 'context'."
        )
    members: dict[tuple[str, str], list[int]] = {}
    for row, key in enumerate(zip(labels, contexts, strict=True)):
        if key[1] not in unknown and (key[0] in screen.measured or not is_unassigned(sheet.labels[row])):
            members.setdefault(key, []).append(row)
    if not members:
        raise ValueError(f"The predictions name no perturbation, only {listing(sheet.labels)}. Check `pert_key`.")
    groups, source = list(members.values()), screen.columns(sheet.genes, report, sheet.from_file)
    if report and (merged := [label for (label, _), rows in members.items() if label and len(rows) > 1]):
        messages.log_info(f"averaged the predictions for different spellings of {listing(merged)}")
    effect = _gather(sheet.values, groups, source, sheet.n_cells)
    scale = None if sheet.scale is None else _gather(sheet.scale, groups, source, None)
    return Predictions(
        [key[0] for key in members], [key[1] for key in members] if has_contexts else None, effect, scale
    )


def _gather(values: Floats, groups: list[list[int]], source: Ints, n_cells: Floats | None) -> Floats:
    """The mean of each group of rows in the columns `source`. An infinite value is a missing one."""
    out, absent = np.empty((len(groups), len(source)), dtype=np.float32), np.flatnonzero(source < 0)
    n_infinite = 0
    for lines in slices(*out.shape):
        block = out[lines]
        block[:] = values[[rows[0] for rows in groups[lines]]][:, source]
        for line, rows in zip(block, groups[lines], strict=True):
            if len(rows) > 1:
                part = values[rows][:, source]
                weight = np.isfinite(part) * (1.0 if n_cells is None else n_cells[rows, None])
                with np.errstate(invalid="ignore"):
                    line[:] = np.where(weight > 0, part * weight, 0).sum(axis=0) / weight.sum(axis=0)
        block[:, absent] = np.nan
        infinite = np.isinf(block)
        block[infinite], n_infinite = np.nan, n_infinite + int(np.count_nonzero(infinite))
    if n_infinite:
        messages.log_warning(f"{n_infinite:,} predictions or scales are infinite: those pairs get no interval")
    return out


def _take(table: Predictions, lines: Ints) -> Predictions:
    if len(lines) == len(table.labels):
        return table
    contexts = None if table.contexts is None else [table.contexts[k] for k in lines]
    scale = None if table.scale is None else table.scale[lines]
    return Predictions([table.labels[k] for k in lines], contexts, table.effect[lines], scale)


def _scale(reader: Reader, scale: object, separator: str | None, table: Predictions) -> Floats:
    """A scale in any form of predictions, or one number for each perturbation, on the lines of `table`."""
    if _is_per_row(scale):
        names, column = [key_label(key) for key, _ in scale.items()], np.array([v for _, v in scale.items()], "f4")
        values = np.broadcast_to(column[:, None], (len(names), table.effect.shape[1]))
        sheet = Sheet("table", names, None, [reader.screen.genes.shown.tolist()], values)
    else:
        try:
            sheet = reader.read(scale)
        except TypeError:
            raise TypeError(
                "`scale` must have the form of the predictions, or map each perturbation to one number."
            ) from None
    own = _line_up(reader.screen, sheet, separator, report=False)
    if own.contexts is not None and table.contexts is None:
        raise ValueError("`scale` has contexts and the predictions have none. Give both the same rows.")
    rows = pd.DataFrame({"perturbation": table.labels} | ({"context": table.contexts} if table.contexts else {}))
    return take_lines(own.effect, own.lines(rows))


def take_lines(values: Floats, lines: Ints) -> Floats:
    """The given lines of a table, with NaN for -1."""
    taken = values[lines]
    taken[lines < 0] = np.nan
    return taken


def _check_scale(table: Predictions, scale: Floats) -> None:
    """Refuse what cannot be a spread, and turn a scale of zero into a missing one."""
    if (negative := (scale < 0).any(axis=1)).any():
        raise ValueError(
            f"The scale is negative for {listing(np.array(table.labels)[negative], 3)}. It must be a spread, such "
            "as a standard deviation; of a log variance, take exp(x / 2)."
        )
    scale[scale == 0] = np.nan
    predicted = ~np.isnan(table.effect)
    if n_lacking := np.count_nonzero(predicted & np.isnan(scale)):
        if n_lacking == np.count_nonzero(predicted):
            raise ValueError("No prediction has a positive, finite scale. Check that `scale` has the same labels.")
        messages.log_warning(
            f"{n_lacking:,} predictions have no positive, finite scale: score='predictor' leaves them out"
        )
