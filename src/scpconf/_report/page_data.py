"""What the page's script draws from: tables by column, cut to what a browser opens quickly."""

from __future__ import annotations

import json

import numpy as np
import pandas as pd

from scpconf._inference import fold_changes
from scpconf._inference.testing import Tests
from scpconf._model.evidence import for_listed_rows
from scpconf._questions.answers import size_name
from scpconf._report import page_answers
from scpconf._report.contents import Contents
from scpconf._result.result import Result
from scpconf.core._types import Floats, Ints

# About what each table may add to the page, in bytes
_ROOM = {"hits": 7_000_000, "perturbations": 2_000_000, "guides": 3_000_000, "readouts": 1_500_000}
_ROOM_FOR_PAIRS, _ROOM_BY_GUIDE = 2_500_000, 2_500_000
_IN_CLOUDS, _FEWEST_IN_A_CLOUD = 20_000, 12  # pairs that are no hits, in all the volcano plots and in each
_OF_TARGET = ["n_cells", "target", "knockdown", "knockdown_lower", "knockdown_upper", "n_hits", "qvalue"]
_OF_A_PAIR = ["row", "position", "n_cells", "size", "size_lower", "size_upper"]
_COLUMNS = {
    "hits": [
        "row",
        "gene",
        "size",
        "size_lower",
        "size_upper",
        "evidence",
        "screen_qvalue",
        "band_lower",
        "band_upper",
        "caveat",
    ],
    "perturbations": ["row", "name", *_OF_TARGET, "active", "has_phenotype", "cluster", "neighbours"],
    "readouts": ["row", "readout", "change", "change_lower", "change_upper", "unit", "screen_qvalue", "caveat"],
    "pairs": [*_OF_A_PAIR, "gene", "answer", "detectable", "screen_qvalue", "caveat", "positive_control"],
    "by_guide": [*_OF_A_PAIR, "guide"],
    "guides": ["row", "guide", *_OF_TARGET[:-1], "agreement", "relative_strength"],
}
Lists = dict[str, list[object]]


def of(contents: Contents) -> tuple[dict[str, object], dict[str, tuple[int, int]]]:
    """The data, and for each table how many of how many lines are in it."""
    result, of_rows, guides = contents.result, contents.perturbations, contents.guides
    guides = pd.DataFrame() if guides is None else _with_rows(guides[~guides["control"]], of_rows)
    neighbours = [contents.overview.neighbours.get(row, []) for row in range(len(of_rows))]
    of_rows = of_rows.assign(row=np.arange(len(of_rows)), name=of_rows.index, neighbours=neighbours)
    tables = {
        "perturbations": of_rows.sort_values(["n_hits", "qvalue"], ascending=[False, True]),
        "readouts": _hits_of_readouts(contents.readouts),
        "hits": _hits(contents),
        "guides": guides,
    }
    data = {name: _as_lists(table, _COLUMNS[name], _ROOM[name]) for name, table in tables.items()}
    pairs = page_answers.listed_lines(contents)
    tables["pairs"] = pairs if pairs.empty else pairs.assign(caveat=_caveats(pairs))
    on_page = (np.array(data["hits"][name], np.int64)[: _ROOM_BY_GUIDE // 80] for name in ("row", "gene"))
    by_guide = page_answers.guides_of_hits(contents, *on_page)
    data["pairs"] = _as_lists(tables["pairs"], _COLUMNS["pairs"], _ROOM_FOR_PAIRS)
    data["by_guide"] = _whole_pairs(_as_lists(by_guide, _COLUMNS["by_guide"], _ROOM_BY_GUIDE), by_guide)
    totals = {name: len(table) for name, table in tables.items()} | {"hits": len(contents.hits)}
    about = {
        "size": "log2 fold change" if fold_changes.has_fold_changes(result) else "effect",
        "activates": contents.activates,
        "confidence": f"{1 - contents.alpha:.0%}",
        "fdr": contents.fdr,
    }
    shown = {name: (len(data[name]["row"]), totals[name]) for name in totals}
    columns = contents.whole.columns
    empty = contents.whole.genes.shown[slice(0) if columns is None else columns.is_empty]
    genes = _genes(result) | {"without_counts": [str(name) for name in empty]}
    return {
        **data,
        "genes": genes,
        "clouds": _clouds(contents),
        "marks": page_answers.marks(contents),
        "about": about,
    }, shown


def _whole_pairs(lists: Lists, by_guide: pd.DataFrame) -> Lists:
    """Take the last pair out of the guides' lists if those were cut short, since it may lack some of its guides."""
    if (n := len(lists["row"])) < len(by_guide):
        n = int(np.searchsorted(by_guide["pair"], by_guide["pair"].iloc[n]))
    return {name: values[:n] for name, values in lists.items()}


def n_worked(contents: Contents) -> int:
    """The perturbations that clearly moved their target in the screen's direction."""
    table = contents.perturbations
    falls, rises = table["knockdown_lower"] > 0, table["knockdown_upper"] < 0
    if table["knockdown_lower"].isna().all():
        falls, rises = table["target_upper"] < 0, table["target_lower"] > 0
    return int((rises if contents.activates else falls).sum())


def _hits(contents: Contents) -> pd.DataFrame:
    """Each perturbation's first hit, then each one's second, and so on, so that only long lists are cut short."""
    result, hits = contents.result, contents.hits
    rows, genes = contents.hit_pairs
    kept = np.argsort(pd.Series(rows).groupby(rows).cumcount().to_numpy(), kind="stable")[: _ROOM["hits"] // 30]
    hits, rows, genes = hits.iloc[kept], rows[kept], genes[kept]
    name = "log2_fold_change" if fold_changes.has_fold_changes(result) else "shrunk" if "shrunk" in hits else "effect"
    hits = hits.rename(columns={name + end: "size" + end for end in ("", "_lower", "_upper")})
    lower, upper = _bands(result, rows, genes)
    hits["caveat"] = _caveats(hits)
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


def _genes(result: Result) -> dict[str, object]:
    """Each gene's hits, and its null band for the perturbation with the median number of cells."""
    row = int(np.argsort(result.rows["n_cells"].to_numpy(), kind="stable")[len(result.rows) // 2])
    lower, upper = _bands(result, np.full(len(result.genes), row), np.arange(len(result.genes)))
    n_cells = result.rows["n_cells"].iloc[row]
    return {
        "name": [str(name) for name in result.genes.shown],
        "is_tested": (result.per_gene["status"] == "ok").any(axis=0).astype(int).tolist(),
        "n_hits": np.count_nonzero(result["de"], axis=0).tolist(),
        "band_lower": _as_list(pd.Series(lower)),
        "band_upper": _as_list(pd.Series(upper)),
        "band_cells": None if np.isnan(n_cells) else round(float(n_cells)),
    }


def _clouds(contents: Contents) -> dict[str, object]:
    """For each row, tested pairs that are no hits: (size, evidence) × 100, one after the other.

    They are its listed pairs if there is a list, and else those of evenly spaced genes.
    """
    result = contents.result
    if (listed := contents.listed) is not None:
        table = listed.measured.assign(row=listed.rows).query("answer in ('unchanged', 'open')")
        most = max(5 * _IN_CLOUDS // len(result.rows), _FEWEST_IN_A_CLOUD)
        own = table.groupby("row").head(most).sort_values("row", kind="stable")
        points = _points(len(result.rows), *(own[name].to_numpy() for name in ("row", size_name(result), "pvalue")))
        return {"points": points, "n_genes": most, "is_sample": len(own) < len(table)}
    tested = np.flatnonzero((result.per_gene["status"] == "ok").any(axis=0))
    n_genes = min(max(_IN_CLOUDS // len(result.rows), _FEWEST_IN_A_CLOUD), len(tested))
    if not n_genes:
        return {"points": [[]] * len(result.rows), "n_genes": 0, "is_sample": False}
    sample = result.of_genes(tested[np.linspace(0, len(tested) - 1, n_genes).astype(np.int64)])
    (rows, genes), tests = np.nonzero(~sample["de"]), Tests(sample)
    p = np.empty(len(rows))

    def fill(block: Ints, lines: Ints, places: Ints) -> None:
        p[lines] = tests.tails(block).pvalues(places, genes[lines])

    for_listed_rows(sample, rows, fill)
    if fold_changes.has_fold_changes(sample):
        size = fold_changes.log2_fold_changes(sample, rows, genes).value
    else:
        size = sample["shrunk" if "shrunk" in sample.pairs else "effect"][rows, genes]
    return {"points": _points(len(result.rows), rows, size, p), "n_genes": n_genes, "is_sample": n_genes < len(tested)}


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
    """Numbers to three digits, with `None` for what is missing, and "inf" or "-inf" for what is infinite."""
    if values.dtype.kind != "f":
        return list(values.astype(object).where(values.notna(), None).tolist())
    return [None if v != v else str(v) if abs(v) == np.inf else float(f"{v:.3g}") for v in values.tolist()]


def _as_lists(table: pd.DataFrame, columns: list[str], room: int) -> Lists:
    """The first lines that fit, by column."""
    table = table.reindex(columns=columns).head(room // (3 * len(columns)))
    if "n_cells" in table:
        table["n_cells"] = table["n_cells"].round().astype("Int64")
    lists = {name: _as_list(table[name]) for name in columns}
    text = json.dumps(lists, separators=(",", ":"))
    size = len(text) + 5 * sum(map(text.count, "<>&'"))  # these are escaped in the page
    return {name: values[: len(table) * room // size] for name, values in lists.items()}
