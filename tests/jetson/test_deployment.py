import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from packaging.requirements import Requirement

from edgetrack.settings import load_settings
from support.cli import ROOT, environment, read_jsonl, refused
from support.debian import run_debian
from support.needs import need
from support.standin import install, models

# Each notes how it was called. `python3 -m venv` makes a venv of such programs.
FAKES = {
    "apt-get": "",
    "systemctl": "",
    "usermod": "",
    "getent": "",
    "useradd": 'touch "$DESTDIR/user"',
    "id": '[ "$1" = -u ] && echo 0 || [ -e "$DESTDIR/user" ]',
    "uname": "echo 5.15.148-tegra",
    "dpkg-query": 'grep -q "apt-get install.*$3" "$DESTDIR/log" && echo "install ok installed"',
    "python3": """case "$*" in
        "-c import"*) exit 1 ;;
        "-m venv"*) for last; do :; done; mkdir -p "$last/bin"
            cp "$0" "$last/bin/python"; cp "$0" "$last/bin/edgetrack" ;;
        export*) touch "$5" ;;
    esac""",
}


@pytest.fixture
def board(tmp_path):
    need(sys.platform == "linux", "needs Linux")
    root = tmp_path / "a board"
    for folder in ("usr/bin", "etc", "usr/local/cuda-12.6"):
        (root / folder).mkdir(parents=True)
    (root / "usr/local/cuda").symlink_to("cuda-12.6")
    (root / "etc/nv_tegra_release").write_text("# R36 (release), REVISION: 4.3, GCID: 1\n")
    (root / "log").touch()
    for name, body in FAKES.items():
        (root / "usr/bin" / name).write_text(f'#!/bin/sh\necho "$0 $*" >>"$DESTDIR/log"\n{body}\n')
        (root / "usr/bin" / name).chmod(0o755)
    return root


def set_up(root, *flags):
    env = os.environ | {"DESTDIR": str(root), "PATH": f"{root}/usr/bin:{os.environ['PATH']}"}
    command = [ROOT / "jetson/setup.sh", *flags]
    return subprocess.run(command, env=env, capture_output=True, text=True, cwd=root)


def test_set_up_can_be_run_twice(board):
    settings = board / "etc/edgetrack/edgetrack.yaml"
    done = set_up(board)
    assert done.returncode == 0, done.stderr
    assert load_settings(settings).model == "/opt/edgetrack/models/yolov8n.onnx"
    settings.write_text("source: 1\n")
    assert set_up(board).returncode == 0

    log = (board / "log").read_text()
    assert settings.read_text() == "source: 1\n"
    assert [log.count(call) for call in ("apt-get install", "useradd", " export ")] == [1, 1, 1]
    assert "nvidia-jetpack" in log
    assert log.count("-m venv") == 2 and "ultralytics" not in log
    assert f"--system-site-packages {board}/opt/edgetrack/venv" in log
    installs = [line for line in log.splitlines() if "venv/bin/python -m pip install /" in line]
    assert [line.endswith("numpy<2 cuda-python>=12,<12.7") for line in installs] == [True, True]
    assert (board / "opt/edgetrack/models/yolov8n.onnx").exists()
    assert (board / "etc/systemd/system/edgetrack.service").exists()
    assert (board / "etc/edgetrack/environment").stat().st_mode & 0o077 == 0


def test_set_up_with_an_onnx_model_exports_nothing(board):
    (board / "cats & dogs.onnx").touch()
    assert set_up(board, "--model", "cats & dogs.onnx").returncode == 0
    assert " export " not in (board / "log").read_text()
    model = load_settings(board / "etc/edgetrack/edgetrack.yaml").model
    assert (board / model.lstrip("/")).name == "cats & dogs.onnx"
    assert (board / model.lstrip("/")).exists()


def test_set_up_refuses_before_it_changes_anything(board):
    refused(set_up(board, "--model", "absent.onnx"), "does not exist")
    refused(set_up(board, "--fast"), "Unknown option")
    (board / "etc/nv_tegra_release").write_text("# R35 (release), REVISION: 4.1\n")
    refused(set_up(board), "JetPack 6 or 7")
    (board / "usr/bin/uname").write_text("#!/bin/sh\necho 6.1.0-amd64\n")
    refused(set_up(board), "no Jetson")
    assert not (board / "opt").exists()
    assert "apt-get" not in (board / "log").read_text()


@pytest.mark.parametrize("kernel", ["5.15.148-tegra", "6.8.12-1021-tegra"])
def test_pip_leaves_jetpacks_packages_alone(kernel):
    with (ROOT / "pyproject.toml").open("rb") as file:
        listed = pytest.importorskip("tomllib").load(file)["project"]["dependencies"]
    machine = {"platform_release": kernel, "platform_machine": "aarch64"}
    chosen = [r for r in map(Requirement, listed) if not r.marker or r.marker.evaluate(machine)]
    names = {requirement.name for requirement in chosen}
    assert "onnx" in names
    assert not names & {"opencv-python", "opencv-python-headless", "ultralytics", "tensorrt"}
    assert not all("2.0.0" in r.specifier for r in chosen if r.name == "numpy")


def test_scripts_pass_shellcheck():
    need(shutil.which("shellcheck"), "needs shellcheck: .ci/setup/tensorrt.sh")
    scripts = ["jetson/setup.sh", ".ci/setup/tensorrt.sh", ".ci/setup/debian-opencv.sh"]
    subprocess.run(["shellcheck", *scripts], cwd=ROOT, check=True)


def test_the_containers_user_is_in_the_boards_render_group(tmp_path):
    need(shutil.which("useradd") and os.geteuid() == 0, "needs useradd, and root")
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/passwd").touch()
    (tmp_path / "etc/group").write_text("video:x:44:\nother:x:104:\nrender:x:109:\n")
    step = re.search(r"(?s)RUN (groupadd.*?)\n\n", (ROOT / "jetson/Dockerfile").read_text())[1]
    step = re.sub(r"(group|user)add", r'\1add --prefix "$IMAGE"', step)
    env = os.environ | {"IMAGE": str(tmp_path), "RENDER_GID": "104"}
    subprocess.run(step, shell=True, env=env, check=True)
    assert re.findall(r":(\d+):edgetrack", (tmp_path / "etc/group").read_text()) == ["44", "104"]


def test_the_unit_passes_systemd_analyze(tmp_path):
    need(shutil.which("systemd-analyze"), "needs systemd: .ci/setup/tensorrt.sh")
    # It checks that the program exists, so the unit names one that does.
    text = (ROOT / "jetson/edgetrack.service").read_text()
    unit = tmp_path / "edgetrack.service"
    unit.write_text(text.replace("/opt/edgetrack/venv/bin/edgetrack", shutil.which("true")))
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "edgetrack.service" not in done.stderr  # an unknown key is only a warning
    assert {"User=edgetrack", "Restart=on-failure"} <= set(text.splitlines())


def test_the_service_settings_run_on_numpy_1_24_and_opencv_4_6(tmp_path, weights, pets_video):
    from engines.export import cached_onnx

    versions = run_debian("-c", "import cv2, numpy; print(cv2.__version__, numpy.__version__)")
    assert versions.stdout.split()[1].startswith("1.24.")
    done = run_debian(
        *("main.py", "--config", "config/jetson.yaml", "--set", "serve=127.0.0.1:0"),
        *("--source", pets_video, "--model", cached_onnx(weights), "--imgsz", 320),
        *("--max-frames", 6, "--tracks", tmp_path / "t.jsonl", "--output", tmp_path / "v.mp4"),
        *("--profile", tmp_path, "--history", tmp_path / "h.db"),
        env=install.environment() | {"EDGETRACK_CACHE": str(tmp_path / "cache")},
    )
    assert done.returncode == 0, done.stderr
    assert "(fp16, up to 320x320)" in done.stderr
    assert "person" in {track["class"] for track in read_jsonl(tmp_path / "t.jsonl")[-1]["tracks"]}
    assert json.loads((tmp_path / "latency.json").read_text())["backend"] == "tensorrt"
    asked = run_debian("main.py", "history", tmp_path / "h.db", "--html", tmp_path / "r.html")
    assert "person" in asked.stdout, asked.stderr


def test_the_benchmark_reports_everything(board):
    line = "RAM 9/10MB CPU [4%@1,5%@1] GR3D_FREQ 7% tj@50C VDD_IN 8000mW/1mW"
    for name, body in {
        "tegrastats": f"echo '{line}'; exec sleep 600",
        "nvpmodel": "echo NV Power Mode: 25W",
    }.items():
        (board / name).write_text(f"#!/bin/sh\n{body}\n")
        (board / name).chmod(0o755)
    model = models.tiny((1, 3, 96, 96), gain=90)  # so that its output passes for boxes in pixels
    engine = models.write_engine(board / "a.engine", model, install.JETPACK_6)
    env = install.environment() | {"PATH": f"{board}:{os.environ['PATH']}"}
    env["PYTHONPATH"] += f":{ROOT}"
    flags = ["--engine", engine, "--seconds", "0.3", "--json", board / "a.json"]
    # Argus prints through C's buffer, which is emptied only as the program ends.
    program = (
        "import ctypes, runpy; ctypes.CDLL(None).puts(b'GST_ARGUS: Creating output stream'); "
        f"runpy.run_path({str(ROOT / 'jetson/benchmark.py')!r}, run_name='__main__')"
    )
    env["PYTHONUNBUFFERED"] = ""
    command = [sys.executable, "-c", program, *flags]
    done = subprocess.run(command, env=environment(env), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "GST_ARGUS" in done.stderr and "GST_ARGUS" not in done.stdout
    for words in (
        *("power mode | 25W", "detector FPS", "pipeline FPS", "| 500 |", "cpu1_percent | 5.00"),
        *("gpu_percent | 7.00", "ram_mb", "total_watts | 8.00", "tj_celsius | 50.00"),
    ):
        assert words in done.stdout
    assert json.loads((board / "a.json").read_text())["pipeline"]["backend"] == "tensorrt"
