"""How a finding is said in Python, by the command and in the report."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import anndata as ad
import pandas as pd
import pytest

import scpconf as sc_cp
from scpconf._command import run
from scpconf._command.main import _command_line, _parser, main
from scpconf._io.ledger import Ledger
from scpconf._report.files import _with_verdict
from scpconf._report.methods import origin_of_labels
from scpconf._report.trust import _steps
from scpconf._util import findings
from scpconf._util.findings import Finding


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        ({}, "It is odd."),
        ({"fix": "adjust=None turns that off."}, "It is odd. The option --adjust none turns that off."),
        ({"fix": "Look at it. Then pass `batch_key=`."}, "It is odd. Look at it. Then pass --batch-key."),
        ({"fix": "Run `tl.selective_conformal` again."}, "It is odd."),
        ({"fix": "Pass fallback='genes'. Or raise `alpha`."}, "It is odd."),
        ({"fix": "Pass fallback='genes'.", "command_fix": "Raise `alpha`."}, "It is odd. Raise --alpha."),
        ({"fix": "Drop 'dose=1. `tl.x`'."}, "It is odd. Drop 'dose=1. `tl.x`'."),
        ({"problem": "`.obs['a']` is odd. `.X` has depth=3."}, "The column 'a' is odd. The main matrix has depth=3."),
    ],
)
def test_the_command_tells_the_whole_problem_and_a_fix_that_it_can_follow(fields, said):
    finding = replace(Finding("kind", "doubt", "It is odd."), **fields)
    assert finding.command_text == said
    assert Finding.from_record(finding.to_record()) == finding


def test_a_finding_of_layout_3_keeps_all_its_advice():
    text = "Too few can calibrate. Pass fallback='genes'. Raising `alpha` to 0.2 would do."
    finding = Finding.from_record({"kind": "intervals", "level": "doubt", "text": text, "rows": "[]"})
    assert (finding.text, finding.problem, finding.fix) == (text, text, "")
    assert finding.command_text == "Too few can calibrate. Pass fallback='genes'. Raising --alpha to 0.2 would do."


def test_a_mixed_fix_is_stored_for_both_kinds_of_user(screen, tmp_path):
    with pytest.warns(UserWarning, match="Too few perturbations") as warned:
        sc_cp.tl.selective_conformal(screen, alpha=0.02)
    screen.write_h5ad(tmp_path / "screen.h5ad")
    table = sc_cp.get.findings(ad.read_h5ad(tmp_path / "screen.h5ad"))
    assert list(table) == ["kind", "level", "rows", "message", "command_message", "problem", "fix"]
    line = table.set_index("kind").loc["intervals"]
    assert line["message"] == f"{line['problem']} {line['fix']}" == str(warned[0].message)
    assert line["fix"].startswith("Pass fallback='genes'")
    assert "Raising --alpha" in line["command_message"]
    assert line["command_message"].endswith("or lower --min-cells.")
    assert "fallback" not in line["command_message"]


def test_the_methods_give_no_advice():
    found = [Finding("moi", "note", "The multiplicity was taken as low.", fix="Choose with `moi=`.")]
    contents = SimpleNamespace(result=SimpleNamespace(findings=found))
    assert origin_of_labels(contents) == "The multiplicity was taken as low."


def test_what_a_reader_finds_is_said_once_and_stands_in_the_report(screen, tmp_path, monkeypatch, capsys):
    def open_screens(files, asked):
        findings.doubt("table", "A name is a date.", fix="Use `pandas`.", command_fix="Mend the names.")
        return screen, Ledger()

    monkeypatch.setattr(run, "open_screens", open_screens)
    monkeypatch.chdir(tmp_path)
    assert main(["run", "screen.h5ad", "--out", "out", "--quiet"]) == 0
    assert capsys.readouterr().err.count("scpconf: warning: A name is a date. Mend the names.\n") == 1
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "<p>A name is a date.</p>" in page
    assert "<li>Mend the names.</li>" in page


@pytest.mark.parametrize(
    ("typed", "advice", "meant"),
    [
        ("--covariates p --overwrite s.h5", "Pass adjust=None.", "s.h5 --covariates p --adjust none"),
        ("--control a b --separator=- -- -s.h5", "Pass control='c'.", "--control c --separator=- -- -s.h5"),
        ("s.h5 --batch-k a", "Pass batch_key=['b', 'c'].", "s.h5 --batch-key a --batch-key b --batch-key c"),
        ("s.h5 --no-control", "Pass min_cells=3.", "s.h5 --no-control --min-cells 3"),
        ("s.h5", "Pass unit='counts', or normalize=False.", None),
    ],
)
def test_the_command_to_copy_is_the_one_that_was_run_with_the_advice(typed, advice, meant):
    def parsed(words):
        return {name: value for name, value in vars(_parser().parse_args(words)).items() if value is not None}

    (step,) = _steps(advice, _command_line(parsed(["run", *typed.split()])))
    if meant is None:
        assert not step.command
    else:
        assert parsed(step.command.split()[1:]) == parsed(["run", "--overwrite", *meant.split()])


def test_a_difference_has_the_doubts_of_both_its_contexts():
    rows = pd.DataFrame({"perturbation": "A", "context": ["rest", "x", "y"]})
    table = pd.DataFrame({"perturbation": "A", "first": ["x", "y"], "second": "rest", "difference": 1.0})
    for doubts, expected in (([None, "a", None], ["a", ""]), (["a", None, "b, a"], ["a", "b, a"])):
        trust = SimpleNamespace(doubts_of_rows=doubts, level="in doubt")
        found = _with_verdict(table, SimpleNamespace(result=SimpleNamespace(rows=rows), trust=trust))
        assert found["doubt"].fillna("").tolist() == expected
