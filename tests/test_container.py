"""The container's files, without building it: .ci/container.py does that."""

import json
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from support.cli import PATIENCE_S, ROOT, run_here

LAUNCH = runpy.run_path(str(ROOT / "container/launch.py"))
SERVICE = yaml.safe_load((ROOT / "compose.yaml").read_text())["services"]["edgetrack"]
# Prints each kernel, with its types, that real runs need beyond those of the image's build.
MISSING_KERNELS = """
import gc, runpy, sys
import numba, edgetrack

def loaded():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.__name__, types) for each in kernels for types in each.signatures}

script, video, model = sys.argv[1:]
counting = runpy.run_path(script, run_name="__main__")["COUNTING"]
ahead = loaded()
assert ahead
for backend in ("auto", "onnx"):
    run = edgetrack.track(video, model=model, backend=backend, counting=counting, max_frames=20)
    assert sum(len(result.tracks) for result in run)
print(*loaded() - ahead, end="")
"""


def test_the_build_compiles_every_kernel_that_a_run_needs(pets_video, weights):
    script = ROOT / "container/compile_kernels.py"
    command = [sys.executable, "-c", MISSING_KERNELS, script, pets_video, weights]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=2 * PATIENCE_S)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_compose_runs_the_images_default_command_and_its_flags_exist():
    (default,) = re.findall(r"(?m)^CMD (.*)", (ROOT / "Dockerfile").read_text())
    assert [word for flag in SERVICE["command"] for word in flag.split("=")] == json.loads(default)
    flags = re.findall(r"- (--[\w-]+)", (ROOT / "compose.yaml").read_text())  # commented ones too
    assert set(flags) <= set(re.findall(r"--[\w-]+", run_here("--help").stdout))


def test_the_build_sees_every_package_and_nothing_that_is_not_listed():
    everything, *rules = re.findall(r"(?m)^[^#\n]+", (ROOT / ".dockerignore").read_text())
    (packages,) = re.findall(r"(?m)^include = (.*)", (ROOT / "pyproject.toml").read_text())
    assert everything == "*"
    assert {f"!{name.rstrip('*')}" for name in json.loads(packages)} <= set(rules)


@pytest.mark.parametrize(
    ("machine", "flags", "families"),
    [
        ("x86_64", "sse4_2 avx avx2 bmi1 bmi2 f16c fma abm movbe xsave", ["x86-64-v3", "generic"]),
        ("x86_64", "sse4_2 avx f16c xsave", ["generic"]),
        ("aarch64", "fp asimd", ["generic"]),
    ],
)
def test_a_processor_gets_only_code_that_it_can_run(
    tmp_path, monkeypatch, machine, flags, families
):
    monkeypatch.setattr(os, "uname", lambda: os.uname_result(("Linux", "", "", "", machine)))
    (tmp_path / "cpuinfo").write_text(f"processor\t: 0\nflags\t\t: {flags}\n")
    assert LAUNCH["families"](tmp_path / "cpuinfo") == families


def test_the_volume_keeps_its_kernels_until_the_image_changes(tmp_path):
    def start(image, *caches):
        for name in caches:
            (tmp_path / image / name).mkdir(parents=True, exist_ok=True)
            (tmp_path / image / name / "ahead").write_text(name)
        usable = ["x86-64-v3", "generic"]
        variables = LAUNCH["numba_variables"](tmp_path / image, usable, tmp_path / "volume")
        return variables["NUMBA_CPU_NAME"], Path(variables["NUMBA_CACHE_DIR"])

    family, first = start("old", "generic.1", "x86-64-v3.1")
    assert (family, (first / "ahead").read_text()) == ("x86-64-v3", "x86-64-v3.1")
    (first / "compiled later").touch()
    assert (start("old")[1] / "compiled later").exists()

    family, second = start("new", "generic.2")  # built on a processor without AVX2
    assert (family, (second / "ahead").read_text()) == ("generic", "generic.2")
    assert list((tmp_path / "volume").iterdir()) == [second]
