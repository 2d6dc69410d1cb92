import os
import shutil
import warnings
from pathlib import Path

import anndata as ad
import matplotlib
import matplotlib.pyplot as plt
import pytest
import screens
from hypothesis import HealthCheck, settings

matplotlib.use("agg")
settings.register_profile(
    "quick", max_examples=25, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def public():
    """Read a public screen by name from the folder in SCPCONF_DATA, or skip."""
    folder = Path(os.environ.get("SCPCONF_DATA", Path(__file__).parents[2] / "shared" / "data"))

    def read(name):
        path = folder / f"{name}.h5ad"
        if not path.exists():
            pytest.skip(f"{name}.h5ad not found: set SCPCONF_DATA to the folder of public screens")
        return ad.read_h5ad(path)

    return read


@pytest.fixture
def screen():
    return screens.counts()


@pytest.fixture(scope="session")
def clean():
    """The default result for `screen`."""
    return screens.run(screens.counts())


@pytest.fixture(scope="session")
def plain():
    """The result for `screen` with plain differences of means."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*some genes hold more or less of the reads")
        return screens.run(screens.counts(), adjust=None)


@pytest.fixture
def tab():
    """A page of the system's Chromium, or of its Firefox if SCPCONF_BROWSER says so. Any error in it fails the test."""
    from playwright.sync_api import sync_playwright

    name = os.environ.get("SCPCONF_BROWSER", "chromium")
    if (path := shutil.which(name)) is None:
        assert not os.environ.get("SCPCONF_NEEDS_BROWSER")
        pytest.skip(f"{name} is not installed")
    with sync_playwright() as playwright:
        if name == "chromium":
            page = playwright.chromium.launch(executable_path=path).new_page(offline=True)
        else:
            page = playwright.firefox.launch(executable_path=path, channel="moz-firefox").new_page()
        complaints = []
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda complaint: complaints.append(complaint))
        page.set_default_timeout(10_000)
        yield page
        assert not complaints


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
