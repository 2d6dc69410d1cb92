"""Lists of pairs, libraries and sample sheets lose no line, and a workbook gives the sheet that fits."""

from itertools import zip_longest

import numpy as np
import pandas as pd
import pytest
import screens

from scpconf._inference.listed_pairs import read_list
from scpconf._io.files import read_texts
from scpconf._result.run import Run
from scpconf._util import findings
from scpconf._util.command_words import reword_by_sentence

PAIRS = [("G00", "G30"), ("G01", "G01"), ("G02", "G31")]
SHEET_COLUMNS = ("lane", "genes", "guides", "library", "donor")


@pytest.fixture(scope="module")
def result():
    screens.run(adata := screens.counts(12, 40))
    return Run.open(adata, "scpconf", None).result


def marked(result, pairs):
    """The pairs that are marked, and what was said of them."""
    with findings.collecting() as said:
        rows, genes = np.nonzero(read_list(result, pairs)[0])
    return list(zip(result.rows["perturbation"].iloc[rows], result.genes.shown[genes], strict=True)), said


def saved(folder, text):
    (path := folder / "table.txt").write_text(text, encoding="utf-8")
    return path


def workbook(folder, **sheets):
    with pd.ExcelWriter(path := folder / "book.xlsx") as book:
        for name, lines in sheets.items():
            pd.DataFrame(zip_longest(*lines)).T.to_excel(book, sheet_name=name, header=False, index=False)
    return path


@pytest.mark.parametrize("n_pairs", [1, 3])
@pytest.mark.parametrize(
    ("above", "line"),
    [
        ("", "{p},{g}"),
        ("", "{g}\t{p}"),
        ("", "{p};{g};0,5"),
        ("", "{p} {g} 0,5"),
        ("", "7,{g},-0.25,{p},1e-3"),
        ("", "{p},{g},target,gene"),
        ("", "{p},{g},seen in 2 of 3 screens"),
        ("Nearby genes\n\n", "{p},{g}"),
        ("G05\n", "{p},{g}"),
        ("# perturbation gene target\n", "{p},{g}"),
        ("Pairs, second try\nPerturbation,Gene\n", "{p},{g}"),
        ("readout;distance;element\n", "{g};1,5;{p}"),
        ("regulator,target\n", "{p},{g}"),
        ("gene,response\n", "{p},{g}"),
        ("G07,element,readout\n", "x,{p},{g}"),
        ("gRNA target,other,response id\n", "{p},G35,{g}"),
    ],
)
def test_each_pair_of_a_file_is_marked(result, tmp_path, above, line, n_pairs):
    text = above + "\n".join(line.format(p=p, g=g) for p, g in PAIRS[:n_pairs])
    pairs, said = marked(result, saved(tmp_path, text))
    assert pairs == PAIRS[:n_pairs]
    assert not any("not measured" in finding.problem for finding in said)


def test_a_first_line_with_gaps_is_no_title(result, tmp_path):
    assert marked(result, saved(tmp_path, "G00,G30,,,\nG01,G01,a,b,c\nG02,G31,a,b,c\n"))[0] == PAIRS


@pytest.mark.parametrize("first", ["G03,absent,1", "absent,G03,1", "absent,absent,0.5"])
def test_a_first_pair_that_is_not_measured_is_named(result, tmp_path, first):
    pairs, said = marked(result, saved(tmp_path, f"{first}\nG00,G30,2\n"))
    assert pairs == PAIRS[:1]
    assert "1 of the 2" in said[-1].problem
    assert "absent" in said[-1].problem


def test_columns_of_a_data_frame_are_found_and_a_list_keeps_its_order(result):
    pairs, (note,) = marked(result, pd.DataFrame(PAIRS, columns=["element", "readout"]).iloc[:, ::-1])
    assert pairs == PAIRS
    assert "perturbations in the column 'element'" in note.problem
    assert marked(result, [pair[::-1] for pair in PAIRS])[0] == [("G01", "G01")]
    assert marked(result, pd.DataFrame([("G02", "G01")])) == ([("G02", "G01")], [])


@pytest.mark.parametrize(
    ("text", "message"),
    [("G00,G30,G31\n", "Call the two columns"), ("a,b,c\nx,y,z\n", "no pair.*'x'"), ("G00\nG01\n", "no pair.*'G00'")],
)
def test_unclear_pairs_are_refused(result, tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        marked(result, saved(tmp_path, text))


def test_the_sheet_with_pairs_wins_over_one_with_more_names(result, tmp_path):
    genes = [("gene", "length"), *((name, 100) for name in result.genes.shown)]
    pairs, (note,) = marked(result, workbook(tmp_path, about=[["Read me"]], genes=genes, cis=PAIRS))
    assert pairs == PAIRS
    assert (note.level, "'cis'" in note.problem) == ("note", True)


def test_lines_in_another_sheet_raise_a_doubt(result, tmp_path):
    pairs, (doubt,) = marked(result, workbook(tmp_path, few=PAIRS[2:], many=PAIRS[:2]))
    assert pairs == PAIRS[:2]
    assert (doubt.level, "'few'" in doubt.problem) == ("doubt", True)


def test_a_library_is_found_among_sheets(tmp_path):
    right = [("guide", "gene"), ("a", "A"), ("b", "B")]
    others = {"old": [("guide", "gene"), ("a", "A"), ("x", "=A1")], "reads": [("guide", "n"), ("a", 1), ("b", 2)]}
    table = read_texts(workbook(tmp_path, **others, right=right, copy=right), ["a", "b"], ["gene"])
    assert table.to_dict("list") == {"guide": ["a", "b"], "gene": ["A", "B"]}


def test_a_tie_between_sheets_has_a_fix_for_the_command(tmp_path):
    with pytest.raises(ValueError, match="sheets 'one', 'two', and") as refusal:
        read_texts(workbook(tmp_path, one=[("a", "A")], two=[("a", "B")], notes=[["x"]]), ["a"])
    assert reword_by_sentence(str(refusal.value)).endswith("as a file of their own, and pass that.")


def test_columns_without_a_header_are_numbered(tmp_path):
    text = "a,A\n" + "".join(f"x{k},X\n" for k in range(100)) + "b,B\n"
    table = read_texts(saved(tmp_path, text), ["a", "b"])
    assert (list(table.columns), len(table)) == (["1", "2"], 102)


@pytest.mark.parametrize("title", [[], [["Lanes"]], [["Each lane with genes and guides and donor"], ["May", "2024"]]])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", "xlsx"])
@pytest.mark.parametrize(
    "lines",
    [
        [["Genes"], [r"C:\my data\run 1 of 2"]],
        [["genes"], ["lane 1 genes"], ["lane 2 genes"]],
        [["lane", "genes", "guides", "library", "donor"], ["", r"D:\new run\1 2 3\t.h5", "", "", ""]],
        [["Lane", "Genes", "note"], ["1", "run 1 a", ""], ["2", "genes", "0.5"]],
    ],
)
def test_sample_sheets(tmp_path, lines, delimiter, title):
    if delimiter == "xlsx":
        path = workbook(tmp_path, about=[["Run 3"], ["by us"]], samples=title + lines)
    else:
        path = saved(tmp_path, "\n".join(map(delimiter.join, title + lines)))
    table = read_texts(path, header=SHEET_COLUMNS)
    filled = table.loc[:, table.columns != ""]
    assert [list(filled.columns), *filled.to_numpy().tolist()] == lines
