"""A program written against a release keeps working: each public function still takes the arguments that it took."""

import inspect
import json
from pathlib import Path

import pytest
from screens import counts

import scpconf as sc_cp
from scpconf._command.main import _parser


def recorded(name):
    return json.loads((Path(__file__).parent / f"{name}.json").read_text(encoding="utf-8"))


RELEASED = {version: recorded(f"signatures_{version}") for version in ("0.1.0", "0.2.0", "0.3.0", "0.4.0")}
# What `**options` and the command took
OPTIONS = {version: recorded(f"options_{version}") for version in ("0.2.0", "0.3.0", "0.4.0")}
CORRECTED_DEFAULTS = {  # each is in the changelog
    ("0.1.0", "tl.contamination"): ["dependence"],
    ("0.2.0", "tl.perturbation_effects"): ["min_guide_umis"],
}


def breaks(function, released, corrected=()):
    """How a call that suited the released parameters could fail, or mean something else."""
    now = inspect.signature(function).parameters
    for position, (name, kind, default) in enumerate(released):
        if kind == "VAR_KEYWORD" and any(parameter.kind.name == kind for parameter in now.values()):
            continue
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name].kind.name != kind:
            yield f"{name} is no longer {kind}"
        elif kind == "POSITIONAL_OR_KEYWORD" and list(now).index(name) != position:
            yield f"{name} has moved"
        elif default is not None and repr(now[name].default) != default and name not in corrected:
            yield f"{name} has another default"
    for name in now.keys() - {name for name, _, _ in released}:
        if now[name].default is inspect.Parameter.empty and now[name].kind.name != "VAR_KEYWORD":
            yield f"{name} is new and required"


@pytest.mark.parametrize(("version", "path"), [(version, path) for version in RELEASED for path in RELEASED[version]])
def test_released_arguments_still_work(version, path):
    *folders, name = path.split(".")
    module = getattr(sc_cp, folders[0]) if folders else sc_cp
    assert name in module.__all__
    assert not list(breaks(getattr(module, name), RELEASED[version][path], CORRECTED_DEFAULTS.get((version, path), ())))


@pytest.mark.parametrize(("version", "function"), [(v, name) for v in OPTIONS for name in OPTIONS[v]["functions"]])
def test_released_options_still_work(version, function):
    adata, call = counts(12), getattr(sc_cp.tl, function)
    options = OPTIONS[version]["functions"][function]
    assert call(adata, **options) is not None or "scpconf" in adata.uns
    with pytest.raises(TypeError, match="Unknown option 'min_cell'"):
        call(adata, **options, min_cell=3)


@pytest.mark.parametrize(
    "words", sorted({tuple(words) for v in OPTIONS for words in OPTIONS[v]["command"]}), ids=" ".join
)
def test_released_flags_still_work(words):
    assert vars(_parser().parse_args(["run", *words])) != vars(_parser().parse_args(["run"]))


def test_the_check_sees_each_kind_of_break():
    def changed(genes, adata, extra, *, depth=4):
        pass

    released = [p for p in RELEASED["0.1.0"]["tl.local_icp"] if p[0] in ("adata", "genes", "depth", "level")]
    assert list(breaks(changed, released)) == [
        "adata has moved",
        "genes has moved",
        "depth has another default",
        "level is gone",
        "extra is new and required",
    ]
