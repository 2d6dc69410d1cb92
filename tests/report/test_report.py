"""The report: its files, and its page in a browser."""

import re
from xml.etree import ElementTree

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import screens
from raw_screens import Raw

import scpconf as sc_cp
from scpconf._command.main import main

ODD = {"G00": "=1+1", "G01": "<img src=x onerror=alert(1)>", "G02": "a&amp;b</script>"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    adata = screens.relabelled(screens.counts(), rename=lambda label: ODD.get(label, label))
    adata.obs["guide"] = [f"{label} {k % 2}" for k, label in enumerate(adata.obs["perturbation"])]
    adata.var_names = [*adata.var_names[:-1], "@<b>&"]
    sc_cp.tl.selective_conformal(adata, separator=None)
    before, place = screens.snapshot(adata), tmp_path_factory.mktemp("report") / "new" / "report"
    assert sc_cp.write_report(adata, place, title="<i>&") == place / "report.html"
    np.testing.assert_equal(screens.snapshot(adata), before)
    return place


def test_tables_are_those_of_the_result_and_hold_no_formula(folder):
    result = ad.read_h5ad(folder / "result.h5ad")
    hits, expected = pd.read_csv(folder / "hits.csv"), sc_cp.get.affected_genes(result)
    np.testing.assert_allclose(hits["log2_fold_change"], expected["log2_fold_change"], rtol=1e-5)
    assert {"'=1+1", ODD["G01"], ODD["G02"]} <= set(hits["perturbation"])
    assert "'@<b>&" in set(hits["gene"])
    assert "=1+1" in result.obs_names
    assert len(pd.read_csv(folder / "perturbations.csv")) == 24


def test_the_page_knows_the_genes_without_counts(screen, tmp_path, tab):
    screen.X[:, -10:] = 0
    path = sc_cp.write_report(screen, tmp_path / "report")
    tab.goto(path.as_uri())
    tab.fill("#gene", screen.var_names[-1].lower())
    tab.press("#gene", "Enter")
    assert "no cell has a count" in tab.inner_text("#view-facts")


@pytest.mark.parametrize("width", [1200, 380])
def test_page_in_a_browser(folder, width, tab):
    tab.set_viewport_size({"width": width, "height": 800})
    tab.goto((folder / "report.html").as_uri())
    assert tab.inner_text("h1") == "<i>&"
    assert "The check passed" in tab.inner_text("section")
    assert tab.evaluate("document.documentElement.scrollWidth") <= width

    def column(k):
        return tab.locator(f"#hits td:nth-child({k})").all_inner_texts()

    for descending in (False, True):
        tab.click("#hits th:has-text('log2 fold change')")
        values = [float(text.split()[0].replace("−", "-")) for text in column(3)]
        assert values == sorted(values, reverse=descending)
        assert (values[0] > 0) == descending
    for label in ODD.values():
        tab.fill("#hits [type=search]", label)
        assert set(column(1)) == {label}
        tab.click("#hits td a")
        assert tab.inner_text("#view-name") == label
        assert "@<b>&" in tab.inner_text("#view-hits")
        assert f"{label} 0" in tab.inner_text("#view-guides")
        assert tab.locator("#view-chart svg").count() == 2
        tab.click("#view-hits td a:text-is('@<b>&')")
        assert tab.inner_text("#view-name") == "@<b>&"
        assert "null band" in tab.inner_text("#view-facts")
        assert label in tab.inner_text("#view-hits")
        assert tab.locator("#view-hits .scroll").evaluate("table => table.scrollWidth <= table.clientWidth")
        tab.click("dialog form button")
    tab.fill("#gene", "<b>absent")
    tab.press("#gene", "Enter")
    assert tab.inner_text("#view-name") == "<b>absent"
    assert "was not measured" in tab.inner_text("#view-facts")
    assert not tab.locator("img, td b, dialog b, svg b, h3 b").count()


@pytest.mark.parametrize("kind", ["contexts", "bare table", "fold changes", "no hits"])
def test_other_kinds_of_screen(kind, tmp_path):
    adata = screens.counts(6)
    if kind == "contexts":
        adata.obs["kind"] = np.resize(["a", "b"], adata.n_obs)
        sc_cp.tl.perturbation_effects(adata, context_key="kind")
    elif kind == "fold changes":
        sc_cp.tl.perturbation_effects(adata, effect="lfc")
    elif kind == "bare table":
        adata = screens.table(np.random.default_rng(0).normal(size=(30, 20)))
    else:
        adata = screens.guided(n_perturbations=2, n_genes=5)
    sc_cp.write_report(adata, tmp_path)
    result = ad.read_h5ad(tmp_path / "result.h5ad")
    assert len(pd.read_csv(tmp_path / "hits.csv")) == result.layers["de"].sum()


def words_of(page):
    text = re.sub(r"(?s)<(script|style)\b.*?</\1>", "", page.read_text(encoding="utf-8"))
    return " ".join(re.sub("<[^>]+>", " ", text).split())


def test_figures_are_files_in_which_labels_stay_text(folder):
    texts = {path.stem: set(ElementTree.parse(path).getroot().itertext()) for path in folder.glob("figures/*.svg")}
    assert {"calibration", "cells", "cells_per_guide", "similarity", "targets"} <= set(texts)
    assert {"=1+1", ODD["G02"]} <= texts["similarity"]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("fold", "heading"), [(0.25, "knock-downs"), (4, "activations")])
def test_the_command_and_the_function_write_one_page_in_plain_words(fold, heading, tmp_path, capsys):
    raw = Raw.make(n_cells=2400, fold=fold, name="{target}_{k}")
    raw.counts[raw.carries[:, -1], 20:] *= 3  # a control guide that does something
    raw.anndata().write_h5ad(path := tmp_path / "screen.h5ad")
    assert main(["run", str(path), "--out", str(tmp_path / "command")]) == 0
    said = "".join(capsys.readouterr())
    page = sc_cp.write_report(ad.read_h5ad(path), tmp_path / "function", title=path.name)
    # Only the command has read a file, and has a command line to give.
    of_command = (tmp_path / "command" / "report.html").read_bytes().replace(b"files: 1 of 1; ", b"")
    assert page.read_bytes() == re.sub(rb'<pre class="command">.*?</pre>', b"", of_command)

    words = words_of(page)
    python = r"`|\b[a-z_]+=|\b(None|True|False|nan)\b(?! of| disc)|\b(tl|get|pl)\.\w"
    assert not re.search(f"{python}|permutation", words + said)
    assert "2,400 cells" in words
    assert f"Did the {heading} work? 4 of the 4" in words
    assert "Guides were called by a mixture" in words.partition("was analysed with")[2]
    assert re.search(rf"with how many: {raw.guides[-1]} \(\d+\)", words)
    assert 'class="sound"' not in page.read_text(encoding="utf-8")
    guides = pd.read_csv(page.with_name("guides.csv")).set_index("guide")
    assert list(guides.index[guides["control"]]) == sorted(raw.guides[-4:], key=list(guides.index).index)
    assert guides.loc[guides["control"], "n_hits"].idxmax() == raw.guides[-1]
    assert {"guide_umis.svg", "guides_per_cell.svg"} <= {one.name for one in page.parent.glob("figures/*")}
