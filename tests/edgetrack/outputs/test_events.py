"""Events, counts, the page and the tracks file tell one story, however a run goes or ends."""

import json
import resource
import signal
from collections import Counter

import pytest

import edgetrack
from support.cli import PATIENCE_S, read_jsonl, run_cli
from support.servers import RtspCamera, Running, until, walker_clip

COUNTING = {
    "lines": [{"name": f"x{x}", "points": [[x, 0], [x, 240]]} for x in range(80, 240, 10)],
    "zones": [{"name": "all", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}],
}
OPTIONS = (
    *("--detector", "motion", "--set", f"counting={json.dumps(COUNTING)}"),
    *("--events", "e.jsonl", "--counts", "c.json"),
)


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    return walker_clip(tmp_path_factory.mktemp("clips"), repeats=200)


def written(folder):
    """The events, which must be whole and have no gap, and the summary."""
    events = read_jsonl(folder / "e.jsonl")
    assert [event["sequence"] for event in events] == list(range(1, len(events) + 1))
    return events, json.loads((folder / "c.json").read_text())


def assert_one_story(folder):
    (events, summary), frames = written(folder), read_jsonl(folder / "t.jsonl")
    ids = sorted({track["id"] for frame in frames for track in frame["tracks"]})
    for kind in ("track_started", "track_ended"):
        assert sorted(event["track"] for event in events if event["type"] == kind) == ids != []
    assert events[-1]["frame"] <= summary["frame"] == frames[-1]["frame"]
    crossed = Counter(event.get("line") for event in events)
    assert all(line["in"] + line["out"] == crossed[name] for name, line in summary["lines"].items())


def test_leaving_the_generator_ends_everything_at_the_same_frame(clip, tmp_path):
    files = {"tracks": "t.jsonl", "events": "e.jsonl", "counts": "c.json"}
    files = {setting: tmp_path / name for setting, name in files.items()}
    for last in (40, 45, 50):
        results = edgetrack.track(clip, detector="motion", counting=COUNTING, **files)
        next(result for result in results if result.frame == last).plot()
        results.close()
        assert_one_story(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL], ids=["TERM", "KILL"])
def test_signals(clip, tmp_path, number):
    with Running(tmp_path, "--source", clip, "--tracks", "t.jsonl", *OPTIONS) as run:
        until(lambda: run.state()["frames"] > 60)
        run.process.send_signal(number)
        run.process.wait(PATIENCE_S)
    if number == signal.SIGKILL:
        assert len(written(tmp_path)[0]) > 10
    else:
        assert_one_story(tmp_path)


def test_a_full_disk_leaves_whole_events_and_a_summary(clip, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    env = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would cut compiled modules short too
    done = run_cli("--source", clip, *OPTIONS, cwd=tmp_path, env=env, preexec_fn=limit)
    assert (done.returncode, "Error: e.jsonl" in done.stderr) == (1, True), done.stderr
    events, summary = written(tmp_path)
    assert summary["frame"] >= events[-1]["frame"] > 30


def test_a_zone_empties_while_its_camera_is_away_and_the_password_shows_nowhere(clip, tmp_path):
    def occupancy():
        return run.state()["zones"].get("all", {}).get("occupancy")

    with RtspCamera(("admin", "hunter2")).start(clip) as camera:
        url = camera.url.replace("//", "//admin:hunter2@")
        with Running(tmp_path, "--source", url, *OPTIONS, "--profile", "p") as run:
            until(occupancy)
            camera.kill()
            until(lambda: occupancy() == 0)
            routes = ("/api/sources", "/api/settings", "/metrics", "/healthz")
            shown = b"".join(run.get(route)[1] for route in routes).decode()
            until(lambda: read_jsonl(tmp_path / "e.jsonl")[-1]["type"] == "track_ended")
            assert run.interrupt() == 0
    assert [row[-4:] for row in shown.splitlines() if "occupancy{" in row] == [" 0.0"]
    events, summary = written(tmp_path)
    assert (events[-2]["ended"], events[-1]["reason"]) == (True, "lost")
    assert summary["zones"]["all"]["occupancy"] == 0
    files = "".join(path.read_text() for path in tmp_path.rglob("*") if path.is_file())
    assert "127.0.0.1" in shown
    assert "hunter2" not in shown + files
