"""The report's page. Its tables and views are drawn by its own script, from data in the page."""

from __future__ import annotations

import re
import shlex
from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from scpconf._io.genes import indicator
from scpconf._questions import ledger
from scpconf._questions.answers import NEGLIGIBLE, size_name
from scpconf._report import methods, page_data, words
from scpconf._report.contents import Contents
from scpconf._report.overview import MOST_PROGRAMMES
from scpconf._report.trust import Told
from scpconf._util.command_words import reword_by_sentence
from scpconf._util.messages import level
from scpconf.core._types import Ints

_MOST_NAMED = 20
_SCRIPTS_AND_TAGS = re.compile(r"(?s)<(script|style)\b.*?</\1>|<[^>]*>")


def render(contents: Contents, title: str, figures: Mapping[str, str]) -> str:
    """Return one page that needs no other file, and no network."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("scpconf._report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters |= {"thousands": "{:,}".format, "plural": _plural}
    environment.filters["signed"] = lambda size: f"{size:.2f}".replace("-", "−").replace("inf", "∞")
    of_rows, cautions, paragraph = contents.perturbations, _cautions_of_clusters(contents), methods.paragraph(contents)
    data, shown = page_data.of(contents, cautions)
    controls = pd.DataFrame(data["controls"]).groupby("guide", sort=False)["n_hits"].sum(min_count=1)
    fill = partial(
        environment.get_template("report.html").render,
        title=title,
        verdict=contents.trust.level.capitalize(),
        touches=partial(_touches, contents),
        readouts_verdict=_verdict_on_readouts(contents),
        numbers=_numbers(contents),
        figures=figures,
        contents=contents,
        shown=shown,
        row_names=contents.result.row_names,
        origin=methods.origin_of_labels(contents),
        lanes=ledger.by_lane(contents.ledger),
        used=ledger.in_words(contents.ledger),
        controls=_control_guides(controls),
        control_names=set(controls.index),
        at_fault=controls.index[controls > 0].tolist(),
        n_with_hits=np.count_nonzero(of_rows["n_screen_hits"]),
        n_with_phenotype=int(of_rows["has_phenotype"].sum()),
        n_measured=int(of_rows["target_effect"].notna().sum()),
        failed=_targets_that_did_not_move(contents),
        cautions=cautions,
        map_caption=_caption_of_map(contents),
        n_more_clusters=sum(len(rows) > 1 for rows in contents.overview.of_all.members()) - len(cautions),
        margin=_margin(contents),
        fdr=f"{contents.fdr:g}",
        confidence=level(contents.alpha),
        methods=paragraph,
        references=words.references_in(paragraph),
        options=methods.options(contents.result),
        command=shlex.join(contents.command),
        versions=methods.versions(),
    )
    return fill(data=data, words=words.words_in(_text_to_explain(fill(data={}, words={}), contents)))


def _text_to_explain(draft: str, contents: Contents) -> str:
    """Return the text of a draft of the page, and the headings that its script will add."""
    headings = [size_name(contents.result).replace("_", " "), "caveat" if contents.n_with_caveats else ""]
    return " ".join([_SCRIPTS_AND_TAGS.sub(" ", draft), *headings])


def _plural(n: int, what: str) -> str:
    return f"{n:,} {what}{'' if n == 1 else 's'}"


def _touches(contents: Contents, doubt: Told) -> str:
    """Say which perturbations and hits a doubt is about."""
    is_touched, n_hits = contents.trust.touched(doubt), contents.perturbations["n_screen_hits"].to_numpy()
    if is_touched.all():
        return f"It touches the whole screen, with its {_plural(n_hits.sum(), 'hit')}."
    has_caveat = (contents.hits["screen_qvalue"] <= contents.fdr) & ~contents.hits["screen_hit"]
    n_more = np.count_nonzero(has_caveat & is_touched[contents.hit_pairs[0]])
    return (
        f"It touches {is_touched.sum():,} of the {len(is_touched):,} perturbations. They have "
        f"{n_hits[is_touched].sum():,} of the {_plural(n_hits.sum(), 'hit')}"
        f"{f', and {n_more:,} more with a caveat' if n_more else ''}. Their lines are tinted in the tables, and marked "
        "in the files' column “doubt”."
    )


def _cautions_of_clusters(contents: Contents) -> dict[int, str]:
    """Return, for each large cluster, why it may be no biology; an empty text where there is no such reason."""
    found, trust, (n_passing, n_with_caveats) = {}, contents.trust, _effects_on_other_genes(contents)
    for cluster, rows in zip(contents.overview.largest, contents.overview.of_all.members(), strict=False):
        lane = contents.lanes_of_clusters.get(cluster.number)
        sentences = [f"This cluster is little more than {lane}, and may be an effect of that."] if lane else []
        kinds = [one.kind for one in trust.doubts if len(one.rows) and trust.touched(one)[rows].mean() >= 0.5]
        sentences += [f"The warning on {kind} touches most of its members." for kind in dict.fromkeys(kinds)]
        if 2 * n_with_caveats[rows].sum() > n_passing[rows].sum():
            sentences.append("Most of its members' hits on other genes have a caveat.")
        found[cluster.number] = " ".join(sentences)
    return found


def _effects_on_other_genes(contents: Contents) -> tuple[Ints, Ints]:
    """Count each row's pairs beyond its own targets that pass over the whole screen, and those with a caveat."""
    result, hits, (rows, genes) = contents.result, contents.hits, contents.hit_pairs
    own_pairs = np.ravel_multi_index(indicator(result.targets(), len(result.genes)).nonzero(), result.shape)
    is_other = ~np.isin(np.ravel_multi_index((rows, genes), result.shape), own_pairs)
    passes = is_other & (hits["screen_qvalue"] <= contents.fdr).to_numpy()
    has_caveat = passes & ~hits["screen_hit"].to_numpy()
    return np.bincount(rows[passes], minlength=len(result.rows)), np.bincount(
        rows[has_caveat], minlength=len(result.rows)
    )


def _caption_of_map(contents: Contents) -> str:
    overview = contents.overview
    sentences = [
        f"The lines are the {len(overview.of_all.rows):,} perturbations with a phenotype; where there is no room, "
        "neighbours are averaged. Each column is a programme, named after its genes that move most often."
    ]
    sentences += ["Only those with most hits are drawn."] * (len(overview.programmes) == MOST_PROGRAMMES)
    sentences += ["On the right are the clearest readouts that at least half of a cluster shift."] * (
        contents.readouts is not None
    )
    return " ".join(sentences)


def _targets_that_did_not_move(contents: Contents) -> list[str]:
    """Return the perturbations that did not clearly move their measured target the screen's way, the weakest first."""
    table = contents.perturbations.dropna(subset="target_effect")
    size, least, most = (table[f"knockdown{end}"] for end in ("", "_lower", "_upper"))
    if least.isna().all():
        size, least, most = (-table[f"target_{end}"] for end in ("effect", "upper", "lower"))
    has_worked = most < 0 if contents.activates else least > 0
    return list(size[~has_worked].sort_values(ascending=not contents.activates, kind="stable").index)


def _margin(contents: Contents) -> str:
    """Return the sentences that say what "unchanged" and "open" mean."""
    within = f"a fall by {1 - 2**-NEGLIGIBLE:.0%} and a rise by {2**NEGLIGIBLE - 1:.0%}"
    within = within if size_name(contents.result) != "effect" else f"an effect of {NEGLIGIBLE:g} either way"
    return (
        f"“Unchanged” means that the confidence interval rules out {within}. “Open” means that the cells cannot tell."
    )


def _verdict_on_readouts(contents: Contents) -> str:
    """Return the verdict of the readouts' own check, if that failed."""
    check = "" if contents.readout_tables is None else contents.readout_tables.check
    if isinstance(check, str) or check.attrs["level"] != "failed":
        return ""
    return reword_by_sentence(check.attrs["verdict"])


def _numbers(contents: Contents) -> list[tuple[str, str, str]]:
    """Return each headline number that is known, with its name and its help."""
    cells, of_rows, sizes = contents.cells, contents.perturbations, contents.cells_per_guide
    n_guides = pd.Series(dtype=float) if cells is None else cells["n_guides"][cells["n_guides"] > 0]
    moi = "high" if contents.result.facts.high_moi else "low"
    moi_name = f"MOI, with {n_guides.mean():.1f} guides a cell" if len(n_guides) else "MOI"
    n_in_doubt = of_rows["n_screen_hits"].to_numpy()[~contents.trust.is_spared].sum()
    hits = {"in doubt": f"hits, {n_in_doubt:,} of them in doubt", "failed": "hits, not to be used"}.get(
        contents.trust.level, "hits"
    )
    rows = "perturbations × contexts" if contents.result.contexts else "perturbations"
    numbers = [
        (None if cells is None else len(cells), "cells", "All cells in the input."),
        (of_rows["n_cells"].sum() if cells is None else cells["used"].sum(), "cells used", "Those in the analysis."),
        (None if sizes is None else (sizes > 0).sum(), "guides", "Guides that are in a cell, the controls among them."),
        (None if cells is None else moi, moi_name, "The multiplicity of infection, among cells that have a guide."),
        (len(of_rows), rows, "Those with enough cells to be tested."),
        (of_rows["has_phenotype"].sum(), "with a phenotype", "Those that move a gene other than their own target."),
        (len(contents.whole.genes), "genes", "Those that were measured."),
        (contents.n_screen_hits, hits, "Pairs of a perturbation and a gene that it moves, for the whole screen."),
        (contents.n_with_caveats or None, "more with a caveat", "One guide, replicate or column accounts for those."),
    ]
    if cells is None:
        numbers[1] = (numbers[1][0] or None, "perturbed cells", "The cells behind the perturbations' groups.")
    return [(n if isinstance(n, str) else f"{n:,.0f}", name, text) for n, name, text in numbers if n is not None]


def _control_guides(n_hits: pd.Series) -> str:
    """Name the control guides that got hits when they were held out. `n_hits` has those of each, the most first."""
    if (checked := n_hits.dropna()).empty:
        return f"The screen has {_plural(len(n_hits), 'control guide')}." if len(n_hits) else ""
    if (with_hits := checked[checked > 0]).empty:
        return f"None of the {len(checked):,} control guides got a hit when it was analysed like a perturbation."
    names = ", ".join(f"{name} ({n:,.0f})" for name, n in with_hits.head(_MOST_NAMED).items())
    others = " and others" * (len(with_hits) > _MOST_NAMED)
    meaning = "A guide with many hits may be acting on some gene after all."
    if 2 * len(with_hits) > len(checked):
        meaning = "With so many, the cause is one that all guides share, and leaving some out will not help."
    return (
        f"Control guides that got hits when analysed like perturbations, with how many: {names}{others}. That is "
        f"{len(with_hits):,} of {len(checked):,}. {meaning}"
    )
