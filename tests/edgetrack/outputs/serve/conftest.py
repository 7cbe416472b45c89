import pytest

from support.browser import Page, chromium
from support.cli import run_cli


@pytest.fixture(scope="session", autouse=True)
def compiled(tmp_path_factory):
    """On a busy machine, a server that must first compile would outlast the tests' patience."""
    options = ("--detector", "motion", "--max-frames", 15, "--serve", 0)
    done = run_cli(*options, cwd=tmp_path_factory.mktemp("first"), env={"EDGETRACK_TOKEN": ""})
    assert done.returncode == 0, done.stderr


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    yield (page := Page(browser))
    browser.get("about:blank")
    page.cut_off(False)
    assert page.errors() == []
