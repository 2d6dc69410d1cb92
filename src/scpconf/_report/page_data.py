"""What the page's script draws from: tables by column, cut to what a browser opens quickly."""

from __future__ import annotations

import json
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from scpconf._design.design import row_names
from scpconf._inference import fold_changes
from scpconf._inference.testing import Tests
from scpconf._io.genes import ID_COLUMNS, SYMBOL_COLUMNS
from scpconf._io.names import text
from scpconf._questions.answers import size_name
from scpconf._questions.check import held_out_name
from scpconf._report import page_answers
from scpconf._report.contents import Contents
from scpconf._report.listed import ListedPairs
from scpconf._result.result import Result
from scpconf._util.messages import level
from scpconf.core._threads import map_threads, slices
from scpconf.core._types import Floats, Ints, Texts

# About what each table may add to the page, in bytes
_ROOM = {"hits": 7_000_000, "perturbations": 2_000_000, "guides": 3_000_000, "readouts": 1_500_000}
_ROOM_FOR_PAIRS, _ROOM_BY_GUIDE = 2_500_000, 2_500_000
_IN_CLOUDS, _FEWEST_IN_A_CLOUD = 20_000, 12  # pairs that are no hits, in all the volcano plots and in each
_IN_LISTED_CLOUDS = 100_000  # more, since a list is uneven over the rows, and seldom reaches its share
_SIZES = ["size", "size_lower", "size_upper"]
_OF_A_PAIR = ["row", "position", "n_cells", *_SIZES]
_DECIMALS = {"activation": 1, "screen": 3}  # that the page shows of the columns that start so; 2 of any other
Lists = dict[str, list[object]]


def _columns(contents: Contents) -> dict[str, list[str]]:
    """Return the columns that the page needs of each table."""
    moved = "activation" if contents.activates else "knockdown"
    of_target = ["n_cells", "target", moved, f"{moved}_lower", f"{moved}_upper"]
    of_hits = ["n_screen_hits", "n_possible", "has_phenotype"]
    return {
        "hits": ["row", "gene", *_SIZES, "evidence", "screen_qvalue", "passes", "band_lower", "band_upper", "caveat"],
        "perturbations": ["row", "name", *of_target, *of_hits, "cluster", "neighbours", "doubt"],
        "readouts": ["row", "readout", "change", "change_lower", "change_upper", "unit", "screen_qvalue", "caveat"],
        "pairs": [*_OF_A_PAIR, "gene", "answer", "detectable", "screen_qvalue", "caveat", "positive_control"],
        "by_guide": [*_OF_A_PAIR, "guide"],
        "guides": ["row", "guide", *of_target, "n_hits", "agreement", "relative_strength"],
    }


def of(contents: Contents, cautions: Mapping[int, str]) -> tuple[dict[str, Any], dict[str, tuple[int, int]]]:
    """Return the data, and for each table how many of how many lines are in it. `cautions` are those of clusters."""
    result, of_rows, guides, columns = contents.result, contents.perturbations, contents.guides, _columns(contents)
    guides = pd.DataFrame({"n_hits": []}) if guides is None else _with_rows(guides[~guides["control"]], of_rows)
    of_rows = of_rows.assign(
        row=np.arange(len(of_rows)),
        name=of_rows.index,
        neighbours=[contents.overview.neighbours.get(row, []) for row in range(len(of_rows))],
        n_possible=of_rows["n_hits"] - of_rows["n_screen_hits"],
        doubt=contents.trust.doubts_of_rows,
    )
    pairs = page_answers.listed_lines(contents)
    tables = {
        "perturbations": of_rows.sort_values(["n_screen_hits", "n_hits", "qvalue"], ascending=[False, False, True]),
        "readouts": _hits_of_readouts(contents.readouts),
        "hits": _hits(contents),
        "guides": guides.sort_values("n_hits", ascending=False, kind="stable"),
        "pairs": pairs if pairs.empty else pairs.assign(caveat=_caveats(pairs)),
    }
    data = {name: _as_lists(own, columns[name], _ROOM.get(name, _ROOM_FOR_PAIRS)) for name, own in tables.items()}
    shown = {
        name: (len(data[name]["row"]), len(contents.hits if name == "hits" else own)) for name, own in tables.items()
    }
    on_page = (np.array(data["hits"][name], np.int64)[: _ROOM_BY_GUIDE // 80] for name in ("row", "gene"))
    by_guide = page_answers.guides_of_hits(contents, *on_page)
    data["by_guide"] = _whole_pairs(_as_lists(by_guide, columns["by_guide"], _ROOM_BY_GUIDE), by_guide)
    about = {
        "size": size_name(result).replace("_", " "),
        "activates": contents.activates,
        "confidence": level(contents.alpha),
        "warning": contents.trust.warning,
        "has_passed": contents.trust.has_passed,
        "cautions": cautions,
    }
    further = {"genes": _genes(contents), "clouds": _clouds(contents), "marks": page_answers.marks(contents)}
    return {**data, **further, "controls": _controls(contents), "about": about}, shown


def _controls(contents: Contents) -> Lists:
    """Return the control guides, those with most hits first, each with its clearest hits in the check."""
    guides, check = contents.result.control_guides, contents.calibration
    held_out = {} if isinstance(check, str) else check.attrs
    names = [held_out_name(name, line) for line, name in enumerate(guides.get("guide", ()))]
    off_target = {name for found in contents.result.findings if found.kind == "control guide" for name in found.rows}
    table = guides.reindex(columns=["guide", "n_cells"]).assign(
        stands_out=[name in off_target for name in guides.get("guide", ())],
        control=row_names(guides.assign(perturbation=guides["guide"])) if names else [],
        n_hits=pd.array([held_out.get("hits", {}).get(name) for name in names], "Int64"),
        option=[shlex.join(["--exclude-guides", name]) for name in guides.get("guide", ())],
        hits=[
            [[gene, _rounded(size, 2), _rounded(float(_evidence(np.array(p))), 2)] for gene, size, p in own]
            for own in (held_out.get("clearest_hits", {}).get(name, ()) for name in names)
        ],
    )
    table["n_cells"] = (table["n_cells"] + guides.get("tested_n_cells", 0)).round().astype("Int64")
    table = table.sort_values("n_hits", ascending=False, kind="stable")
    return {name: _as_list(table[name]) for name in table}


def _whole_pairs(lists: Lists, by_guide: pd.DataFrame) -> Lists:
    """Take the last pair out of the guides' lists if those were cut short, since it may lack some of its guides."""
    if (n := len(lists["row"])) < len(by_guide):
        n = int(np.searchsorted(by_guide["pair"], by_guide["pair"].iloc[n]))
    return {name: values[:n] for name, values in lists.items()}


def _hits(contents: Contents) -> pd.DataFrame:
    """Each perturbation's first hit, then each one's second, and so on, so that only long lists are cut short."""
    result, hits = contents.result, contents.hits
    rows, genes = contents.hit_pairs
    kept = np.argsort(pd.Series(rows).groupby(rows).cumcount().to_numpy(), kind="stable")[: _ROOM["hits"] // 30]
    hits, rows, genes = hits.iloc[kept], rows[kept], genes[kept]
    name = "log2_fold_change" if fold_changes.has_fold_changes(result) else "shrunk" if "shrunk" in hits else "effect"
    hits = hits.rename(columns={name + end: "size" + end for end in ("", "_lower", "_upper")})
    lower, upper = _bands(result, rows, genes)
    hits = hits.assign(caveat=_caveats(hits), passes=hits["screen_qvalue"] <= contents.fdr)
    return hits.assign(
        row=rows, gene=genes, evidence=_evidence(hits["de_pvalue"].to_numpy()), band_lower=lower, band_upper=upper
    )


def _caveats(hits: pd.DataFrame) -> pd.Series:
    """Put each hit's caveat in words."""
    part, column = (hits[name].astype(object) for name in ("rests_on", "explained_by"))
    return ("explained by " + column.dropna()).combine_first("rests on " + part.dropna()).astype(object)


def _hits_of_readouts(pairs: pd.DataFrame | None) -> pd.DataFrame:
    """Return the hits among the readouts, the clearest first. A protein's `change` is its log2 fold change."""
    if pairs is None:
        return pd.DataFrame()
    hits = pairs[pairs["hit"]].sort_values("pvalue", kind="stable").reset_index(names="row")
    is_protein = hits["kind"] == "protein"
    for end in ("", "_lower", "_upper"):
        hits["change" + end] = hits["log2_fold_change" + end].where(is_protein, hits["effect" + end])
    return hits.assign(unit=hits["unit"].mask(is_protein, "log2 fold change"), caveat=_caveats(hits))


def _evidence(pvalues: Floats) -> Floats:
    return np.asarray(-np.log10(np.maximum(pvalues, 1e-300)))


def _bands(result: Result, rows: Ints, genes: Ints) -> Floats:
    """The null bands on the scale of the page; NaN where the intervals are of another kind."""
    upper = result["upper"][rows, genes].astype(np.float64)
    if result.has_predictor or result.params["selective_conformal"]["holds_for"] != "unaffected":
        return np.full((2, len(rows)), np.nan)
    bounds = np.array([-upper, upper])
    return fold_changes.of_bounds(result, rows, genes, bounds) if fold_changes.has_fold_changes(result) else bounds


def _genes(contents: Contents) -> dict[str, object]:
    """Return each gene's names, its hits, and its null band for the perturbation with the median number of cells."""
    result, columns, shown = contents.result, contents.whole.columns, contents.whole.genes.shown
    row = int(np.argsort(result.rows["n_cells"].to_numpy(), kind="stable")[len(result.rows) // 2])
    lower, upper = _bands(result, np.full(len(result.genes), row), np.arange(len(result.genes)))
    n_cells, is_hit = result.rows["n_cells"].iloc[row], contents.hits["screen_hit"].to_numpy()
    n_hits, n_possible = (
        np.bincount(contents.hit_pairs[1][own], minlength=len(result.genes)) for own in (is_hit, ~is_hit)
    )
    aliases = _aliases(contents.var, shown)
    kept, empty = (slice(None), slice(0)) if columns is None else (columns.genes, columns.is_empty)
    return {
        "name": [str(name) for name in result.genes.shown],
        "aliases": [names[kept].tolist() for names in aliases],
        "lack_symbols": all(
            pd.Index(names).astype(str).str.match(r"ENS|$").mean() > 0.9 for names in (shown, *aliases)
        ),
        "without_counts": [str(name) for names in (shown, *aliases) for name in names[empty] if name],
        "is_tested": (result.per_gene["status"] == "ok").any(axis=0).astype(int).tolist(),
        "n_screen_hits": n_hits.tolist(),
        "n_possible": n_possible.tolist(),
        "band_lower": _as_list(pd.Series(lower)),
        "band_upper": _as_list(pd.Series(upper)),
        "band_cells": None if np.isnan(n_cells) else round(float(n_cells)),
    }


def _aliases(var: pd.DataFrame, shown: Texts) -> list[Texts]:
    """Return each further way to name all genes, with "" where a gene's name is missing or is the one `shown`."""
    columns = [var.index, *(var[key] for key in (*SYMBOL_COLUMNS, *ID_COLUMNS) if key in var)]
    namings = [np.array([text(name) if pd.notna(name) else "" for name in column], object) for column in columns]
    return [np.where(names == shown, "", names) for names in namings if (names != shown).any()]


def _clouds(contents: Contents) -> dict[str, object]:
    """For each row, tested pairs that are no hits: (size, evidence) × 100, one after the other."""
    return (
        _sampled_clouds(contents.result)
        if contents.listed is None
        else _listed_clouds(contents.result, contents.listed)
    )


def _listed_clouds(result: Result, listed: ListedPairs) -> dict[str, object]:
    """Return the clouds of the listed pairs. Of too many, the clearest are kept."""
    table = listed.measured.assign(row=listed.rows).query("answer in ('unchanged', 'open')")
    most = max(_IN_LISTED_CLOUDS // len(result.rows), _FEWEST_IN_A_CLOUD)
    kept = table.sort_values("pvalue").groupby("row").head(most).sort_values("row", kind="stable")
    points = _points(len(result.rows), *(kept[name].to_numpy() for name in ("row", size_name(result), "pvalue")))
    return {"points": points, "is_sample": len(kept) < len(table)}


def _sampled_clouds(result: Result) -> dict[str, object]:
    """Return clouds of each row's clearest genes, and of evenly spaced ones."""
    tested, tests = np.flatnonzero((result.per_gene["status"] == "ok").any(axis=0)), Tests(result)
    n_genes = min(max(_IN_CLOUDS // len(result.rows), _FEWEST_IN_A_CLOUD), len(tested))
    spaced, n_clearest = tested[np.linspace(0, len(tested) - 1, n_genes).astype(np.int64)], n_genes // 4

    def of_block(block: slice) -> tuple[Ints, Ints, Floats]:
        """Return the rows, the genes and the p-values of the pairs that are kept of some rows."""
        tails, is_kept = tests.tails(block), np.zeros(result["de"][block].shape, dtype=bool)
        is_kept[:, spaced] = True
        evidence = np.where(result["de"][block], 0, np.abs(np.nan_to_num(tails.statistic)))
        np.put_along_axis(is_kept, np.argpartition(-evidence, n_clearest, axis=1)[:, :n_clearest], True, axis=1)
        lines, genes = np.nonzero(is_kept & ~result["de"][block] & ~np.isnan(tails.statistic))
        return lines + block.start, genes, tails.pvalues(lines, genes)

    rows, genes, p = map(np.concatenate, zip(*map_threads(of_block, slices(*result.shape)), strict=True))
    if fold_changes.has_fold_changes(result):
        size = fold_changes.log2_fold_changes(result, rows, genes).value
    else:
        size = result["shrunk" if "shrunk" in result.pairs else "effect"][rows, genes]
    return {"points": _points(len(result.rows), rows, size, p), "is_sample": n_genes < len(tested)}


def _points(n_rows: int, rows: Ints, size: Floats, pvalues: Floats) -> list[list[int]]:
    """Return the points of each row's cloud, from pairs in the order of their `rows`."""
    known = np.isfinite(size + pvalues)
    points = np.rint(100 * np.column_stack([size, _evidence(pvalues)])[known]).astype(np.int64)
    return [own.ravel().tolist() for own in np.split(points, np.searchsorted(rows[known], np.arange(1, n_rows)))]


def _with_rows(guides: pd.DataFrame, of_rows: pd.DataFrame) -> pd.DataFrame:
    """The table, with the position of each line's perturbation. Where the labels are guides, that is the guide's."""
    keys = [name for name in ("perturbation", "context") if name in of_rows]
    known = pd.MultiIndex.from_frame(of_rows[keys])
    row = known.get_indexer(pd.MultiIndex.from_frame(guides[keys].astype(object)))
    row = np.where(row < 0, known.get_indexer(pd.MultiIndex.from_frame(guides[["guide", *keys[1:]]])), row)
    return guides.assign(row=row)[row >= 0]


def _as_list(values: pd.Series) -> list[object]:
    """Return a column for JSON. Its numbers are rounded here, once, to what the page shows."""
    if values.dtype.kind != "f":
        return list(values.astype(object).where(values.notna(), None).tolist())
    decimals = _DECIMALS.get(str(values.name).partition("_")[0], 2)
    return [_rounded(value, decimals) for value in values.tolist()]


def _rounded(value: float, decimals: int) -> float | str | None:
    """Round a number, but not to zero. A missing one gives `None`, and an infinite one "inf" or "-inf"."""
    if value != value or abs(value) == np.inf:
        return None if value != value else str(value)
    return round(value, decimals) if abs(value) >= 10.0**-decimals else float(f"{value:.1g}")


def _as_lists(table: pd.DataFrame, columns: list[str], room: int) -> Lists:
    """The first lines that fit, by column."""
    table = table.reindex(columns=columns).head(room // (3 * len(columns)))
    if "n_cells" in table:
        table["n_cells"] = table["n_cells"].round().astype("Int64")
    lists = {name: _as_list(table[name]) for name in columns}
    written = json.dumps(lists, separators=(",", ":"))
    size = len(written) + 5 * sum(map(written.count, "<>&'"))  # these are escaped in the page
    return {name: values[: len(table) * room // size] for name, values in lists.items()}
