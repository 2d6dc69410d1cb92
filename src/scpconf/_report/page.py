"""The report's page. Its tables and views are drawn by its own script, from data in the page."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from scpconf._questions import ledger
from scpconf._questions.answers import NEGLIGIBLE, size_name
from scpconf._report import methods, page_data
from scpconf._report.contents import Contents
from scpconf._util.command_words import reword_by_sentence

_VERDICTS = {"sound": "Sound", "in doubt": "In doubt", "failed": "Failed", "none": "Not checked"}
_MOST_NAMED = 20


def render(contents: Contents, title: str, figures: Mapping[str, str]) -> str:
    """One page that needs no other file, and no network."""
    import jinja2

    of_rows, check, (data, shown) = contents.perturbations, contents.calibration, page_data.of(contents)
    level = "none" if isinstance(check, str) else check.attrs["level"]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("scpconf._report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["thousands"] = "{:,}".format
    environment.filters["signed"] = lambda size: f"{size:.2f}".replace("-", "−").replace("inf", "∞")
    return environment.get_template("report.html").render(
        title=title,
        level=level.replace(" ", "-"),
        verdict=_VERDICTS[level],
        verdict_text=reword_by_sentence(
            f"No check was made. {check}" if isinstance(check, str) else check.attrs["verdict"]
        ),
        readouts_verdict=_verdict_on_readouts(contents),
        has_check=not isinstance(check, str),
        doubts=contents.said("doubt"),
        adjustments=contents.said("adjusted"),
        numbers=_numbers(contents),
        figures=figures,
        contents=contents,
        data=data,
        shown=shown,
        origin=methods.origin_of_labels(contents),
        lanes=ledger.by_lane(contents.ledger),
        used=ledger.in_words(contents.ledger),
        controls=_control_guides(contents.guides),
        n_active=int(of_rows["active"].sum()),
        n_with_phenotype=int(of_rows["has_phenotype"].sum()),
        n_measured=int(of_rows["target_effect"].notna().sum()),
        n_worked=page_data.n_worked(contents),
        margin=_margin(contents),
        fdr=f"{contents.fdr:g}",
        confidence=f"{1 - contents.alpha:.0%}",
        methods=methods.paragraph(contents),
        options=methods.options(contents.result),
        versions=methods.versions(),
    )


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
    """Each headline number that is known, with its name and its help."""
    cells, of_rows, sizes = contents.cells, contents.perturbations, contents.cells_per_guide
    n_guides = pd.Series(dtype=float) if cells is None else cells["n_guides"][cells["n_guides"] > 0]
    moi = "high" if contents.result.facts.high_moi else "low"
    moi_name = f"MOI, with {n_guides.mean():.1f} guides a cell" if len(n_guides) else "MOI"
    numbers = [
        (None if cells is None else len(cells), "cells", "All cells in the input."),
        (of_rows["n_cells"].sum() if cells is None else cells["used"].sum(), "cells used", "Those in the analysis."),
        (None if sizes is None else (sizes > 0).sum(), "guides", "Guides that are in a cell, the controls among them."),
        (None if cells is None else moi, moi_name, "The multiplicity of infection, among cells that have a guide."),
        (len(of_rows), "perturbations", "Those with enough cells to be tested."),
        (of_rows["active"].sum(), "active", "Perturbations that moved at least one gene."),
        (len(contents.whole.genes), "genes", "Those that were measured."),
        (contents.n_screen_hits, "hits", "Pairs of a perturbation and a gene that it moves, for the whole screen."),
        (contents.n_with_caveats or None, "more with a caveat", "One guide, replicate or column accounts for those."),
    ]
    if cells is None:
        numbers[1] = (numbers[1][0] or None, "perturbed cells", "The cells behind the perturbations' groups.")
    return [(n if isinstance(n, str) else f"{n:,.0f}", name, text) for n, name, text in numbers if n is not None]


def _control_guides(guides: pd.DataFrame | None) -> str:
    """Names those that got hits when they were held out."""
    if guides is None or (checked := guides[guides["control"]].dropna(subset="n_hits")).empty:
        return ""
    with_hits = checked[checked["n_hits"] > 0].sort_values("n_hits", ascending=False)
    if with_hits.empty:
        return f"None of the {len(checked):,} control guides got a hit when it was analysed like a perturbation."
    names = ", ".join(f"{one.guide} ({one.n_hits:,})" for one in with_hits.head(_MOST_NAMED).itertuples())
    others = " and others" * (len(with_hits) > _MOST_NAMED)
    return (
        f"Control guides that got hits when analysed like perturbations, with how many: {names}{others}. That is "
        f"{len(with_hits):,} of {len(checked):,}. A guide with many hits may be acting on some gene after all."
    )
