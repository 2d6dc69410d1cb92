"""The report's methods paragraph."""

from __future__ import annotations

import platform
from importlib.metadata import version

from scpconf._calibration.methods import IntervalOptions
from scpconf._inference.calls import CallOptions, Calls
from scpconf._inference.fold_changes import has_means
from scpconf._inference.shrinkage import ShrinkOptions
from scpconf._inference.testing import TestOptions
from scpconf._model.noise import NOISES
from scpconf._questions.answers import NEGLIGIBLE
from scpconf._report.contents import Contents
from scpconf._report.trust import NOT_CHECKED
from scpconf._result.result import Result
from scpconf._util.command_words import OPTIONS, in_command_words
from scpconf._util.messages import level

_LIBRARIES = ("scpconf", "anndata", "scanpy", "numpy", "scipy", "pandas", "numba")


def origin_of_labels(contents: Contents) -> str:
    """How each cell got its guides or its perturbation."""
    result = contents.result
    found = [one.problem for one in result.findings if one.kind in ("guide calls", "moi") and one.level != "doubt"]
    if found:
        return " ".join(map(in_command_words, found))
    if result.facts.rows_are != "cells" or result.facts.pert_key is None:
        return ""
    guides = "" if result.facts.guide_column is None else f", and its guide from “{result.facts.guide_column}”"
    return f"Each cell's perturbation was taken from the column “{result.facts.pert_key}”{guides}."


def paragraph(contents: Contents) -> str:
    """What was done, in sentences that can go into a paper."""
    result = contents.result
    calls, bands = Calls(result), result.params[IntervalOptions.step]
    sentences = [
        f"The screen was analysed with scpconf {version('scpconf')}.",
        origin_of_labels(contents),
        contents.cells_in_words,
        *_effects(result),
        _controls(contents),
        f"Hits are the {calls.options.top_fraction:.0%} largest effects of each perturbation."
        if calls.options.top_fraction
        else f"Hits were called by {calls.test.description}, at a false discovery rate of {contents.fdr:g} "
        f"{calls.scope} (Benjamini and Hochberg, 1995).",
        "Hits for the whole screen were selected in two stages, after Benjamini and Bogomolov (2014): first the "
        "perturbations, then their genes, at a level that was set from the number of hits." * (calls.listed is None),
        "Those that needed a single guide or replicate, or did not survive adjusting for another column, were marked."
        * bool(contents.n_with_caveats),
        NOISES[result.params["noise"]["noise_used"]],
        f"The values of “{result.asked.replicate_key}” were taken as replicates: tests and confidence intervals "
        "allow for a cluster-robust variance between them, moderated across genes." * bool(result.asked.replicate_key),
        "A perturbation was taken to have a phenotype by the test of Simes (1986) over all genes but its own target, "
        f"at a false discovery rate of {contents.fdr:g}.",
        f"{level(bands['alpha'])} {'prediction intervals' if result.has_predictor else 'null bands'} came from "
        "selective conformal calibration (Asiaee, Aryan and Long, 2026).",
    ]
    if has_means(result):
        sentences.append("Fold changes are ratios of mean normalised expression.")
    if contents.listed is not None:
        sentences.append(
            f"Only {len(contents.listed.measured):,} listed pairs were tested. A pair that was no hit was "
            f"unchanged if its plain {level(contents.alpha)} interval lay within ±{NEGLIGIBLE:g}, and else open "
            "(Schuirmann, 1987)."
        )
    if has_means(result) and contents.differences is not None:
        sentences.append(
            f"Each context's fold changes were compared with those in “{contents.compared[0].second}” by a "
            f"quasi-likelihood ratio test, at a false discovery rate of {contents.fdr:g} over all its pairs."
        )
    sentences += [] if contents.readout_tables is None else _readouts(set(contents.readout_tables.about["kind"]))
    if contents.overview.largest:
        sentences.append(
            "Perturbations with a phenotype were clustered by average linkage on the cosines of their effects, with "
            "the cut that had the best silhouette (Rousseeuw, 1987)."
        )
    if "shrunk" in result.pairs and result.asked.fold_change == "counts":
        sentences.append(
            f"Estimates were shrunk by empirical Bayes across genes and perturbations (after Stephens, 2017), and have "
            f"{level(contents.alpha)} confidence intervals."
        )
    trust = contents.trust
    if trust.level != NOT_CHECKED:
        sentences.append(trust.statistics)
    sentences += [trust.summary if trust.level != "sound" else "", *(doubt.problem for doubt in trust.doubts)]
    return " ".join(filter(None, sentences))


def _controls(contents: Contents) -> str:
    """Say how many control cells and guides there were, as far as that is known."""
    result, cells = contents.result, contents.cells
    guides, facts = result.control_guides, result.facts
    if facts.against == "nothing" or not facts.counts_cells:
        return ""
    n_guides = f"{guides['guide'].nunique():,} control guides" if len(guides) else ""
    if facts.against != "control":
        return n_guides and f"The screen had {n_guides}."
    if cells is None:  # each context's best-controlled row has all its controls
        of_contexts = result.rows["n_control"].groupby(result.row_context).max()
        n_cells = round(of_contexts.max() if facts.shares_control else of_contexts.sum())
    else:
        n_cells = (cells["control"] & cells["used"]).sum()
    return f"There were {n_cells:,} control cells{n_guides and f', with {n_guides}'}."


def _readouts(kinds: set[str]) -> list[str]:
    """Say how each kind of readout that was tested was made."""
    how = {
        "gene set": "A cell's score of a gene set was the weighted mean of its genes' normalised counts, each "
        "standardised on the control cells, and without the perturbation's own target.",
        "protein": "Each antibody's count was divided by a size from the cell's other antibodies and its depth, "
        "leaving out those that its perturbation moved.",
    }
    tested = "Readouts were tested like genes, at a false discovery rate of their own."
    return [*(sentence for kind, sentence in how.items() if kind in kinds), tested]


def _effects(result: Result) -> list[str]:
    facts, applied = result.facts, result.applied
    scaled = "Counts were scaled to 10,000 a cell, and tested after adding 1 and taking the logarithm."
    sentences = [scaled] if facts.normalized else []
    if facts.normalized and applied.size_key is not None:
        sentences.append(f"The cells' sizes were taken from “{applied.size_key}”.")
    if facts.against == "nothing":
        return [*sentences, "The effects were taken as given."]
    others = "the control cells" if facts.against == "control" else "all cells without it"
    within = f" within each value of “{applied.batch_key}”" if applied.batch_key else ""
    apart = f", apart for each value of “{applied.context_key}”" if applied.context_key else ""
    covariates = " and ".join(f"“{name}”" for name in applied.covariate_names)
    adjusted = f", adjusting for {covariates} by least squares" if covariates else ""
    sentences.append(f"Each perturbation was compared with {others}{within}{apart}{adjusted}.")
    if columns := " and ".join(f"“{name}”" for name in facts.adjusted_columns):
        sentences.append(f"Where there were such cells, differences in {columns} were fitted on them and taken out.")
    if "composition" in result.rows and "count_line" in result.rows:
        sentences.append(
            "Effects were corrected for depth by how the controls change as counts are removed at random, and for "
            "composition by the median ratio over the genes. Pairs that this shifted by over half a standard error "
            "were tested on counts."
        )
    return sentences


def options(result: Result) -> str:
    """Those that differ from the defaults, as the command spells them where it has them."""
    kinds = TestOptions, CallOptions, IntervalOptions, ShrinkOptions
    words = {}
    for step in (result.asked, *(result.options(kind) for kind in kinds)):
        for name in set(step.changed()) - {"fallback", "rng"}:
            value = getattr(step, name)
            value = value if isinstance(value, str | int | float | list | None) else "given"
            if name in OPTIONS:
                words[name] = in_command_words(f"{name}={value!r}")
            else:
                words[name] = f"({name.replace('_', ' ')}: {value})"
    if "given_pairs" in result.pairs:
        words["pairs"] = "--pairs (the list in pairs.csv)"
    return " ".join(words[name] for name in sorted(words)) or "the defaults"


def versions() -> str:
    """Of Python and the libraries that the figures rest on."""
    return ", ".join([*(f"{name} {version(name)}" for name in _LIBRARIES), f"Python {platform.python_version()}"])
