"""The main command, run as a user runs it."""

import json
import resource
import signal
import subprocess
import sys
from collections import Counter

import pytest

import edgetrack
from support.cli import MAIN, environment, read_jsonl, refused, run_cli, run_here, wait_until
from support.counting import PETS_LINES, crossings, feet_by_track
from support.media import make_clip, probe
from support.servers import walker_clip

MOTION = ("--source", "demo", "--detector", "motion")


def test_pets_is_tracked_counted_drawn_written_and_profiled(tmp_path, shared, pets_video, weights):
    results = tmp_path / "results"
    counting = {"lines": [{"name": name, "points": points} for name, points in PETS_LINES.items()]}
    done = run_cli(
        *("--source", pets_video, "--model", weights, "--classes", "person"),
        *("--tracks", results / "PETS09-S2L1.txt", "--tracks", tmp_path / "t.jsonl"),
        *("--output", tmp_path / "v.mp4", "--profile", tmp_path),
        *("--set", f"counting={json.dumps(counting)}"),
        *("--counts", tmp_path / "c.json", "--events", tmp_path / "e.jsonl"),
    )
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    lines = read_jsonl(tmp_path / "t.jsonl")
    assert [line["frame"] for line in lines] == list(range(1, 796))
    assert lines[11]["time"] == 1.1
    video = probe(tmp_path / "v.mp4")
    assert (video["nb_read_frames"], float(video["duration"])) == ("795", 79.5)
    latency = json.loads((tmp_path / "latency.json").read_text())
    assert (latency["frames"], latency["dropped"]) == (795, 0)
    stages = {"capture", "preprocess", "inference", "postprocess", "track", "draw", "output"}
    assert stages <= set(latency["stages"])
    scorer = [sys.executable, shared / "score.py", shared / "data/pets09", results]
    assert json.loads(subprocess.check_output(scorer))["pedestrian"]["HOTA"] >= 59

    paths = feet_by_track(pets_video.parent / "gt/gt.txt")
    counts = json.loads((tmp_path / "c.json").read_text())["lines"]
    events = Counter(event.get("line") for event in read_jsonl(tmp_path / "e.jsonl"))
    for name, points in PETS_LINES.items():
        assert counts[name]["in"] + counts[name]["out"] == events[name]
        assert events[name] == pytest.approx(sum(crossings(paths, points)), rel=0.1)

    again = edgetrack.track(pets_video, model=weights, classes=["person"], max_frames=40)
    for result, line in zip(again, lines[:40], strict=True):
        assert result.tracks.ids.tolist() == [track["id"] for track in line["tracks"]]
        assert result.tracks.boxes.round(2).tolist() == [track["box"] for track in line["tracks"]]


def test_a_cached_export_runs_without_torch_and_finds_the_demos_people(tmp_path, weights):
    arguments = ("--max-frames", 8, "--tracks", tmp_path / "t.jsonl")
    env = {"EDGETRACK_MODELS": str(weights.parent), "PYTHONPROFILEIMPORTTIME": "1"}
    done = run_cli(*arguments, env=env, cwd=tmp_path)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numba" in imported
    assert not imported & {"torch", "ultralytics", "matplotlib", "openvino_telemetry"}
    assert [t["class"] for t in read_jsonl(tmp_path / "t.jsonl")[-1]["tracks"]] == ["person"] * 3


def test_without_weights_the_demo_uses_motion_and_a_video_says_where_to_put_them(tmp_path):
    env = {"EDGETRACK_CACHE": str(tmp_path / "cache")}
    done = run_cli("--max-frames", 60, "--tracks", "t.jsonl", cwd=tmp_path, env=env)
    assert done.returncode == 0
    assert "motion detector" in done.stderr
    assert len(read_jsonl(tmp_path / "t.jsonl")[-1]["tracks"]) >= 3
    clip = make_clip(tmp_path / "a.mp4")
    refused(run_cli("--source", clip, cwd=tmp_path, env=env), "yolov8n.pt", "EDGETRACK_MODELS")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--source", "absent.mp4"], "absent.mp4"),
        (["--source", "97"], "camera 97"),
        (["--model", "absent.pt"], "absent.pt"),
        (["--model", "."], "no OpenVINO model"),
        (["--model", "text.pt"], "text.pt"),
        (["--model", "text.onnx"], "text.onnx"),
        (["--tracker", "srot"], "sort"),
        (["--set", "tracker.max_agee=3"], "max_age"),
        (["--set", "conf"], "key=value"),
        (["--max-age", "many"], "--max-age"),
        (["--sorce", "demo"], "--source"),
        (["--show"], "no display"),
        (["--tracks", "t.xlsx"], ".jsonl"),
        (["--tracks", "keep.txt/t.txt"], "Cannot write"),
        (["--profile", "keep.txt"], "Cannot write"),
        (["--tracks", "./keep.txt"], "Two outputs"),
        (["--detections", "keep.txt"], "is an input"),
        (["--config", "absent.yaml"], "absent.yaml"),
    ],
)
def test_bad_input_is_named_before_any_file_is_touched(tmp_path, monkeypatch, arguments, cause):
    for name in ("keep.txt", "text.pt", "text.onnx"):
        (tmp_path / name).write_text("precious")
    monkeypatch.chdir(tmp_path)
    # Only a new process shows what a native library adds to the one line.
    run = run_cli if arguments[0] in ("--source", "--model", "--show") else run_here
    done = run("--tracks", "keep.txt", *arguments)
    refused(done, cause)
    assert len(done.stderr.splitlines()) == 1
    assert (tmp_path / "keep.txt").read_text() == "precious"


def test_a_mistyped_class_does_not_wait_for_an_export(tmp_path, weights):
    done = run_cli("--model", weights, "--classes", "persn", env={"EDGETRACK_CACHE": str(tmp_path)})
    refused(done, "Did you mean 'person'")
    assert not list(tmp_path.iterdir())


def test_the_source_is_never_overwritten_even_through_a_link(tmp_path):
    clip = make_clip(tmp_path / "a.mp4")
    (tmp_path / "link.mp4").symlink_to(clip)
    refused(run_cli("--source", clip, "--output", tmp_path / "link.mp4"), "is an input")
    assert probe(clip)["nb_read_frames"] == "20"


def test_a_display_that_does_not_answer_is_refused():
    refused(run_cli(*MOTION, "--show", env={"DISPLAY": "unix:9876"}), "does not answer")


@pytest.fixture(scope="module")
def long_clip(tmp_path_factory):
    return walker_clip(tmp_path_factory.mktemp("long"), (160, 96), repeats=100)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_what_was_processed_survives_a_signal(tmp_path, long_clip, sent):
    tracks = tmp_path / "t.jsonl"
    command = [*MAIN, "--source", long_clip, "--detector", "motion", "--tracks", tracks]
    command += ["--output", tmp_path / "v.mp4", "--profile", tmp_path]
    with subprocess.Popen(command, env=environment()) as process:
        wait_until(lambda: tracks.exists() and tracks.read_text().count("\n") > 100)
        process.send_signal(sent)
    frames = len(read_jsonl(tracks))
    played = int(probe(tmp_path / "v.mp4")["nb_read_frames"])
    assert frames < 6000
    if sent == signal.SIGKILL:
        assert played >= frames - 40  # two seconds
    else:
        assert (process.returncode, played) == (0, frames)
        assert json.loads((tmp_path / "latency.json").read_text())["frames"] == frames


@pytest.mark.parametrize(
    ("flag", "name", "room"), [("--tracks", "t.jsonl", 20_000), ("--output", "v.mp4", 900_000)]
)
def test_a_full_disk_is_an_error_and_leaves_readable_files(tmp_path, flag, name, room):
    assert run_cli(*MOTION, "--max-frames", 3).returncode == 0  # kernels are cached without a limit

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))

    env = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would cut compiled modules short too
    done = run_cli(*MOTION, flag, name, cwd=tmp_path, env=env, preexec_fn=limit)
    assert done.returncode == 1
    assert f"{name}: File too large" in done.stderr
    assert "Traceback" not in done.stderr
    path = tmp_path / name
    assert (
        len(read_jsonl(path)) if flag == "--tracks" else int(probe(path)["nb_read_frames"])
    ) > 10


def test_recorded_detections_replace_the_detector(tmp_path):
    rows = [f"{n},-1,{10 + n},20,30,40,0.9,-1,-1,-1" for n in range(1, 11)]
    (tmp_path / "det.txt").write_text("\n".join(rows))
    clip = make_clip(tmp_path / "a.mp4")
    results = list(edgetrack.track(clip, detections=tmp_path / "det.txt", tracker="sort"))
    assert [len(result.tracks) for result in results] == [0] * 2 + [1] * 8 + [0] * 10
    assert results[9].tracks.boxes[0] == pytest.approx([20, 20, 50, 60], abs=0.1)


def test_appearance_and_camera_motion_are_timed_as_their_own_stages(tmp_path):
    options = {"detector": "motion", "max_frames": 60, "profile": tmp_path}
    assert len(list(edgetrack.track("demo", tracker="strongsort", **options))) == 60
    latency = json.loads((tmp_path / "latency.json").read_text())
    assert {"appearance", "camera_motion", "track"} <= set(latency["stages"])
    assert "forecast" in latency


def test_python_callers_get_input_errors():
    with pytest.raises(edgetrack.InputError, match="sort"):
        next(edgetrack.track("demo", tracker="srot"))
