"""TensorRT's builder. The plan holds the graph, and a note of how it was asked for."""

import os
import signal
import sys
import time
from enum import IntEnum
from functools import cached_property
from pathlib import Path

import numpy as np

from support.standin.runtime import Dims, Native, make_plan, picture_of, register, session_of

MemoryPoolType = IntEnum("MemoryPoolType", {"WORKSPACE": 0})
BuilderFlag = IntEnum("BuilderFlag", {"FP16": 0, "INT8": 1, "OBEY_PRECISION_CONSTRAINTS": 9})
LayerType = IntEnum("LayerType", {"CONVOLUTION": 0, "ACTIVATION": 2})
NetworkDefinitionCreationFlag = IntEnum("NetworkDefinitionCreationFlag", {"EXPLICIT_BATCH": 0})


class IInt8MinMaxCalibrator:
    def __init__(self):
        self._initialised = True


class IProgressMonitor:
    def __init__(self):
        self._initialised = True


class IHostMemory(bytes):
    pass


class ParserError:
    def __init__(self, text):
        self._text = text

    def desc(self):
        return self._text


class ILayer:
    __slots__ = ("_output_type", "name", "precision", "type")

    def __init__(self, node):
        self.name, self.precision, self._output_type = node.name, None, None
        self.type = {"Conv": LayerType.CONVOLUTION, "Sigmoid": LayerType.ACTIVATION}.get(
            node.op_type
        )

    def set_output_type(self, index, dtype):
        self._output_type = {0: dtype}[index]


class INetworkDefinition:
    _graph = _parser = None

    @cached_property
    def _layers(self):
        import onnx  # takes most of a second, and few of the stand-in's processes need it

        return list(map(ILayer, onnx.load_from_string(self._graph).graph.node))

    @property
    def num_layers(self):
        return len(self._layers)

    def get_layer(self, index):
        return self._layers[index]


class OnnxParser(Native):
    def __init__(self, world, network, logger):
        super().__init__(world)
        self._network, self._errors = network, []
        network._parser = self._life

    def parse(self, model):
        try:
            if "parse" in self._gpu.fail:
                raise ValueError("No importer registered for op: Mystery")
            session_of(bytes(model))
        except Exception as error:
            self._errors.append(ParserError(str(error)))
            return False
        self._network._graph = bytes(model)
        return True

    def parse_from_file(self, model):
        self._gpu.require(type(model) is str, "wrong type of path")
        return self.parse(Path(model).read_bytes())

    @property
    def num_errors(self):
        return len(self._errors)

    def get_error(self, index):
        return self._errors[index]


class IOptimizationProfile:
    def __init__(self):
        self._shapes = {}

    def set_shape(self, input, min, opt, max):
        self._shapes[input] = [list(min), list(opt), list(max)]


class ITimingCache:
    def __init__(self, content):
        self._content = content

    def serialize(self):
        return IHostMemory((self._content or b"timings:") + b"+")


class IBuilderConfig:
    __slots__ = ("_flags", "_profile", "_timings", "_workspace")

    def __init__(self):
        self._flags, self._profile, self._timings, self._workspace = [], None, None, None

    def set_memory_pool_limit(self, pool, pool_size):
        self._workspace = {MemoryPoolType.WORKSPACE: pool_size}[pool]

    def add_optimization_profile(self, profile):
        self._profile = profile
        return 0

    def set_flag(self, flag):
        self._flags.append(flag.name)

    def create_timing_cache(self, serialized_timing_cache):
        content = bytes(serialized_timing_cache)
        return ITimingCache(content) if content[:8] in (b"", b"timings:") else None

    def set_timing_cache(self, cache, ignore_mismatch):
        self._timings = cache._content
        return True


def config_class(major):
    """With slots, so that setting what this release lacks fails as it does in the real one."""
    slots, methods = ["progress_monitor"] * (major >= 10), {}
    if major < 11:
        slots += ["int8_calibrator", "_calibration_profile"]

        def set_calibration_profile(self, profile):
            self._calibration_profile = profile
            return True

        methods["set_calibration_profile"] = set_calibration_profile
    return type("IBuilderConfig", (IBuilderConfig,), {"__slots__": slots, **methods})


class Builder(Native):
    def __init__(self, world, logger):
        register(world, logger)
        super().__init__(world)

    def create_network(self, flags=0):
        self._gpu.require(flags == int(self._world.major < 10), "wrong flags for this release")
        return INetworkDefinition()

    def create_builder_config(self):
        return config_class(self._world.major)()

    def create_optimization_profile(self):
        return IOptimizationProfile()

    def build_serialized_network(self, network, config):
        gpu = self._gpu
        gpu.call("build_network")
        gpu.require(not network._parser.freed, "use after free: the parser holds the weights")
        gpu.require(config._workspace, "the workspace may take all of a Jetson's memory")
        session = session_of(network._graph)
        inputs = {tensor.name: list(Dims(tensor.shape)) for tensor in session.get_inputs()}
        profiles = config._profile._shapes if config._profile else {}
        if "build" in gpu.fail or set(profiles) != {name for name in inputs if -1 in inputs[name]}:
            return self._refuse("Could not find any implementation for node")
        for name, shapes in profiles.items():
            for shape in shapes:
                fits = all(a in (-1, b) for a, b in zip(inputs[name], shape, strict=True))
                gpu.require(fits, "wrong profile")
        first = picture_of(session)
        stated, profile = inputs[first.name], profiles.get(first.name)
        if monitor := getattr(config, "progress_monitor", None):
            gpu.require(monitor._initialised, "the monitor's __init__ did not run")
            monitor.phase_start("Timing layers", None, 2)
            gpu.require(monitor.step_complete("Timing layers", 0) is True, "build cancelled")
            monitor.phase_finish("Timing layers")
        if "killed" in gpu.fail:
            os.kill(os.getpid(), signal.SIGKILL)
        if "slow" in gpu.fail:
            time.sleep(60)
        if "cpu_runtime" in gpu.fail:  # crashes, from now on
            sys.modules["onnxruntime"].InferenceSession = lambda *_, **__: os.abort()
        notes = {"flags": config._flags, "timings": (config._timings or b"").count(b"+")}
        if "INT8" in config._flags and b"DequantizeLinear" not in network._graph:
            wanted = bool(profile) and self._world.major < 10
            given = hasattr(config, "_calibration_profile")
            gpu.require(given == wanted, "a calibration profile is for TensorRT 8 alone")
            if "OBEY_PRECISION_CONSTRAINTS" in config._flags:
                notes["floating"] = {
                    layer.name: layer.precision.name
                    for layer in network._layers
                    if layer.precision is not None and layer.precision == layer._output_type
                }
            shape = profile[1] if profile else stated
            notes["calibration"] = self._calibrate(config.int8_calibrator, first.name, shape)
        plan = make_plan(network._graph, self._world.version, gpu.compute, profile, **notes)
        return IHostMemory(plan)

    def _calibrate(self, calibrator, name, shape):
        """Each batch's mean by colour, as read from device memory."""
        gpu, means = self._gpu, []
        gpu.require(calibrator._initialised and calibrator.get_batch_size() == 1, "bad calibrator")
        gpu.require(calibrator.read_calibration_cache() is None, "stale calibration")
        while addresses := calibrator.get_batch([name]):
            block = gpu.block(addresses[0], pinned=False)
            gpu.require(block.written and not gpu.in_flight(block), "the batch is still in flight")
            gpu.require(block.data.size == 4 * np.prod(shape), "wrong size of batch")
            means.append(block.data.view(np.float32).reshape(shape).mean((0, 2, 3)).tolist())
        calibrator.write_calibration_cache(b"ranges")
        return means
