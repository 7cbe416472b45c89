"""Every name that we or the stand-in use, against the real bindings (.ci/setup/tensorrt.sh).

Our code runs on a stand-in of each release that has nothing but checked names, so a name that is
used on a release which lacks it fails in the other tests.
"""

import inspect
import json
import os
import re
import subprocess
import sys
from functools import partial

import pytest

from engines.tensorrt.engine import _DTYPES
from support.cli import ROOT
from support.needs import need
from support.standin.gpu import Gpu
from support.standin.install import VERSIONS, tensorrt_module
from support.standin.libraries import CudaRuntime

SOURCE = "\n".join(path.read_text() for path in (ROOT / "engines/tensorrt").glob("*.py"))
SOURCE += (ROOT / "edgetrack/cli/commands/doctor.py").read_text()
# What our variables hold.
HOLDERS = {
    r"_runtime": "Runtime",
    r"(?:engines|held)\[0\]": "ICudaEngine",
    r"self\._context(?!\.p(?:ush|op))": "IExecutionContext",
    r"(?<![.`])\bbuilder(?!\.py)": "Builder",
    r"\bnetwork": "INetworkDefinition",
    r"\blayer": "ILayer",
    r"\bconfig": "IBuilderConfig",
    r"\bparser": "OnnxParser",
    r"\bprofile": "IOptimizationProfile",
    r"(?<![.}])\btimings": "ITimingCache",
}
# Overridden in our subclasses, or reached through a result.
OTHERS = {
    "ILogger.log",
    "ITensor.name",
    "DataType.FLOAT.name",
    *(f"DataType.{name}" for name in _DTYPES),
}
CALLBACKS = {
    "IInt8MinMaxCalibrator": (
        "get_batch_size get_batch read_calibration_cache write_calibration_cache"
    ),
    "IProgressMonitor": "phase_start step_complete phase_finish",
}
PROBE = """
import functools, importlib, json, sys
module, found = importlib.import_module(sys.argv[1]), {}
for name in json.load(sys.stdin):
    try:
        thing = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        continue
    found[name] = {"doc": thing.__doc__ or "", "value": getattr(thing, "value", None)}
    if name == "__version__":
        found[name]["value"] = thing
print(json.dumps(found, default=str))
"""


def run_with(release, program, *arguments, stdin=""):
    folder = ROOT / ".cache/bindings" / release
    need((folder / "requirement").exists(), "needs the real bindings: .ci/setup/tensorrt.sh")
    # `cuda` is a namespace package, which would merge with an installed one of another release.
    prelude = (
        "import sys, types; cuda = sys.modules['cuda'] = types.ModuleType('cuda'); "
        f"cuda.__path__ = [{str(folder / 'cuda')!r}]; "
        + "cuda.__path__ += [p + '/cuda' for p in sys.path]\n" * (release == "cuda-13")
        + "\n"
    )
    paths = {"PYTHONPATH": f"{folder}{os.pathsep}{ROOT}", "LD_LIBRARY_PATH": str(folder / "lib")}
    done = subprocess.run(
        [sys.executable, "-c", prelude + program, *arguments],
        input=stdin,
        env=os.environ | paths,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def surface(module):
    """The dotted name of everything public in the stand-in, with what it names."""
    found = {}
    for name in (name for name in dir(module) if name[0] != "_"):
        thing = getattr(module, name)
        found[name] = thing = thing.func if isinstance(thing, partial) else thing
        if inspect.isclass(thing):
            inherited = {*dir(bytes), *dir(int)}
            members = getattr(thing, "__members__", set(dir(thing)) - inherited)
            found |= {f"{name}.{m}": getattr(thing, m) for m in members if m[0] != "_"}
    return found


def assert_same_arguments(name, function, doc):
    """Ours must begin one of the real signatures, whose other arguments must have defaults."""
    ours = [word for word in inspect.signature(function).parameters if word != "self"]
    for text in re.findall(rf"{name.rpartition('.')[2]}\((.*?)\)(?: ->.*)?$", doc, re.MULTILINE):
        parts = [part for part in re.split(r", (?![^\[]*\])", text) if part[:4] not in ("self", "")]
        real = [re.split(r"\s*[:=]", part)[0].split()[-1] for part in parts]
        if real[: len(ours)] == ours and all("=" in part for part in parts[len(ours) :]):
            return
    pytest.fail(f"{name}{ours} does not fit: {doc[:400]}")


@pytest.mark.parametrize(
    ("release", "version"), list(zip(["8.6", "10.3", "10.16", "11"], VERSIONS, strict=True))
)
def test_tensorrt_names_and_arguments(release, version):
    fake = tensorrt_module(Gpu(), version)
    offered = surface(fake)
    offered |= {f"ILogger.Severity.{name}": None for name in fake.ILogger.Severity.__members__}
    used = set(re.findall(r"\btrt\.(?!nptype)(\w+(?:\.[A-Za-z]\w*)*)", SOURCE)) | OTHERS
    for holder, kind in HOLDERS.items():
        calls = re.findall(rf"{holder}\.(\w+)", SOURCE)
        assert calls, holder
        used |= {f"{kind}.{name}" for name in calls}
    for kind, names in CALLBACKS.items():
        assert all(f"def {name}(" in SOURCE for name in names.split())
        if hasattr(fake, kind):
            used |= {f"{kind}.{name}" for name in names.split()}
    asked = json.dumps([*offered, *used])
    real = json.loads(run_with(f"tensorrt-{release}", PROBE, "tensorrt_bindings", stdin=asked))

    assert real["__version__"]["value"] == version
    only_in_tables = {"DataType.INT64"} if release == "8.6" else set()  # never asked of TensorRT
    assert set(offered) - set(real) == only_in_tables
    # What is used only on other releases must be on one of those, and not on this stand-in.
    elsewhere = set().union(*(surface(tensorrt_module(Gpu(), other)) for other in VERSIONS))
    absent = used - set(real) - only_in_tables
    assert absent <= elsewhere - set(offered)
    for name, thing in offered.items():
        if inspect.isfunction(thing):
            assert_same_arguments(name, thing, real[name]["doc"])


@pytest.mark.parametrize("release", ["8.6", "10.3", "10.16", "11"])
def test_our_subclasses_and_start_up_on_the_real_tensorrt(release):
    program = """
import tensorrt_bindings as trt
from engines.tensorrt import builder, library
library.logger(trt).log(trt.ILogger.Severity.ERROR, "heard")
assert library.logged_errors(trt) == "heard"
if library.version(trt) >= (10,):
    assert isinstance(builder._progress_monitor(trt), trt.IProgressMonitor)
assert tuple(trt.Dims((1, 3, -1, -1))) == (1, 3, -1, -1)
trt.init_libnvinfer_plugins(library.logger(trt), "")
try:
    library.start(trt, trt.Runtime)
except ValueError as error:
    print(error)
"""
    assert "cannot start" in run_with(f"tensorrt-{release}", program)


@pytest.mark.parametrize(
    ("release", "module"),
    [("11.8", "cuda.cudart"), ("12.6", "cuda.bindings.runtime"), ("13", "cuda.bindings.runtime")],
)
def test_cuda_python_names_arguments_and_values(release, module):
    offered = surface(CudaRuntime(Gpu(), old=False))
    used = set(re.findall(r"(?:\b_?rt|\bruntime)\.(cuda[\w.]+)", SOURCE))
    assert len(used) > 15
    assert used <= set(offered)
    fields = {f"cudaDeviceProp.{name}" for name in re.findall(r"properties\.(\w+)", SOURCE)}
    asked = json.dumps([*offered, *fields])
    real = json.loads(run_with(f"cuda-{release}", PROBE, module, stdin=asked))
    assert {*offered, *fields} - set(real) == set()
    for name, thing in offered.items():
        if inspect.ismethod(thing):
            assert_same_arguments(name, thing, real[name]["doc"])
        elif "." in name:
            assert real[name]["value"] == thing.value


@pytest.mark.parametrize("release", ["11.8", "12.6", "13"])
def test_the_real_cuda_python_without_a_driver_is_explained(release):
    program = """
from engines.machine import driver_version
from engines.tensorrt.cuda import open_cuda
try:
    print("driver" if driver_version() else open_cuda())
except ValueError as error:
    print(error)
"""
    said = run_with(f"cuda-{release}", program)
    if said == "driver\n":
        pytest.skip("this machine has a driver")
    assert "no usable CUDA driver or GPU (cuda-python: " in said
