"""What someone types who has not read the manual."""

import logging
import re
from pathlib import Path

import pytest

from edgetrack import InputError, progress
from edgetrack.classes import class_numbers
from edgetrack.settings import load_settings
from support.cli import read_jsonl, refused, run_cli, run_here
from support.history import NOON, crossing, make_history
from support.servers import walker, write_clip

NAMES = dict(enumerate(["person", "sports ball", "baseball bat", "baseball glove", "cell phone"]))
NAMES |= dict(enumerate(["skateboard", "bowl", *(f"kind {n}" for n in range(30))], 5))


@pytest.mark.parametrize(
    "words", [["clip.mp4"], ["--fps", "9", "clip.mp4"], ["track", "clip.mp4"], ["-q", "demo"]]
)
def test_a_source_needs_no_flag_and_quiet_is_quiet(tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    write_clip(tmp_path / "clip.mp4", map(walker, range(4)))
    options = ["--detector", "motion", "--no-show", "--max-frames", 6, "--tracks", "t.jsonl"]
    done = run_here(*words, *options, "--quiet")
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    assert len(read_jsonl(tmp_path / "t.jsonl")) == (6 if "demo" in words else 4)


def test_help_starts_with_examples_and_common_options_and_fits_a_terminal():
    manual = run_here("--help").stdout
    lines = manual.splitlines()
    assert lines[0].startswith("Usage:") and max(map(len, lines)) <= 80
    titles = [line for line in lines if line[:1].isalpha() and line.endswith(":")]
    assert titles[0] == "Common options:" and len(titles) > 5
    examples = [line for line in lines[: lines.index(titles[0])] if line.startswith("  edgetrack ")]
    assert len(examples) == 3
    for example in examples:
        assert run_here(*example.partition("#")[0].split()[1:], "--help").returncode == 0
    assert manual.index("\n  --output") < manual.index("\nInput:") < manual.index("\n  --lidar")
    ungrouped = manual.partition("Other options:")[2]
    assert re.findall(r"(?m)^  (?:-\w, )?(--\S+)", ungrouped) == ["--set", "--quiet", "--help"]


@pytest.fixture
def previews(tmp_path, monkeypatch):
    """As under `make run`, on a machine without a display."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EDGETRACK_PREVIEW", "runs")
    monkeypatch.setattr("edgetrack.outputs.window.why_no_window", lambda: "there is no display")
    write_clip(tmp_path / "clip.mp4", map(walker, range(4)))
    return tmp_path / "runs"


def test_make_run_without_a_display_leaves_a_video_and_replaces_none(previews):
    for name in ("clip-tracked.mp4", "clip-tracked-2.mp4"):
        done = run_here("clip.mp4", "--detector", "motion")
        assert f"Wrote runs/{name}" in done.stderr and (previews / name).stat().st_size > 100
        (previews / name).write_text("mine")
    assert (previews / "clip-tracked.mp4").read_text() == "mine"


@pytest.mark.parametrize(
    "words",
    ["0", "rtsp://camera/1", "*.mp4", "demo clip.mp4", "demo --tracks t.csv", "demo --serve"],
)
def test_no_preview_of_live_or_several_sources_or_beside_an_output(previews, monkeypatch, words):
    given = []
    monkeypatch.setattr("edgetrack.cli.commands.track._track", given.append)
    assert run_here("demo").returncode == run_here(*words.split()).returncode == 0
    monkeypatch.setattr("edgetrack.outputs.window.why_no_window", lambda: None)
    assert run_here("demo").returncode == 0
    assert [settings.output for settings in given] == [Path("runs/demo-tracked.mp4"), None, None]


def test_a_slip_is_not_taken_for_a_source():
    refused(run_here("histroy", "h.db"), "Did you mean 'history'")
    refused(run_here("absent.mp4", "--quiet"), "absent.mp4")


def test_quiet_keeps_warnings_and_results_in_any_encoding(tmp_path):
    make_history(tmp_path / "h.db", [(NOON, NOON + 9)], [crossing(NOON, line="门")], ["门"])
    arguments = ["history", tmp_path / "h.db", "--class", "bus", "--csv", tmp_path / "c.csv"]
    done = run_cli("--quiet", *arguments, env={"PYTHONIOENCODING": "ascii"})
    assert done.stderr.startswith("Warning") and "Wrote" not in done.stderr
    assert "\\u95e8" in done.stdout


@pytest.mark.parametrize(
    ("word", "hint"),
    [
        ("ball", "mean 'sports ball'?"),
        ("Balls", "mean 'sports ball'?"),
        ("phone", "mean 'cell phone'?"),
        ("baseball", "mean 'baseball bat' or 'baseball glove'?"),
        ("persn", "mean 'person'?"),
        ("unicycle", ", ".join(NAMES.values()) + "."),
    ],
)
def test_a_wrong_class_gets_the_nearest_or_the_whole_list(word, hint):
    with pytest.raises(InputError) as refusal:
        class_numbers([word], NAMES)
    assert str(refusal.value).endswith(hint)


def test_progress_in_a_log_says_what_is_left_and_leaves_the_start_out(monkeypatch, caplog):
    caplog.set_level(logging.INFO)
    monkeypatch.setattr(progress, "monotonic", iter([0, 60, 70, 80]).__next__)
    with progress.Progress() as shown:
        for done, total in ((1, 1001), (101, 1001), (201, None)):
            shown.show(done, total, f"{done} frames")
    assert caplog.messages == ["101 frames, 0:01:30 left", "201 frames"]


def test_imgsz_goes_up_to_a_models_largest_side():
    assert load_settings(flags={"imgsz": "8192"}).imgsz == 8192
    with pytest.raises(InputError, match="8192"):
        load_settings(flags={"imgsz": "8224"})
