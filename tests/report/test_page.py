"""The page in a browser: its addresses, searches, plots and print, and how it tells a doubt."""

import shlex
import shutil
import subprocess
from xml.etree import ElementTree

import matplotlib.image
import pandas as pd
import pytest
from doubtful_screens import with_fault

import scpconf as sc_cp
from scpconf._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TOUCHED = [f"GENE{k}" for k in range(11, 17)]


def report_on(adata, place, *options):
    adata.write_h5ad(place / "screen.h5ad")
    assert main(["run", str(place / "screen.h5ad"), "--out", str(place / "out"), "--quiet", *options]) == 0
    return place / "out" / "report.html"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return report_on(with_fault(None), tmp_path_factory.mktemp("sound"))


def column(tab, table, k):
    return tab.locator(f"#{table} td:nth-child({k})").all_inner_texts()


def test_a_view_has_an_address_that_survives_back_and_reload(sound, tab):
    tab.goto(f"{sound.as_uri()}#perturbation=GENE2")
    assert tab.inner_text("#view-name") == "GENE2"
    tab.click("#view-hits a:text-is('GENE200')")
    tab.reload()
    assert tab.inner_text("#view-name") == "GENE200"
    assert set(column(tab, "view-hits", 1)) == {"GENE1", "GENE2", "GENE3"}
    tab.go_back()
    assert tab.inner_text("#view-name") == "GENE2"
    tab.keyboard.press("Escape")
    tab.wait_for_url(lambda url: "GENE2" not in url)
    tab.click("#perturbations a:text-is('GENE3')")
    tab.go_back()
    assert tab.is_hidden("dialog")
    assert tab.url.startswith(sound.as_uri())


def test_searches_find_whole_names_first_and_have_an_address(sound, tab):
    tab.goto(sound.as_uri())
    tab.fill("#perturbations [type=search]", "gene1")
    assert column(tab, "perturbations", 1)[0] == "GENE1"
    assert len(column(tab, "perturbations", 1)) == 11
    tab.fill("#hits [type=search]", "GENE1")
    tab.select_option("#hits select", "gene")
    tab.check("#hits label:has-text('whole names') input")
    tab.reload()
    assert column(tab, "hits", 1) == column(tab, "hits", 2) == ["GENE1"]
    for name in ("gene200", "ENSG00000000199"):
        tab.goto(f"{sound.as_uri()}#gene={name}")
        assert tab.inner_text("#view-name") == "GENE200"


def test_focus_goes_into_a_view_and_comes_back(sound, tab):
    def focused():
        return tab.evaluate("document.activeElement.id || document.activeElement.textContent")

    tab.goto(sound.as_uri())
    for link in ("#perturbations a:text-is('GENE2')", "#view-hits a:text-is('GENE200')"):
        tab.focus(link)
        tab.keyboard.press("Enter")
        assert focused() == "view-name"
    tab.keyboard.press("Escape")
    assert focused() == "GENE2"


def test_a_saved_plot_has_its_title_and_key(sound, tab, tmp_path):
    tab.goto(f"{sound.as_uri()}#perturbation=GENE2")
    for kind in ("SVG", "PNG"):
        with tab.expect_download() as download:
            tab.click(f"#view-chart button:text-is('{kind}')")
        download.value.save_as(tmp_path / download.value.suggested_filename)
    texts = set(ElementTree.parse(tmp_path / "Effects_of_GENE2.svg").getroot().itertext())
    assert {"Effects of GENE2", "● lowered", "log2 fold change", "GENE2"} <= texts
    picture = matplotlib.image.imread(tmp_path / "Effects_of_GENE2.png")
    assert picture.shape[1] == 1440
    assert 0.8 < picture.mean() < 1
    assert tab.locator("figure").count() == tab.locator("figure button:text-is('PNG')").count()


def test_print_holds_all_perturbations_or_one_view(sound, tab, tmp_path):
    if shutil.which("pdftotext") is None or tab.context.browser.browser_type.name != "chromium":
        pytest.skip("this takes pdftotext and Chromium")

    def printed(address):
        tab.goto(f"{sound.as_uri()}#{address}")
        tab.pdf(path=tmp_path / "page.pdf")
        return subprocess.check_output(["pdftotext", "-layout", tmp_path / "page.pdf", "-"], encoding="utf-8")

    text = printed("")
    table = text.partition("Which perturbations did anything?")[2].partition("Which genes moved?")[0]
    assert {f"GENE{k}" for k in range(1, 25)} <= set(table.split())
    assert "Evidence that chance gives" in text
    assert not any(word in text for word in ("Show more", "Save as", "Search"))
    text = printed("perturbation=GENE2")
    assert text.count("Effects of GENE2") == 1
    assert "Can these results" not in text


def test_one_count_of_hits_and_only_words_that_are_used(sound, tab):
    hits, rows = (pd.read_csv(sound.with_name(f"{name}.csv")) for name in ("hits", "perturbations"))
    tab.goto(sound.as_uri())
    tab.click("#perturbations button:text-is('Show more')")
    assert sum(map(int, column(tab, "perturbations", 2))) == hits["screen_hit"].sum() == rows["n_screen_hits"].sum()
    assert f"{hits['screen_hit'].sum()} hits" in " ".join(tab.inner_text(".numbers").split())
    assert set(hits["verdict"]) == {"sound"}
    assert not tab.locator("main .caution").count()
    words = tab.locator("#words dt").all_inner_texts()
    assert "Knock-down" in words
    assert "Readout" not in words


def test_a_lane_without_controls_marks_what_it_touches(tab, tmp_path):
    page = report_on(with_fault("lane"), tmp_path)
    tab.goto(page.as_uri())
    assert tab.inner_text("nav .badge") == "In doubt"
    assert tab.locator(".doubt .named a").all_inner_texts() == TOUCHED
    assert "only by another experiment" in tab.inner_text(".doubt")
    assert set(tab.locator("#perturbations .doubted a").all_inner_texts()) == set(TOUCHED)
    assert "little more than 'L3'" in tab.inner_text(".cluster")
    assert "in doubt" in tab.inner_text("#methods")
    tab.check("#hits label:has-text('hide') input")
    assert set(column(tab, "hits", 1)).isdisjoint(TOUCHED)
    tab.click("#perturbations a:text-is('GENE2')")
    assert "No warning touches this" in tab.inner_text("#view-caution")
    tab.go_back()
    tab.click(".doubt a:text-is('GENE12')")
    assert "The warning on lanes touches this" in tab.inner_text("#view-caution")
    assert "in doubt" in tab.text_content("#view-chart svg")
    hits = pd.read_csv(page.with_name("hits.csv"))
    assert set(hits["verdict"]) == {"in doubt"}
    assert set(hits.dropna(subset="doubt")["perturbation"]) == set(TOUCHED)


@pytest.mark.parametrize(
    ("fault", "options", "verdict", "advice"),
    [
        ("control guide", [], "Failed", "--exclude-guides"),
        ("clones", ["--noise", "cells"], "Failed", "--noise auto"),
        ("cell type", [], "In doubt", "--batch-key cell_type"),
    ],
)
def test_the_command_to_copy_mends_the_fault(fault, options, verdict, advice, tab, tmp_path):
    tab.goto(report_on(with_fault(fault), tmp_path, *options).as_uri())
    assert tab.inner_text("nav .badge") == verdict
    assert tab.is_visible("#by-hit .caution")
    command = tab.inner_text("#calibration pre code")
    assert advice in command
    if fault == "control guide":
        tab.click("#calibration a:text-is('non-targeting_g58')")
        assert "do not use" in tab.inner_text("#view-caution")
        assert len(column(tab, "view-hits", 1)) == 15
    assert main(shlex.split(command)[1:]) == 0
    hits = pd.read_csv(tmp_path / "out" / "hits.csv").query("screen_hit and perturbation != gene")
    assert verdict.lower() not in set(hits["verdict"])
    assert (~hits["perturbation"].isin(["GENE1", "GENE2", "GENE3"])).sum() <= 3


def test_an_activation_is_one_number_on_the_page_and_in_the_file(tab, tmp_path):
    tab.goto(f"{report_on(with_fault(None, fold=5), tmp_path).as_uri()}#perturbation=GENE9")
    fold = pd.read_csv(tmp_path / "out" / "perturbations.csv", index_col=0).loc["GENE9", "activation"]
    assert fold == pytest.approx(5, rel=0.15)
    assert f"Activation of GENE9: {fold:.1f}×" in tab.inner_text("#view-facts")
    assert "Knock-down" not in tab.inner_text("main")


def test_what_is_cut_says_so_and_keeps_the_extremes(tab, tmp_path, monkeypatch):
    monkeypatch.setattr("scpconf._report.figures._MOST_LINES", 10)
    monkeypatch.setattr("scpconf._report.page_data._ROOM", {"hits": 2500, "perturbations": 10**6, "guides": 10**6})
    tab.goto(sc_cp.write_report(with_fault(None), tmp_path).as_uri())
    order = pd.read_csv(tmp_path / "perturbations.csv", index_col=0)["knockdown"].sort_values().index
    drawn = tab.locator("#figure-targets text").all_text_contents()
    assert {order[0], order[-1], "10 of 24, evenly from the strongest to the weakest"} <= set(drawn)
    assert f"of the {len(pd.read_csv(tmp_path / 'hits.csv'))} lines of this table" in tab.inner_text("#by-hit")
    tab.click("#perturbations a:text-is('GENE2')")
    assert "hits.csv has all" in tab.inner_text("#view-facts")
