"""The manual names the whole public surface, and its links lead somewhere."""

import re
from dataclasses import fields
from importlib import import_module

import pytest
import typer

from edgetrack.cli import COMMANDS
from edgetrack.settings import Settings
from edgetrack.settings.loading import _names
from support.cli import ROOT
from tracker import TrackerSettings

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text() for page in PAGES if page.exists())


def absent(words, text=MANUAL):
    return [word for word in words if not re.search(rf"(?<![\w-]){re.escape(word)}(?![\w-])", text)]


@pytest.mark.parametrize("module", ["track", *(module for module, _ in COMMANDS.values())])
def test_every_flag(module):
    app = typer.Typer(add_completion=False)
    app.command()(import_module(f"edgetrack.cli.commands.{module}").command)
    parameters = typer.main.get_command(app).params
    assert not absent(flag for option in parameters for flag in option.opts if flag[:2] == "--")


def test_every_setting():
    names = {name.rpartition(".")[2] for name in _names(Settings)}
    names |= {field.name for field in fields(TrackerSettings)}
    assert not [name for name in absent(names) if absent(["--" + name.replace("_", "-")])]


@pytest.mark.parametrize("package", ["edgetrack", "tracker", "fusion"])
def test_every_public_name(package):
    names = set(import_module(package).__all__) - {"__version__"}
    assert not absent(names, (ROOT / "docs/reference.md").read_text())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower())
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]
