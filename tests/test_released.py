"""All that a release made public is still there. Never edit its record, `stored/vN-surface.yaml`.

Additions pass. Whatever would break a program, a script or a settings file of that time fails.
"""

import dataclasses
import json
import os
import re
import runpy
import socket
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import MagicMock

import cv2
import numpy as np
import pytest
import yaml

import edgetrack
import tracker
from support.cli import PATIENCE_S, ROOT, environment
from support.datasets import run_command
from support.servers import Running, until, walker_clip
from support.surface import PROJECTION, broken_calls, examples, imported, key_paths

STORED = Path(__file__).parent / "stored"
RECORDS = {n: yaml.safe_load((STORED / f"v{n}-surface.yaml").read_text()) for n in (1, 2, 3)}
RELEASED = RECORDS[1]
COUNTING = {
    "lines": [{"name": "door", "points": [[160, 0], [160, 240]]}],
    "zones": [{"name": "hall", "points": [[0, 0], [160, 0], [160, 240], [0, 240]]}],
}


def each(section, releases=RECORDS):
    entries = [
        pytest.param(name, released, id=f"v{release}-{name}")
        for release in releases
        for name, released in RECORDS[release].get(section, {}).items()
    ]
    return pytest.mark.parametrize(("name", "released"), entries)


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    drive = tmp_path_factory.mktemp("drive")
    for part in ("images", "scans"):
        (drive / part).mkdir()
    cv2.imwrite(str(drive / "images/1.png"), np.zeros((720, 1280, 3), np.uint8))
    np.save(drive / "scans/1.npy", np.random.default_rng(0).normal((10, 0, 0), 0.3, (200, 3)))
    (drive / "rig.yaml").write_bytes((STORED / "v1/rig.yaml").read_bytes())
    (drive / "boxes.txt").write_text("1,-1,600,300,60,120,0.9,-1,-1,-1\n")
    return examples(drive)


def broken_members(released, owner):
    names = [*released.get("attributes", ()), *released.get("methods", ())]
    return [f"{name} is gone" for name in names if not hasattr(owner, name)] + [
        f"{name}: {fault}"
        for name, arguments in released.get("methods", {}).items()
        if hasattr(owner, name)
        for fault in broken_calls(arguments, getattr(owner, name))
    ]


@each("python")
def test_python_name(name, released, objects):
    found = imported(name)
    if "arguments" in released:
        assert not broken_calls(released["arguments"], found)
    if released.get("dataclass"):
        assert dataclasses.is_dataclass(found)
    for base in released.get("bases", ()):
        assert issubclass(found, imported(base))
    if isinstance(found, type):
        # An error, or a class that would need a model, is checked on a bare object.
        owner = objects[found] if found in objects else found.__new__(found)
        assert not broken_members(released, owner)


@each("reached")
def test_object_that_a_public_name_leads_to(name, released, objects):
    assert not broken_members(released, objects[name])


@each("exported")
def test_star_import(name, released):
    assert set(released) <= set(imported(f"{name}.__all__"))


def test_presets():
    assert set(RELEASED["presets"]) <= set(tracker.PRESETS)


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        (lambda a, b=1, new=0, *, c=5, newer=0, **more: None, None),
        (lambda a=0, b=1, c=2, **more: None, None),
        (lambda a, b=1, **more: None, "c is gone"),
        (lambda a, b=1, *, c=2: None, "**options is gone"),
        (lambda a, new=0, b=1, *, c=2, **more: None, "b has moved"),
        (lambda a, *, b=1, c=2, **more: None, "b is now keyword-only"),
        (lambda a, /, b=1, *, c=2, **more: None, "a is now positional-only"),
        (lambda a, b, *, c=2, **more: None, "b is now required"),
        (lambda a, b=2, *, c=2, **more: None, "b has another default"),
        (lambda a, b=1, *, c=2, new, **more: None, "new is new and required"),
    ],
)
def test_what_counts_as_breaking_a_call(now, fault):
    assert broken_calls("a, b=1, *, c=..., **options", now) == ([fault] if fault else [])


@each("commands")
def test_command(name, released, capsys):
    command = name.split()[1:]

    def parses(flag):  # --help ends the command once its flags have been read
        return run_command(capsys, *command, "--help", flag)[0] == 0

    status, manual, _ = run_command(capsys, *command, "-h")
    assert status == 0
    usage = manual.split("\n")[0].partition("[OPTIONS]")[2]
    arguments, count = re.findall(r"(\[?)(\w+)", usage), len(released["arguments"])
    assert [name for _, name in arguments[:count]] == released["arguments"]
    assert all(optional for optional, _ in arguments[count:])
    # Unknown flags would pass both ways in `ros`, and neither way elsewhere.
    kinds = {"switches": (True, False), "options": (False, True), "either": (True, True)}
    assert not [
        flag
        for kind, expected in kinds.items()
        for flag in released.get(kind, ())
        if (parses(flag), parses(f"{flag}=1")) != expected
    ]


def test_version(capsys):
    assert run_command(capsys, "--version")[:2] == (0, f"edgetrack {edgetrack.__version__}\n")


def refusal(user, settings, capsys):
    """Why a command or a class does not take these settings, or None if it does.

    Commands check their settings first. So one that goes on to miss its input has taken them.
    """
    program, *command = user.split()
    if program != "edgetrack":
        camera = (PROJECTION, (1242, 375)) if re.search("Fused|Collab", user) else ()
        try:
            imported(user)(*camera, **settings)
        except tracker.TrackerError as error:
            return str(error)
        return None
    Path("settings.yaml").write_text(yaml.safe_dump(settings))
    if "replay" in command:
        Path("kitti/det_3d/Car").mkdir(parents=True, exist_ok=True)
        Path("kitti/det_3d/Car/0000.txt").write_text("0,2,1,1,9,9,5,1.5,1.6,4,0,1,20,0,0\n")
        command, lacking = [*command, "kitti", "--out", "out"], "calib"
    else:
        command, lacking = [*command, "--source", "absent.avi"], "absent.avi"
    status, _, errors = run_command(capsys, *command, "--config", "settings.yaml")
    return None if status == 2 and lacking in errors else errors


def refusals(user, values, capsys, section=""):
    assert "no_such" in refusal(user, {f"{section}no_such": 1}, capsys)
    found = (
        refusal(user, {section + name: value}, capsys) for name in values for value in values[name]
    )
    return [reason for reason in found if reason is not None]


@pytest.mark.parametrize("release", RECORDS)
def test_settings(release, capsys):
    assert not refusals("edgetrack", RECORDS[release]["settings"], capsys)


@each("tracker settings")
def test_tracker_settings(name, released, capsys):
    assert not refusals(name, released, capsys, "tracker." if name.startswith("edgetrack") else "")


def test_the_2d_trackers_settings_without_their_section(capsys):
    assert not refusals("edgetrack", RELEASED["tracker settings"]["edgetrack"], capsys)


def test_environment_variables(monkeypatch, tmp_path):
    read, look_up = set(), type(os.environ).__getitem__
    for name in RELEASED["environment"]:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("YOLO_OFFLINE", "true")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("EDGETRACK_MQTT_CERT", "absent.pem")
    monkeypatch.setattr(
        type(os.environ), "__getitem__", lambda self, name: read.add(name) or look_up(self, name)
    )
    short = {"source": walker_clip(tmp_path, repeats=1), "max_frames": 1}
    with pytest.raises(edgetrack.InputError, match="cannot be downloaded"):
        list(edgetrack.track(model="yolov8n.pt", **short))
    list(edgetrack.track(detector="motion", serve="0", **short))
    with socket.create_server(("127.0.0.1", 0)) as broker:
        address = f"mqtts://127.0.0.1:{broker.getsockname()[1]}"
        with pytest.raises(edgetrack.InputError, match=r"absent\.pem"):
            list(edgetrack.track(detector="motion", mqtt=address, **short))
    assert not set(RELEASED["environment"]) - read


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    (folder / "site.yaml").write_text(json.dumps({"counting": COUNTING}))
    source = f"gate={walker_clip(folder, repeats=1000)}"
    options = ("--source", source, "--detector", "motion", "--config", "site.yaml")
    with Running(folder, *options, env={"EDGETRACK_TOKEN": "0123456789abcdef0123"}) as run:
        until(lambda: run.json("/api/sources/gate/counts")["lines"].get("door", {}).get("in"))
        until(lambda: run.json("/api/sources/gate/counts")["zones"]["hall"]["exits"])
        yield run


@pytest.fixture(scope="module")
def served_site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    corners = np.array([[0, 0], [320, 0], [320, 240], [0, 240]])
    ground = [{"points": corners.tolist(), "metres": (corners / 40).tolist()}]
    (folder / "site.yaml").write_text(json.dumps({"counting": COUNTING | {"ground": ground}}))
    options = ("--source", f"gate={walker_clip(folder, repeats=1000)}", "--detector", "motion")
    options += ("--config", "site.yaml", "--identities", "--history", "h.db")
    with Running(folder, *options, env={"EDGETRACK_TOKEN": "0123456789abcdef0123"}) as run:
        crossings = until(lambda: run.json("/api/history/events?type=line_crossed")["events"], 300)
        yield run, crossings[0]["id"]


@each("routes", [1])
def test_route(name, released, served):
    check_route(name, released, served)


@each("routes", [2, 3])
def test_route_of_a_site_with_a_history(name, released, served_site):
    run, crossing = served_site
    check_route(name.replace("ID", str(crossing)), released, run)


def check_route(name, released, served):
    with served.open(name) as response:
        assert (response.status, response.headers.get_content_type()) == (200, released["type"])
    lacking = set(released.get("keys", ()))
    deadline = time.monotonic() + PATIENCE_S
    while lacking and time.monotonic() < deadline:  # A track's keys show only while there is one.
        lacking -= key_paths(served.json(name))
    assert not lacking
    with served.open(name, headers={}) as response:
        assert response.status == (200 if released.get("open") else 401)


def test_metrics(served):
    text = served.get("/metrics")[1].decode()
    for name, labels in RELEASED["metrics"].items():
        sample = re.search(rf"(?m)^{name}\{{(.*)\}}", text)
        assert sample, name
        assert set(labels) <= set(re.findall(r'(\w+)="', sample[1])), name


@each("ros topics")
def test_ros_node(name, released):
    done = subprocess.run(
        [sys.executable, "-m", "support.ros_standin", *name.split()],
        env=environment({"PYTHONPATH": os.pathsep.join(map(str, (ROOT, ROOT / "tests")))}),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    node = json.loads(done.stdout)
    assert node["name"] == "edgetrack"
    for record in RECORDS.values():
        assert not set(record["ros parameters"]) - set(node["parameters"])
    for direction, topics in released.items():
        assert topics.items() <= node["topics"][direction].items()


def test_ros_launch_file(capsys, monkeypatch):
    launch = MagicMock()
    for module in ("launch", "launch.actions", "launch.substitutions", "launch_ros.actions"):
        monkeypatch.setitem(sys.modules, module, launch)
    share = Path(run_command(capsys, "ros", "--share")[1].strip())
    runpy.run_path(str(share / "edgetrack_launch.py"))["generate_launch_description"]()
    declared = launch.DeclareLaunchArgument.call_args_list
    defaults = {call.args[0]: call.kwargs["default_value"] for call in declared}
    assert RELEASED["ros launch arguments"].items() <= defaults.items()
    assert (share / "edgetrack.rviz").is_file()
