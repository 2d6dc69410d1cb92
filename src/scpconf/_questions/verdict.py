"""How held-out controls fared: a table of coverage and false hits, and a verdict that also weighs the findings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy import special

from scpconf._inference.testing import TestOptions, Tests
from scpconf._model.noise import NoiseOptions
from scpconf._questions.answers import plain_sizes
from scpconf._result.empty_genes import narrowed
from scpconf._result.result import Result
from scpconf._util.messages import level, listing
from scpconf.core._metrics import row_totals, summarise
from scpconf.core._shared_controls import expected_coverage
from scpconf.core._threads import map_threads
from scpconf.core._types import Bools, Floats, Ints, Texts

Nulls = Literal["control guides", "random groups of control cells"]
SLACK = 0.01  # of coverage, which nobody would notice
_SURPRISE = 0.01  # the chance of as many groups with a false hit, below which the check fails
# Mean false hits of a held-out group that put the hits in doubt, and that fail them. Chance gives about the FDR, and
# now and then a few correlated genes at once, so it also takes this many in all.
_MANY_HITS, _TOO_MANY_HITS, _FEWEST_HITS = 0.5, 3.0, 8
HELD_OUT = "held-out control "  # starts the name of such a row
LEVELS = {"pass": "sound", "undecided": "in doubt", "in doubt": "in doubt", "fail": "failed"}
_QQ_POINTS, _MOST_HITS_KEPT, _MOST_COLUMNS = 300, 50, 3  # of the plot; of each held-out guide; that advice names
_MOST_OF_THE_HITS = 0.8  # that a few control guides must have, for leaving them out to be advised
_FEW = 0.25  # a share: of the control cells that are off target, and of the perturbations with a single guide


@dataclass(frozen=True)
class HeldOut:
    """The held-out rows of one round, as rows × genes."""

    names: Texts
    n_cells: Floats
    effect: Floats
    lower: Floats
    upper: Floats
    called: Bools
    pvalue: Floats
    expression: Ints  # the third of the genes, by the controls' mean
    size: Floats  # of each hit, as a log2 fold change if the values have one
    shortfall: Floats  # of each row's coverage, which its size alone explains

    @classmethod
    def of(cls, result: Result, alpha: float) -> HeldOut:
        """Return the test rows of a result, whose bands have the level 1 − `alpha`."""
        rows = np.flatnonzero(result.has_role("test"))
        tests, genes = Tests(result), np.arange(len(result.genes))
        pvalue = np.array(
            map_threads(lambda row: tests.tails(np.array([row])).pvalues(0 * genes, genes), rows.tolist())
        )
        mean = pd.DataFrame(result.per_gene["control_mean"]).where(result.per_gene["status"] == "ok")
        third = np.ceil(3 * mean.rank(axis=1, pct=True).fillna(0).to_numpy()).astype(np.int8) - 1
        n_cells = result.rows["n_cells"] + result.rows.get("tested_n_cells", 0)
        size, (line, gene) = np.zeros(pvalue.shape, np.float32), np.nonzero(result["de"][rows])
        size[line, gene] = plain_sizes(result, rows[line], gene).value
        return cls(
            names=result.rows["perturbation"].to_numpy(object)[rows],
            n_cells=n_cells.to_numpy(np.float64)[rows],
            effect=result["effect"][rows],
            lower=result["lower"][rows],
            upper=result["upper"][rows],
            called=result["de"][rows],
            pvalue=pvalue,
            expression=third[result.row_context[rows]],
            size=size,
            shortfall=_shortfall(result, alpha)[rows],
        )


def _shortfall(result: Result, alpha: float) -> Floats:
    """Return how far each test row's coverage would fall below its level in a flawless screen with these sizes.

    Held-out controls are often much smaller than the perturbations. That matters where there are few controls.
    """
    sizes = result.rows.reindex(columns=["n_cells", "n_control"]).to_numpy(np.float64)
    from_controls, shortfall = sizes[:, 0] / sizes.sum(axis=1), np.zeros(len(sizes))
    for context in range(result.n_contexts):
        is_usable = (result.row_context == context) & (from_controls < 1)
        calibrates, is_tested = (is_usable & result.has_role(role) for role in ("calibration", "test"))
        shortfall[is_tested] = 1 - alpha - expected_coverage(from_controls[calibrates], from_controls[is_tested], alpha)
    return np.maximum(shortfall, 0)


def report(
    rounds: list[HeldOut], nulls: Nulls, whole: Result, alpha: float, fdr: float, rng: np.random.Generator
) -> pd.DataFrame:
    """Return the table of `tl.check_calibration`. `whole` is the analysis in which nothing is held out."""
    held_out = HeldOut(**{name: np.concatenate([getattr(one, name) for one in rounds]) for name in vars(rounds[0])})
    guides = np.array([name.removeprefix(HELD_OUT).rpartition(" (")[0] for name in held_out.names])
    is_excused = np.isin(guides, excused := _guides_that_caveats_cover(whole))
    lines = [
        {"by": by, "group": group} | _line(held_out, pairs & ~is_excused[:, None], alpha, fdr, rng)
        for by, group, pairs in _strata(held_out)
    ]
    table = pd.DataFrame(lines).assign(nulls=nulls, alpha=alpha, fdr=fdr)
    doubts = list(dict.fromkeys(finding.kind for finding in whole.findings if finding.level == "doubt"))
    if doubts and table.loc[0, "verdict"] == "pass":
        table.loc[0, "verdict"] = "in doubt"
    n_hits = pd.Series(held_out.called.sum(axis=1), guides)[~is_excused].sort_values(ascending=False, kind="stable")
    n_hits = n_hits[n_hits > 0].groupby(level=0, sort=False).sum() if nulls == "control guides" else n_hits[:0]
    shortfall, has_contexts = float(held_out.shortfall.mean()), whole.n_contexts > 1
    words = {
        "summary": _summary(table, doubts, excused, has_false_hits=_has_many_hits(table.iloc[0], fdr)),
        "statistics": _statistics(table, n_hits.index.tolist(), excused, shortfall, has_contexts=has_contexts),
        "advice": _advice(table, whole, n_hits, len(set(guides)), bool(doubts)),
    }
    table.attrs = {
        "verdict": " ".join(filter(None, words.values())),
        "level": LEVELS[table.loc[0, "verdict"]],
        **words,
        "hits": dict(zip(held_out.names.tolist(), held_out.called.sum(axis=1).tolist(), strict=True)),
        "clearest_hits": _clearest_hits(held_out, narrowed(whole).genes.shown),
        "qq": _quantiles(held_out.pvalue),
    }
    return table


def _clearest_hits(held_out: HeldOut, genes: Texts) -> dict[str, list[tuple[str, float, float]]]:
    """Return the gene, size and p-value of the first hits of each held-out row that has any."""
    found = {}
    for line in np.flatnonzero(held_out.called.any(axis=1)):
        own = np.flatnonzero(held_out.called[line])
        own = own[np.argsort(held_out.pvalue[line, own], kind="stable")[:_MOST_HITS_KEPT]]
        columns = map(str, genes[own]), held_out.size[line, own].tolist(), held_out.pvalue[line, own].tolist()
        found[held_out.names[line]] = list(zip(*columns, strict=True))
    return found


def _guides_that_caveats_cover(result: Result) -> list[str]:
    """Return the control guides that act off target, if that is no reason to doubt the hits without a caveat.

    Where a perturbation has several guides, the like fault in one of them gives its hits the caveat `rests_on`.
    """
    names = [name for found in result.findings if found.kind == "control guide" for name in found.rows]
    if not names or "rests_on" not in result.pairs:
        return []
    n_cells = result.control_guides["n_cells"]
    are_few = n_cells[result.control_guides["guide"].isin(names)].sum() <= _FEW * n_cells.sum()
    return names if are_few and np.mean(result.rows["guide_concentration"] >= 1) <= _FEW else []


def _strata(held_out: HeldOut) -> Iterator[tuple[str, str, Bools]]:
    tested = ~np.isnan(held_out.pvalue)
    yield "all", "all", tested
    for third, name in enumerate(("low", "middle", "high")):
        if (pairs := tested & (held_out.expression == third)).any():
            yield "expression", name, pairs
    n_cells = held_out.n_cells
    if np.isnan(n_cells).any():
        return
    thirds = np.searchsorted(np.quantile(n_cells, [1 / 3, 2 / 3]), n_cells)
    for third in np.unique(thirds):
        sizes = n_cells[thirds == third]
        name = f"{sizes.min():,.0f}" if sizes.min() == sizes.max() else f"{sizes.min():,.0f}–{sizes.max():,.0f}"
        yield "cells", name, tested & (thirds == third)[:, None]


def _line(held_out: HeldOut, pairs: Bools, alpha: float, fdr: float, rng: np.random.Generator) -> dict[str, object]:
    bands = summarise(row_totals(held_out.effect, held_out.lower, held_out.upper, pairs, alpha), rng)
    false_hits = (held_out.called & pairs).sum(axis=1)[pairs.any(axis=1)]
    n_groups, n_with_hits = len(false_hits), int(np.count_nonzero(false_hits))
    mean_hits = false_hits.mean() if false_hits.sum() >= _FEWEST_HITS else 0
    too_many_hits = _is_beyond_chance(n_with_hits, n_groups, fdr) or (n_with_hits > 1 and mean_hits >= _TOO_MANY_HITS)
    verdict = "pass"
    # The bootstrap's interval is too short for a few groups, by as much as Student's is longer than the normal one.
    df = max(n_groups - 1, 1)
    reach = (bands["coverage_high"] - bands["coverage"]) * special.stdtrit(df, 0.975) / 1.96 * np.sqrt(1 + 1 / df)
    # The level is promised for all bands together, so the finite ones may miss what the infinite ones leave over.
    shortfall = held_out.shortfall[pairs.any(axis=1)].sum() / max(n_groups, 1)
    covers_too_little = bands["coverage"] + reach < 1 - alpha * (2 - bands["finite"]) - shortfall - SLACK
    if too_many_hits or covers_too_little:
        verdict = "fail"
    elif np.isnan(bands["coverage_high"]):
        verdict = "undecided"
    elif mean_hits >= _MANY_HITS:
        verdict = "in doubt"
    return {
        "verdict": verdict,
        **{name: bands[name] for name in ("coverage", "coverage_low", "coverage_high", "finite")},
        "false_hits": float(false_hits.mean()) if n_groups else np.nan,
        "share_with_hits": n_with_hits / max(n_groups, 1),
        "n_groups": n_groups,
        "n_pairs": int(pairs.sum()),
    }


def _is_beyond_chance(n_with_hits: int, n_groups: int, fdr: float) -> bool:
    """Whether so many groups would seldom get a hit, if each did with the chance `fdr`."""
    return bool(n_with_hits > 0 and special.bdtrc(n_with_hits - 1, n_groups, fdr) < _SURPRISE)


def _has_many_hits(line: pd.Series, fdr: float) -> bool:
    """Whether the held-out groups of a line of the table got enough hits to fail it, or to put it in doubt."""
    are_many = _is_beyond_chance(round(line["share_with_hits"] * line["n_groups"]), line["n_groups"], fdr)
    return bool(
        are_many or (line["false_hits"] >= _MANY_HITS and line["false_hits"] * line["n_groups"] >= _FEWEST_HITS)
    )


def _summary(table: pd.DataFrame, doubts: list[str], excused: list[str], *, has_false_hits: bool) -> str:
    """Give the verdict and its reason, without statistics."""
    line = table.iloc[0]
    who = f"{line['nulls'].capitalize()}, which should do nothing,"
    if line["verdict"] == "pass":
        limit = " Without control guides, differences between guides could not be checked."
        limit = "" if line["nulls"] == "control guides" else limit
        limit += f" That leaves out what seems to act off target: {listing(excused)}." if excused else ""
        return f"The check passed, and the results are sound. {who} got no more hits than chance gives.{limit}"
    sentences = ["The check failed." if line["verdict"] == "fail" else "The results are in doubt."]
    if has_false_hits:
        share = "many" if line["verdict"] == "fail" else "some"
        sentences.append(f"{who} got too many hits, so {share} of the screen's hits may be false too.")
    elif line["verdict"] == "fail":
        sentences.append(f"{who} moved genes further than the analysis expects, so its ranges are too narrow.")
    elif line["verdict"] == "undecided":
        sentences.append("There are too few perturbations and controls to tell what chance gives.")
    if doubts:
        sentences.append(f"Some hits may be false or missing: see the warnings on {' and on '.join(doubts)}.")
    return " ".join(sentences)


def _statistics(
    table: pd.DataFrame, with_hits: list[str], excused: list[str], shortfall: float, *, has_contexts: bool
) -> str:
    """Give the figures behind the verdict."""
    line = table.iloc[0]
    n_with_hits, n_hits = (
        round(np.nan_to_num(line[name]) * line["n_groups"]) for name in ("share_with_hits", "false_hits")
    )
    counting = ", counting each context apart" * has_contexts
    sentences = [
        f"{line['n_groups']:,} {line['nulls']} were held out and analysed like perturbations{counting}. At a false "
        f"discovery rate of {line['fdr']:g}, chance gives a hit to {100 * line['fdr']:g}% of them at most, "
        f"and {n_with_hits or 'none'} got {'one' if n_hits <= n_with_hits else f'{n_hits:,} in all'}"
        f"{f': {listing(with_hits)}' if with_hits else ''}."
    ]
    if excused:
        sentences.append(
            f"Not counted, for acting off target: {listing(excused)}. In a perturbation, such hits get a caveat."
        )
    if np.isnan(line["coverage"]):
        sentences.append("None of their null bands is finite. Try fallback='genes'.")
    else:
        sentences.append(
            f"Their null bands, the ranges that a harmless perturbation should keep to {level(line['alpha'])} of the "
            f"time, held {line['coverage']:.1%} of their effects."
        )
        if shortfall > SLACK:
            sentences.append(
                f"Beside so few controls, groups this much smaller than the perturbations can be expected to reach "
                f"only {1 - line['alpha'] - shortfall:.0%}."
            )
        if line["finite"] < 0.9995:
            sentences.append(f"That counts the {line['finite']:.1%} of the bands that are finite.")
    if line["verdict"] != "fail" and len(failed := table[table["verdict"] == "fail"]):
        names = [f"{one.group} {one.by}" for one in failed.itertuples()]
        sentences.append(f"It fell short at {' and at '.join(names)}.")
    if line["nulls"] != "control guides":
        sentences.append(
            "Random groups cannot show noise between guides, clones or wells: that takes control guides, named in "
            "`guide_key`."
        )
    return " ".join(sentences)


def _advice(table: pd.DataFrame, whole: Result, n_hits: pd.Series, n_guides: int, has_doubts: bool) -> str:
    """Say what to try where the held-out controls fared badly. `n_hits` has those of each guide, the most first."""
    line, asked = table.iloc[0], whole.asked
    if line["verdict"] != "fail" and not _has_many_hits(line, line["fdr"]):
        return ""
    noise, test = whole.options(NoiseOptions).noise, whole.options(TestOptions).test
    guides_differ = "The cells of each guide seem to differ by themselves, which was not allowed for: run again with"
    tried = [
        (asked.adjust is None, "Let depth, composition and lanes be allowed for, with adjust='auto'."),
        (asked.guide_key is None, f"{guides_differ} guide_key='auto'."),
        (noise == "cells", f"{guides_differ} noise='auto'."),
        (test != "auto", "Use the test that suits these values, with test='auto'."),
        (has_doubts, "Settle the warnings first, since their cause may be this one's too."),
    ]
    sentences = [sentence for applies, sentence in tried if applies]
    at_fault = n_hits.index[n_hits >= _TOO_MANY_HITS].tolist()
    if 0 < len(at_fault) <= _FEW * n_guides and n_hits[at_fault].sum() >= _MOST_OF_THE_HITS * n_hits.sum():
        sentences.append(
            f"Nearly all those hits are of {listing(at_fault)}, which may act on some gene after all: run again "
            f"with exclude_guides={at_fault!r}."
        )
    elif not sentences:
        sentences += [
            f"If the column {name!r} was set before the perturbation, as lanes and donors are, pass batch_key={name!r}."
            for name in whole.facts.examined_columns[:_MOST_COLUMNS]
        ]
        sentences.append(
            f"{'Otherwise the' if sentences else 'The'} groups of cells differ by something that the screen does not "
            "record, such as clones or batches. If you know which cells were handled together, add that as a column "
            "and name it in `batch_key`. If not, only another experiment can confirm the hits."
        )
    return " ".join(sentences)


def _quantiles(pvalues: Floats) -> dict[str, list[float]]:
    """Expected and observed p-values for a QQ plot: all of the smallest, and ever fewer of the larger ones."""
    ordered = np.sort(pvalues[~np.isnan(pvalues)])
    ranks = np.unique(np.geomspace(1, max(len(ordered), 1), _QQ_POINTS).round().astype(np.int64))[: len(ordered)]
    return {
        "expected": (ranks / (len(ordered) + 1)).tolist(),
        "observed": ordered[ranks - 1].tolist(),
    }
