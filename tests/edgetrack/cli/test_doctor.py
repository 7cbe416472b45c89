import json
import os
import sys
from types import SimpleNamespace

import pytest

from edgetrack.board import find_jetson
from edgetrack.cli.commands.doctor import run_checks
from engines import machine
from support.cli import run_cli, run_here
from support.standin.fixtures import standin
from support.standin.install import LIBRARIES

MODES = """# < POWER_MODEL ID=9 NAME=MAXN_SUPER >
< POWER_MODEL ID=0 NAME=15W >
< POWER_MODEL ID=1 NAME=25W >
< POWER_MODEL ID=2 NAME=MAXN_SUPER >
"""


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
        (root / name).chmod(0o755)


@pytest.fixture
def board(tmp_path, monkeypatch):
    files = {
        "etc/nv_tegra_release": "# R36 (release), REVISION: 4.3, GCID: 1, BOARD: generic\n",
        "proc/device-tree/model": "NVIDIA Jetson Orin Nano Developer Kit Super\0",
        "etc/nvpmodel.conf": MODES,
        "bin/nvpmodel": "#!/bin/sh\nprintf 'NV Power Mode: 15W\\n0\\n'\n",
        "sys/class/video4linux/video0/name": "vi-output, imx219 9-0010\n",
        "sys/class/video4linux/video1/name": "USB Camera\n",
        "sys/class/video4linux/video2/name": "USB Camera\n",
        "sys/class/video4linux/video2/index": "1\n",
        "dev/video0": "",
    }
    write(tmp_path, files)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


def by_name(root):
    return {check.name: check for check in run_checks(root)}


@pytest.mark.parametrize(
    ("major", "revision", "jetpack"),
    [(35, "4.1", "5"), (36, "3.0", "6.0"), (36, "4.0", "6.1"), (39, "2.1", "7.2")],
)
def test_jetpack_by_release(tmp_path, major, revision, jetpack):
    write(tmp_path, {"etc/nv_tegra_release": f"# R{major} (release), REVISION: {revision}, GCID"})
    assert find_jetson(tmp_path).jetpack == jetpack
    assert (by_name(tmp_path)["JetPack"].state == "problem") == (major < 36)


def test_a_container_is_known_by_its_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr("platform.release", lambda: "6.8.12-1021-tegra")
    assert find_jetson(tmp_path).release == "unknown"


@pytest.mark.parametrize("library", [LIBRARIES[0], LIBRARIES[2]])
def test_a_working_board(board, library):
    with standin(library=library):
        found = run_checks(board)
    named = {check.name: check for check in found}
    assert named["Board"].found == "NVIDIA Jetson Orin Nano Developer Kit Super"
    assert named["JetPack"].found == "6.2 (L4T 36.4.3)"
    assert named["Power mode"].fix == "sudo nvpmodel -m 2"
    assert "Stand-in Orin (compute 8.7)" in named["CUDA"].found
    assert (named["TensorRT"].state, named["TensorRT"].found) == ("ok", "10.3.0")
    csi, usb = (check for check in found if check.name == "Camera")
    assert (csi.state, csi.found) == ("ok", "vi-output, imx219 9-0010: --source csi://0")
    assert "--source 1" in usb.found
    assert "usermod" in usb.fix


def test_each_fault_of_a_board_has_its_fix(board, monkeypatch):
    monkeypatch.setattr("platform.release", lambda: "5.15.148-tegra")
    monkeypatch.setattr("numpy.__version__", "2.1.0")
    monkeypatch.setattr("edgetrack.board.has_gstreamer", lambda: False)
    monkeypatch.setattr("engines.machine.driver_version", lambda: (12, 6))
    monkeypatch.setattr("engines.machine.installed_version", lambda *names: "13.0")
    with standin(version=None, fail=["driver"]):
        named = by_name(board)
    for name, fix in {
        "CUDA": "'cuda-python>=12,<12.7'",
        "TensorRT": "sudo apt install nvidia-jetpack",
        "numpy": "numpy<2",
        "GStreamer": "pip uninstall -y opencv-python",
    }.items():
        assert named[name].state == "problem"
        assert fix in named[name].fix
    assert all(check.fix for check in named.values() if check.state != "ok")

    monkeypatch.setitem(sys.modules, "cv2", None)
    with standin("8.6.1"):
        named = by_name(board)
    assert "JetPack 6.2 has 10.3" in named["TensorRT"].found
    assert named["OpenCV"].state == "problem"


@pytest.mark.parametrize(
    ("code", "found", "fix"),
    [
        ("import os; os.abort()", "power mode 15W", "nvpmodel -m 2"),
        ("raise ImportError('built for numpy 2')", "built for numpy 2", "reinstall"),
    ],
)
def test_a_broken_onnx_runtime_is_named(board, monkeypatch, code, found, fix):
    write(board, {"site/onnxruntime.py": code})
    monkeypatch.setenv("PYTHONPATH", str(board / "site"))
    check = by_name(board)["ONNX Runtime"]
    assert check.state == "problem" and found in check.found and fix in check.fix


@pytest.mark.parametrize(
    ("python", "driver", "below"),
    [
        (10, (12, 2), "12.3"),
        (12, (12, 2), "12.5"),
        (13, (12, 6), "12.9"),
        (14, (12, 4), "12.10"),
        (12, (11, 4), "11.9"),
        (12, (13, 2), "13.3"),
    ],
)
def test_the_advised_cuda_python_has_a_wheel(monkeypatch, python, driver, below):
    monkeypatch.setattr(machine, "driver_version", lambda: driver)
    monkeypatch.setattr(machine, "sys", SimpleNamespace(version_info=(3, python)))
    assert machine.cuda_python() == f"cuda-python>={driver[0]},<{below}"


@pytest.mark.parametrize("has_sudo", [True, False])
def test_the_fixes_for_a_read_only_environment_can_be_run(tmp_path, monkeypatch, has_sudo):
    """A Jetson's set-up has sudo. The container has none, and its OpenCV is the headless one."""
    write(tmp_path, {"venv/bin/pip": ""} | ({"bin/sudo": ""} if has_sudo else {}))
    venv, access = tmp_path / "venv", os.access
    python = SimpleNamespace(executable=venv / "bin/python", prefix=venv, base_prefix="/usr")
    monkeypatch.setattr("edgetrack.cli.make_stderr_safe", lambda: None)
    monkeypatch.setattr("edgetrack.cli.messages.sys", python)
    monkeypatch.setattr(os, "access", lambda path, mode: path != venv and access(path, mode))
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setattr("edgetrack.board.has_gstreamer", lambda: False)
    monkeypatch.setattr("engines.export.installed", lambda _: False)
    monkeypatch.setattr("engines.export.installed_version", "opencv-python-headless".__eq__)
    for name in ("installed_version", "ultralytics_python"):
        monkeypatch.setattr(f"edgetrack.cli.commands.doctor.{name}", lambda *_: None)

    fixes = [line for line in run_here("doctor").stdout.splitlines() if f"{venv}/bin/pip" in line]
    assert any("ultralytics" in fix and fix.count("/bin/pip ") == 3 for fix in fixes)
    assert any("python3-opencv" in fix for fix in fixes)
    for fix in fixes:
        assert ("sudo" in fix, "Dockerfile" in fix) == (has_sudo, not has_sudo)


def test_the_command_on_this_machine(tmp_path):
    done = run_cli("doctor")
    assert done.returncode == 0
    assert all(name in done.stdout for name in ("Board", "CUDA", "TensorRT", "GStreamer"))
    (tmp_path / "file").touch()
    done = run_cli("doctor", "--json", "--strict", env={"EDGETRACK_CACHE": f"{tmp_path}/file/a"})
    assert done.returncode == 1
    assert json.loads(done.stdout)["checks"][-1]["state"] == "problem"
