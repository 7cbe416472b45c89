"""`make` with real environments. Only pip's installing is left out."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from install_slim import requirements
from support.cli import ROOT, run_here
from support.needs import need

# Stands in for pip's `install`, which is the only step that would reach the network.
NO_INSTALLING = """import os, platform, sys
platform.release = lambda: os.popen("uname -r").read().strip()
if sys.orig_argv[1:4] == ["-m", "pip", "install"]:
    with open("pip-calls", "a") as calls:
        print(*sys.orig_argv[4:], file=calls)
    print("pip's own output", flush=True)
    if os.path.exists("offline"):
        os._exit(1)
    os._exit(0 if os.path.exists(os.path.join(sys.prefix, "bin/pip")) else 1)
"""
PIP = ["--quiet --upgrade pip"]
SLIM = [" ".join(["--no-warn-conflicts", *requirements()]), "--no-deps --editable ."]
WHOLE, DEV = ["--editable ."], ["--editable .[dev]"]


def program(folder, name, body):
    (folder / name).write_text(f"#!/bin/sh\n{body}\n")
    (folder / name).chmod(0o755)


@pytest.fixture
def clone(tmp_path):
    need(shutil.which("make"), "needs make")
    (tmp_path / "engines").mkdir()
    for name in ("Makefile", "pyproject.toml", "install_slim.py", "engines/machine.py"):
        shutil.copy(ROOT / name, tmp_path / name)
    (tmp_path / "main.py").write_text(
        "import os, pip; print('ran', os.environ['EDGETRACK_PREVIEW'])"
    )
    (tmp_path / "pytest.py").write_text("print('ran')")
    (tmp_path / "sitecustomize.py").write_text(NO_INSTALLING)
    # Installing pip into a new environment takes seconds, so this lends it ours.
    pip = f"{sysconfig.get_path('purelib')}/pip"
    lend = f"touch .venv/bin/pip && ln -s '{pip}' .venv/lib/python*/site-packages/"
    program(tmp_path, "new-venv.sh", f"'{sys.executable}' \"$@\" --without-pip && {lend}")
    program(tmp_path, "uname", "echo 6.1.0-amd64")
    program(tmp_path, "nvidia-smi", "echo It cannot reach the driver.; exit 9")
    return tmp_path


def make(clone, *words):
    command = ["make", f"PYTHON={clone / 'new-venv.sh'}", *words]
    env = {"PATH": f"{clone}:{os.environ['PATH']}", "PYTHONPATH": str(clone)}
    return subprocess.run(command, cwd=clone, env=env, text=True, capture_output=True)


def installs(clone, *words):
    (clone / "pip-calls").write_text("")
    done = make(clone, *words)
    assert done.returncode == 0, done.stderr
    assert done.stdout.partition("\n\nNext")[0].splitlines()[-1] in ("ran", "ran runs")
    calls = (clone / "pip-calls").read_text().splitlines()
    return [call.replace(str(clone.resolve()), ".") for call in calls]


def forget(clone):
    for stamp in clone.glob(".venv/.[rtcd]*"):
        stamp.unlink()


def test_a_half_made_environment_is_completed_once_and_nothing_in_it_is_lost(clone):
    venv.create(clone / ".venv", symlinks=True)  # all that is made without python3-venv
    (clone / ".venv/mine").touch()
    assert installs(clone, "run", f"PYTHON={sys.executable}") == PIP + SLIM
    assert installs(clone, "run") == []
    assert (clone / ".venv/mine").exists()
    assert installs(clone, "test") == DEV


def test_make_run_is_quiet_unless_pip_fails_and_ends_with_commands_that_parse(clone):
    (clone / "offline").touch()
    failed = make(clone, "run")
    assert failed.returncode and "pip's own output" in failed.stderr
    assert "ran" not in failed.stdout.split() and "Next" not in failed.stdout

    (clone / "offline").unlink()
    done = make(clone, "run", "TORCH=1")
    set_up, _, advice = done.stdout.partition("ran runs\n")
    assert (done.returncode, done.stderr, len(set_up.splitlines())) == (0, "", 2)
    assert "runs/" in (ROOT / ".gitignore").read_text().split()
    commands = [line.split() for line in advice.splitlines() if line.startswith("  ")]
    assert len(commands) == 3
    for name, *words in commands:
        assert name == ".venv/bin/edgetrack"
        assert run_here(*words, "--help").returncode == 0


def test_torch_comes_only_for_tests_for_a_desktops_gpu_or_on_request(clone):
    assert installs(clone, "test") == PIP + DEV
    assert installs(clone, "run", "TORCH=1") == []
    for request in ("TORCH=1", "ARGS=--backend=torch"):
        forget(clone)
        assert installs(clone, "run", request) == SLIM + WHOLE

    forget(clone)
    program(clone, "nvidia-smi", "echo 'GPU 0: NVIDIA'")
    assert installs(clone, "run", "TORCH=0") == SLIM
    assert installs(clone, "run") == WHOLE


def test_a_jetson_gets_its_drivers_cuda_python_and_no_torch(clone):
    program(clone, "uname", "echo 5.15.148-tegra")
    program(clone, "nvidia-smi", "echo 'GPU 0: Orin (nvgpu)'")
    with (clone / "engines/machine.py").open("a") as file:
        file.write("def driver_version(): return 12, 2\n")
    assert installs(clone, "run") == [*PIP, *SLIM, "cuda-python>=12,<12.3"]
    assert "system-site-packages = true" in (clone / ".venv/pyvenv.cfg").read_text()
    assert installs(clone, "run") == []


def test_the_slim_list_is_the_dependencies_without_ultralytics():
    text = (ROOT / "pyproject.toml").read_text()
    whole = pytest.importorskip("tomllib").loads(text)["project"]["dependencies"]
    assert requirements() == [each for each in whole if not each.startswith("ultralytics")]


def test_a_script_beside_the_checkout_imports_the_package(tmp_path):
    pytest.importorskip("setuptools", minversion="77")
    checkout = tmp_path / "edgetrack"
    (checkout / "edgetrack").mkdir(parents=True)
    (checkout / "edgetrack/__init__.py").write_text("track = 'found'")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, checkout)
    build = "from setuptools.build_meta import build_editable; build_editable('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=checkout, check=True, capture_output=True)
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    script = "import site; site.addsitedir('installed'); import edgetrack; print(edgetrack.track)"
    printed = subprocess.check_output([sys.executable, "-ES", "-c", script], cwd=tmp_path)
    assert printed == b"found\n"
