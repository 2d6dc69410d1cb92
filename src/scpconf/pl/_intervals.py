"""Measured effects against their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from scpconf._inference import shrinkage
from scpconf._inference.fold_changes import has_means, log2_fold_changes
from scpconf._model.evidence import plain_half_widths
from scpconf._result import store
from scpconf._result.result import Result
from scpconf._result.store import DEFAULT_KEY
from scpconf._util.arguments import Data, OneOrMore
from scpconf._util.checks import check_choice, check_count
from scpconf._util.docstrings import gene_or_genes, shared
from scpconf.core._types import Ints
from scpconf.pl import _style
from scpconf.pl._confidence import draw_confidence
from scpconf.pl._parts import effect_name

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_DRAWN = {"effect", "predicted", "lower", "upper", "de", "descendant", "fallback", *shrinkage.FIELDS}
_MEANT_FOR = {"unaffected": "if unaffected", "affected": "if affected", "any": "affected or not"}
_PROMISES = {
    "theorem": "coverage by theorem",
    "estimate": "coverage rests on an estimate",
    "none": "no coverage promise",
}


@gene_or_genes
@shared
def intervals(
    adata: Data,
    perturbation: OneOrMore | None = None,
    *,
    gene: OneOrMore | None = None,
    kind: Literal["auto", "band", "confidence"] = "auto",
    n_labels: int = 10,
    context: str | None = None,
    gene_symbols: str | None = None,
    key: str = DEFAULT_KEY,
    mod: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The effects of one perturbation, or the effects on one gene, against their intervals.

    Pairs are ordered by prediction, then by width. Infinite intervals come last, as a hatched band of full height.
    Pairs without an interval are left out, unless none has one. About a share α of unaffected pairs lies outside by
    chance, so the plot sets apart those that were also called affected.

    Parameters
    ----------
    adata
        An object that holds the result of :func:`~scpconf.tl.selective_conformal`.
    perturbation
        The perturbation to draw; by default the one with the most descendants. With one `gene`, it may be a list.
    gene
        The gene to draw, across perturbations. With one `perturbation`, it may be a list.
    kind
        `"band"` draws the null band, or the prediction intervals. `"confidence"` draws the 30 clearest estimates of
        :func:`~scpconf.tl.shrink_effects` with their confidence intervals, beside the measured effects with their
        plain ones: as log2 fold changes where the values are expression, and else with any null band. `"auto"` draws
        those once they are there.
    n_labels
        How many of the effects furthest outside to name, when there are too many pairs to name all. Large called
        effects under an infinite interval count too.
    context
        The context to draw. By default the first that has the perturbation.
    {gene_symbols}
    {reading}
    {ax}

    Returns
    -------
    The Axes.

    Examples
    --------
    >>> import scpconf as sc_cp
    >>> adata = sc_cp.datasets.simulate_screen()
    >>> sc_cp.tl.selective_conformal(adata)
    >>> sc_cp.pl.intervals(adata, gene="G007").get_title()
    'Effects on G007'
    """
    check_count("n_labels", n_labels, 0)
    result = store.read(adata, key, mod, gene_symbols)
    check_choice("kind", kind, ("auto", "band", "confidence"))
    draws_confidence = kind == "confidence" or (kind == "auto" and "shrunk" in result.pairs)
    stored = result.require("shrink_effects" if draws_confidence else "selective_conformal")
    rows, genes, across_genes = _choose(result, perturbation, gene, context)
    labels, shown = result.rows["perturbation"].to_numpy(object)[rows], result.genes.shown[genes]
    pairs = pd.DataFrame({"name": shown if across_genes else labels, "predicted": 0.0, "fallback": False})
    for name in _DRAWN & result.pairs.keys():
        array = result.pairs[name]
        pairs[name] = np.asarray(array[rows[0]])[genes] if across_genes else np.asarray(array[:, genes[0]])[rows]

    title = f"Effects of {labels[0]}" if across_genes else f"Effects on {shown[0]}"
    title += f" in {result.rows['context'].iloc[rows[0]]}" if result.contexts else ""
    unit = ("Genes" if result.readout_units is None else "Readouts") if across_genes else "Perturbations"
    if draws_confidence:
        listed = np.broadcast_arrays(rows, genes)
        if has_means(result):
            shrunk, measured = (
                log2_fold_changes(result, listed[0], listed[1], shrunk=shrunk) for shrunk in (True, False)
            )
            pairs = pairs.filter(["name", "de"]).assign(**shrunk.columns("shrunk"), **measured.columns("effect"))
            return draw_confidence(pairs, stored["alpha"], title, unit, "log2 fold change", ax)
        half_width = plain_half_widths(result, listed[0], listed[1], stored["alpha"])
        pairs["effect_lower"], pairs["effect_upper"] = pairs["effect"] - half_width, pairs["effect"] + half_width
        return draw_confidence(pairs, stored["alpha"], title, unit, effect_name(result, genes), ax)
    has_interval = pairs[["lower", "effect"]].notna().all(axis=1)
    if has_interval.any():
        outside = (pairs["effect"] < pairs["lower"]) | (pairs["effect"] > pairs["upper"])
        notes = [f"{outside.sum():,} of {has_interval.sum():,} outside", f"{stored['method']} method"]
        notes += [_PROMISES[stored["promise"]]]
        counts = {
            ("borrowed from other genes" if stored.get("fallback") == "genes" else "fell back on pooled"): pairs[
                "fallback"
            ].sum(),
            "without an interval or effect left out": (~has_interval).sum(),
        }
        notes += [f"{n:,} {what}" for what, n in counts.items() if n]
        pairs = pairs[has_interval]
    else:
        notes, pairs = [f"no intervals: {_why_none(result, rows, genes)}"], pairs[pairs["effect"].notna()]
    width = pairs["upper"] - pairs["lower"]
    pairs = pairs.iloc[np.lexsort((width, pairs["predicted"], np.isinf(width)))].reset_index(drop=True)

    ax = _style.axes(ax, (6.4, 4.2))
    band = "null band" if stored["holds_for"] == "unaffected" and not result.has_predictor else "interval"
    key_entries = _bands(ax, pairs, f"{_style.percent(1 - stored['alpha'])} {band}, {_MEANT_FOR[stored['holds_for']]}")
    key_entries += _effects(ax, pairs)
    names_fit = len(pairs) * _style.SMALL <= _style.extent(ax)[0]
    if names_fit:
        _style.name_ticks(ax.xaxis, range(len(pairs)), pairs["name"].tolist(), rotation=90, size=_style.SMALL)
    order = ""
    if pairs["predicted"].any():
        order = ", by prediction"
    elif has_interval.any():
        order = ", by width of the interval"
    _style.describe(ax, title, ["; ".join(notes)], x=unit + order, y=effect_name(result, genes), key=key_entries)
    if n_labels and not names_fit:
        ax.set_xlim(right=1.1 * len(pairs))  # the widest intervals tend to have the largest effects, and so the names
        ax.set_xticks([tick for tick in ax.get_xticks() if 0 <= tick <= len(pairs)])
        _name_outliers(ax, pairs, n_labels)
    return ax


def _choose(result: Result, perturbation: object, gene: object, context: object) -> tuple[Ints, Ints, bool]:
    """The rows and the genes, and whether it is one row across genes or one gene across rows."""
    one_gene = gene is not None and not pd.api.types.is_list_like(gene)
    rows, genes = result.select(perturbation), result.genes.select([gene] if one_gene else gene)
    if not len(rows) or not len(genes):
        raise ValueError("There is nothing to draw. Name at least one `perturbation` or `gene`.")
    if context is not None:
        rows = rows[result.row_context[rows] == result.context_position(context)]
        if not len(rows):
            raise KeyError(f"{perturbation!r} was not measured in {context!r}. Name another `context`, or drop it.")
    if perturbation is None and not one_gene and "role" not in result.rows:
        return rows[[np.argmax(np.nansum(np.abs(result["shrunk"][rows]), axis=1))]], genes, True
    if perturbation is None and not one_gene:
        role = result.rows["role"].to_numpy()[rows]
        rows = rows[np.lexsort((result.rows["n_descendants"].to_numpy()[rows], role != "train", role == "test"))[::-1]]
        known = (row for row in rows if not np.isnan(np.asarray(result.pairs["lower"][row])[genes]).all())
        return np.array([next(known, rows[0])]), genes, True
    rows = rows[result.row_context[rows] == result.row_context[rows].min()]
    if perturbation is not None and len(rows) == 1:
        return rows, genes, True
    if one_gene:
        return rows, np.array([result.genes.one(gene)]), False
    if len(genes) > 1:
        raise ValueError("One plot shows one `perturbation` or one `gene`. Name a single one of either.")
    return rows, genes, False


def _why_none(result: Result, rows: Ints, genes: Ints) -> str:
    status, roles = result.per_gene["status"][result.row_context[rows[0]], genes], result.rows["role"]
    if (status != "ok").all():
        return f"the gene is {status[0]}"
    if (roles == "test").any() and (roles.iloc[rows] != "test").all():
        return "only the test perturbations of a split get them"
    return (
        "the predictor trained on it" if (roles.iloc[rows] == "train").all() else "a prediction or distance is missing"
    )


def _bands(ax: Axes, pairs: pd.DataFrame, label: str) -> list[tuple[Artist, str]]:
    """Draw the intervals of ordered pairs, set the limits, and return the legend's entries."""
    finite = pairs[np.isfinite(pairs["lower"])]
    entries: list[tuple[Artist, str]] = []
    edges = np.arange(len(finite) + 1) - 0.5
    if len(finite):
        low, high = np.repeat(finite[["lower", "upper"]].to_numpy().T, 2, axis=1)
        steps = np.repeat(edges, 2)[1:-1]
        entries.append((ax.fill_between(steps, low, high, color=_style.LIGHT, linewidth=0, label=label), label))
        (centre,) = ax.plot(steps, np.repeat(finite["predicted"].to_numpy(), 2), color=_style.SKY, linewidth=0.8)
        if len(finite) > 1000:  # so many points would hide the band
            ax.plot(steps, low, steps, high, color=_style.INK, linewidth=0.4, zorder=4)
        if finite["predicted"].any():
            entries.append((centre, "predicted"))
    if n_infinite := np.isinf(pairs["lower"]).sum():
        hatched: dict[str, Any] = {"facecolor": "#EEF6FC", "edgecolor": _style.LIGHT, "hatch": "///", "linewidth": 0}
        span = ax.axvspan(edges[-1], len(pairs) - 0.5, zorder=0, label="infinite", **hatched)
        entries.append((span, f"infinite interval ({n_infinite:,})"))
    values = np.concatenate([[0], pairs["effect"].dropna(), finite["lower"], finite["upper"]])
    margin, side = 0.08 * (np.ptp(values) or 1), 0.5 + 0.015 * len(pairs)
    ax.set(xlim=(-side, max(len(pairs) - 1, 0) + side), ylim=(values.min() - margin, values.max() + margin))
    return entries


def _effects(ax: Axes, pairs: pd.DataFrame) -> list[tuple[Artist, str]]:
    """Draw the measured effects, and return the legend's entries."""
    outside = (pairs["effect"] < pairs["lower"]) | (pairs["effect"] > pairs["upper"])
    called, area = pairs["de"] | pairs["descendant"], float(np.clip(200 / np.sqrt(len(pairs) + 1), 3, 26))
    is_hit = pairs["de"].astype(bool)
    kinds = (
        (
            "inside" if pairs["lower"].notna().any() else "measured",
            ~outside & ~is_hit,
            _style.GREY if len(pairs) <= 2000 else _style.PALE,
            "o",
            0.6,
        ),
        ("outside, not called", outside & ~called, _style.BLUE, "D", 0.6),
        ("outside, called affected", outside & called, _style.VERMILION, "o", 1.2),
        ("hit, not outside", ~outside & is_hit, _style.VERMILION, "^", 1.2),
    )
    entries = []
    for name, which, colour, marker, scale in kinds:
        if len(effects := pairs["effect"][which].dropna()):
            style: dict[str, Any] = {"color": colour, "marker": marker, "linewidths": 0, "label": name}
            ax.scatter(effects.index, effects, area * scale, zorder=3, rasterized=len(pairs) > 2000, **style)
            entries.append((_style.swatch(colour, marker), name))
    return entries


def _name_outliers(ax: Axes, pairs: pd.DataFrame, n_labels: int) -> None:
    reach = pairs["upper"] - pairs["predicted"]
    # A called pair is worth a name also under an infinite interval, if it exceeds the widest finite one.
    reach = reach.mask(np.isinf(reach) & pairs["de"], np.max(reach[np.isfinite(reach)].to_numpy(), initial=0))
    beyond = (pairs["effect"] - pairs["predicted"]).abs() - reach
    named = beyond[beyond > 0].nlargest(n_labels).index
    points = np.column_stack([pairs.index, pairs["effect"]])
    _style.name_points(ax, points[named], pairs["name"][named].tolist(), points)
