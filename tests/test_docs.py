"""The manual names the whole public surface, and its links lead somewhere."""

import re
from dataclasses import fields
from importlib import import_module
from typing import get_args

import pytest
import typer
from pydantic import BaseModel

import fusion
import tracker
from edgetrack.cli import COMMANDS
from edgetrack.settings import Settings
from support.cli import ROOT
from support.surface import PROJECTION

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


def setting_names(kind, above=""):
    """The whole, dotted name of every setting within a type."""
    if isinstance(kind, type) and not get_args(kind) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield from list(setting_names(field.annotation, f"{above}{name}.")) or [above + name]
    for inner in get_args(kind):
        yield from setting_names(inner, above)


def undocumented(names, text):
    """The settings that `text` never gives whole, as code. A flag names its setting."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", text))
    given = {re.split(r"[= ]", span.removeprefix("--set "))[0] for span in spans}
    return [name for name in names if not {name, "--" + name.replace("_", "-")} & given]


def test_a_part_of_a_name_documents_no_setting():
    text = "The fps of `camera.width`, `height`, `--max-frames N` and `--set depth.check=false`."
    names = ["camera.width", "max_frames", "depth.check", "fps", "width", "camera.height"]
    assert undocumented(names, text) == ["fps", "width", "camera.height"]


def test_every_setting():
    assert not undocumented(setting_names(Settings), MANUAL)


@pytest.mark.parametrize(
    ("page", "make"),
    [
        ("trackers.md", tracker.Tracker),
        ("3d.md", tracker.Tracker3D),
        ("3d.md", lambda: fusion.FusedTracker(PROJECTION, (1242, 375))),
        ("3d.md", lambda: fusion.CollabTracker(PROJECTION, (1242, 375))),
        ("fusion.md", fusion.CtrvTracker),
        ("fusion.md", fusion.JpdaTracker),
    ],
)
def test_every_tracker_setting_on_its_trackers_page(page, make):
    names = [field.name for field in fields(make().settings)]
    assert not undocumented(names, (ROOT / "docs" / page).read_text())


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
