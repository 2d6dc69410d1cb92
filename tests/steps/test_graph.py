"""The rules that keep the graph of steps true: who may write, what is declared, and who knows a choice's name."""

import ast
import dataclasses
from pathlib import Path

import pytest
from screens import guided

import scpconf as sc_cp
from scpconf._calibration.deltas import DELTAS
from scpconf._calibration.methods import METHODS
from scpconf._calibration.scores import SCORES
from scpconf._icp.methods import ICP_METHODS
from scpconf._inference.tests import TESTS
from scpconf._result.result import Result
from scpconf._steps.graph import STEPS

ROOT = Path(sc_cp.__file__).parent
PARTS = {"pairs", "per_gene", "features", "graphs", "params", "pending"}
# These also name other things: what rows are, forms of predictions, a promise, an array, a fallback.
CHOICES = {*TESTS, *METHODS, *SCORES, *DELTAS, *ICP_METHODS} - {"cells", "table", "estimate", "labels", "pooled"}


def writes(tree):
    """The lines that give a run another result, drop a step, or change a part of a result in place."""
    for node in ast.walk(tree):
        stores = isinstance(getattr(node, "ctx", None), ast.Store | ast.Del)
        owner = ast.unparse(node.value) if isinstance(node, ast.Attribute | ast.Subscript) else ""
        if stores and isinstance(node, ast.Attribute) and node.attr == "result" and owner != "self":
            yield node.lineno
        elif stores and isinstance(node, ast.Subscript) and owner.rpartition("result.")[2] in {*PARTS, "rows"}:
            if "result." in owner:
                yield node.lineno
        elif isinstance(node, ast.Attribute) and node.attr == "without":
            yield node.lineno


def compared_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            looks_up = isinstance(node.ops[0], ast.In | ast.NotIn)  # a key among arrays is no choice
            for side in node.comparators if looks_up else [node.left, *node.comparators]:
                yield from (part.value for part in getattr(side, "elts", [side]) if isinstance(part, ast.Constant))


def sources():
    return {str(path.relative_to(ROOT)): ast.parse(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}


def test_only_the_runner_writes_or_drops():
    assert {name for name, tree in sources().items() if list(writes(tree))} == {"_steps/runner.py"}
    assert Result.__dataclass_params__.frozen
    for line in ("run.result = x", "run.result.pairs['de'] = x", "del result.rows['role']", "r.without('tests', ())"):
        assert list(writes(ast.parse(line)))


def test_no_code_compares_the_name_of_a_choice():
    found = {name: set(compared_names(tree)) & CHOICES for name, tree in sources().items()}
    assert not {name: choices for name, choices in found.items() if choices}
    assert set(compared_names(ast.parse("used == 'skew' or method in ('oracle',)"))) == {"skew", "oracle"}


def test_steps_come_after_all_that_they_can_need():
    for position, step in enumerate(STEPS):
        assert {*step.needs, *step.may_need} <= set(STEPS[:position])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_step_writes_only_what_it_declares(monkeypatch):
    written, plus = {}, Result.plus

    def watched(result, options, output):
        parts = [getattr(output, part.name) for part in dataclasses.fields(output) if part.name != "notes"]
        written.setdefault(options.step, set()).update(*parts)
        return plus(result, options, output)

    monkeypatch.setattr(Result, "plus", watched)
    adata = guided(0.1, n_perturbations=30, n_genes=12)
    sc_cp.tl.shrink_effects(adata)
    sc_cp.tl.contamination(adata, "labels", labels="top_fraction")
    sc_cp.tl.selective_conformal(adata, method="distance", score="adaptive", predictions="ridge", fallback="pooled")
    sc_cp.tl.selective_conformal(adata, method="full_graph")
    for step in STEPS:
        assert {name for name in written[step.name] if not name.startswith(("given_", "guide_means"))} <= set(
            step.writes
        )
