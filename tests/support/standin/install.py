"""Putting the stand-in in place of `tensorrt`, `cuda` and `pycuda`."""

import atexit
import json
import os
import sys
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType, SimpleNamespace

from support.standin import builder, runtime
from support.standin.gpu import Gpu
from support.standin.libraries import CudaRuntime, pycuda_driver

VERSIONS = ("8.6.1", "10.3.0", "10.16.1.11", "11.4.0.106")
JETPACK_6 = "10.3.0"
LIBRARIES = ("cuda.bindings.runtime", "cuda.cudart", "pycuda.driver")
FAULT_STATUS = 70


def _module(name, thing=None):
    module = ModuleType(name)
    module.__spec__, module.__path__ = ModuleSpec(name, None), []
    vars(module).update({key: getattr(thing, key) for key in dir(thing) if key[0] != "_"})
    return module


def tensorrt_module(gpu, version):
    major = int(version.partition(".")[0])
    world = SimpleNamespace(gpu=gpu, version=version, major=major, logger=None)

    def init_libnvinfer_plugins(logger, namespace):
        return True

    trt = _module("tensorrt")
    trt.__version__, trt.init_libnvinfer_plugins = version, init_libnvinfer_plugins
    for kind in (runtime.Runtime, builder.Builder, builder.OnnxParser):
        setattr(trt, kind.__name__, partial(kind, world))
    for kind in (
        *(runtime.ILogger, runtime.DataType, runtime.TensorIOMode, runtime.Dims),
        *(runtime.ICudaEngine, runtime.IExecutionContext, builder.config_class(major)),
        *(builder.MemoryPoolType, builder.INetworkDefinition, builder.IOptimizationProfile),
        *(builder.ITimingCache, builder.ParserError, builder.IHostMemory),
        *[builder.IProgressMonitor] * (major >= 10),
        *[builder.BuilderFlag, builder.IInt8MinMaxCalibrator] * (major < 11),
        *[builder.ILayer, builder.LayerType] * (major < 11),
        *[builder.NetworkDefinitionCreationFlag] * (major < 11),
    ):
        setattr(trt, kind.__name__, kind)
    return trt


def modules(gpu, version=JETPACK_6, library=LIBRARIES[0]):
    """Entries for sys.modules. None makes an import fail, as if it were not installed."""
    found = dict.fromkeys([*LIBRARIES, "cuda", "cuda.bindings", "pycuda"])
    if library:
        parts = library.split(".")
        found |= {name: _module(name) for name in (parts[0], ".".join(parts[:-1]))}
        api = pycuda_driver(gpu) if "pycuda" in library else CudaRuntime(gpu, "cudart" in library)
        found[library] = _module(library, api)
    return found | {"tensorrt": version and tensorrt_module(gpu, version)}


def environment(version=JETPACK_6, library=LIBRARIES[0], fail=(), report=None):
    """For a new process and its children. `report` gets a line of call counts from each."""
    here = Path(__file__).parent
    choice = {"version": version, "library": library, "fail": list(fail), "report": report}
    return {
        "PYTHONPATH": os.pathsep.join([str(here / "site"), str(here.parents[1])]),
        "GPU_STANDIN": json.dumps(choice, default=str),
    }


def install_from_environment():
    choice = json.loads(os.environ["GPU_STANDIN"])
    gpu = Gpu(choice["fail"])
    sys.modules.update(modules(gpu, choice["version"], choice["library"]))

    @atexit.register
    def judge():
        if choice["report"]:
            with open(choice["report"], "a") as file:
                print(json.dumps(dict(gpu.counts) | {"torch": "torch" in sys.modules}), file=file)
        if faults := gpu.verdict():
            print("Stand-in GPU:", *faults, sep="\n  ", file=sys.stderr, flush=True)
            os._exit(FAULT_STATUS)
