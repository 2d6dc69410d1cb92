"""Settings that follow scanpy's, and the shape of the package."""

import ast
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import scanpy as sc

import scpconf as sc_cp

# A layer may import those before it.
LAYERS = [
    *("core", "_util", "_io", "_guides", "_tally", "_design", "_result", "_model", "_inference"),
    *("_icp", "_predictions", "_calibration"),
    *(
        "_steps",
        "_questions",
        "_readouts",
        "datasets",
        "get",
        "tl",
        "pp",
        "pl",
        "_report",
        "_lanes",
        "_command",
        "__main__",
    ),
]


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_go_one_way():
    root = Path(sc_cp.__file__).parent
    for path in sorted(set(root.rglob("*.py")) - {root / "__init__.py"}):
        layer = path.relative_to(root).parts[0].removesuffix(".py")
        for package, *rest in (name.split(".") for name in imports(path)):
            assert package != "scpconf" or LAYERS.index(rest[0]) <= LAYERS.index(layer), (path, rest)
            assert layer != "core" or package not in ("anndata", "matplotlib", "scanpy"), path


def test_import_loads_nothing_heavy():
    loaded = python(
        "import sys, anndata; had = set(sys.modules); from scpconf import *; print(*set(sys.modules) - had)"
    )
    heavy = {"numba", "scanpy", "sklearn", "matplotlib", "mudata", "pooch", "tqdm", "dask", "illico", "scipy.stats"}
    assert "scpconf.tl" in loaded
    assert not heavy & set(loaded)


def test_the_command_answers_before_any_library_loads():
    loaded = python("import sys, scpconf._command.main; print(*sys.modules)")
    assert not {"numpy", "pandas", "anndata"} & set(loaded)


def test_a_cache_that_is_full_or_damaged_stops_nothing(tmp_path):
    code = "import numpy, scpconf._io.matrix as m; print(m.tile_totals(numpy.ones((2, 3), {!r})).sum())"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONDONTWRITEBYTECODE": "1"}
    subprocess.run([sys.executable, "-c", code.format("f4")], env=settings, capture_output=True, check=True)
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); " * (os.name == "posix")
    done = subprocess.run(
        [sys.executable, "-c", full + code.format("f8")], env=settings, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("6.0\n", "")  # nor is a further type announced


@pytest.mark.parametrize("verbosity", [0, 1, 2])
def test_log_follows_verbosity(screen, verbosity):
    screen.obs.iloc[:3, 0] = None
    log, before = io.StringIO(), (sc.settings.verbosity, sc.settings.logfile)
    sc.settings.verbosity, sc.settings.logfile = verbosity, log
    try:
        sc_cp.tl.selective_conformal(screen, min_cells=20)
    finally:
        sc.settings.verbosity, sc.settings.logfile = before
    assert ("Skipped 'G" in log.getvalue()) == (verbosity >= 1)
    for words in (
        "`.obs['perturbation']` against 'control'",
        "normalised to 10,000",
        "dropped 3 rows",
        "writing effect",
    ):
        assert (words in log.getvalue()) == (verbosity == 2)


def test_kernels_are_cached_and_announced_once_where_nothing_else_is_writable(tmp_path):
    code = """
import numpy as np
from numba.core import caching
for name, locator in vars(caching).items():
    if name.endswith(("InTreeCacheLocator", "UserWideCacheLocator")):
        locator.from_function = classmethod(lambda *_: None)  # as when their folders are read-only
from scpconf._io.matrix import tile_totals
print(tile_totals(np.ones((2, 3))).sum())
"""
    settings = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | {
        "TMPDIR": str(tmp_path)
    }
    first, second = (
        subprocess.run([sys.executable, "-c", code], env=settings, capture_output=True, text=True) for _ in range(2)
    )
    assert first.stdout == second.stdout == "6.0\n"
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in second.stderr
    assert list(tmp_path.glob("scpconf-kernels-*/**/*.nbc"))


def test_links_of_the_manual_lead_somewhere():
    root = Path(__file__).parents[2]
    pages = [root / "README.md", *root.glob("docs/*.md"), *root.glob("docs/[gmr]*/*.md")]
    links = [
        (page, link)
        for page in pages
        for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text(encoding="utf-8"))
    ]
    assert links
    for page, link in links:
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists() or not (root / "docs").exists(), (page.name, link)
        if anchor and target.exists():
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], link
