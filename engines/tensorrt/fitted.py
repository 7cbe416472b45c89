"""Engines that are built, and cached, for the shapes that a run turns out to need."""

import logging
from contextlib import ExitStack
from pathlib import Path

from engines.base import Engine, Lane, TensorShape
from engines.cache import cache_error_message, cached, fingerprint
from engines.errors import EngineError
from engines.tensorrt.building import Graph, Target, dynamic_shape_limits
from engines.tensorrt.cuda import GpuError
from engines.tensorrt.engine import TensorRtEngine
from engines.tensorrt.plan import BadPlanError, read_plan

log = logging.getLogger(__name__)

Limits = tuple[TensorShape, TensorShape] | None
_BATCH = 32  # the most that an engine for varying batches takes, unless more is asked for


class FittedEngine(Engine):
    """The first shape gets a static engine, the fastest kind; all others share a dynamic one.

    A build takes minutes, so a folder of pictures in many shapes must not cause one for each.
    """

    backend = "tensorrt"
    lanes = TensorRtEngine.lanes
    slow_to_resize = True

    def __init__(self, target: Target, graph: Graph, precision: str) -> None:
        super().__init__()
        self._target, self._graph = target, graph
        self.precision = precision if graph.precision == "fp32" else graph.precision
        self.info = graph.info
        self._first: TensorShape | None = None
        self._engines: dict[Limits, TensorRtEngine] = {}

    def use_fp32(self) -> None:
        self.precision = self._graph.precision

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        self._first = self._first or shape
        limits: Limits = None
        if shape[2:] != self._first[2:]:
            limits = dynamic_shape_limits(shape)
        elif shape != self._first:
            limits = (1, *shape[1:]), (max(_BATCH, shape[0]), *shape[1:])
        if limits not in self._engines:
            self._engines[limits] = self._load(limits[1] if limits else shape, limits)
        return self._engines[limits]._new_lane(shape, pixels)

    def _load(self, shape: TensorShape, limits: Limits) -> TensorRtEngine:
        trt, cuda = self._target.trt, self._target.cuda
        path = self._built(shape, limits)
        try:
            return TensorRtEngine(trt, cuda, read_plan(path))
        except BadPlanError:
            log.warning("The cached engine %s cannot be loaded and is built again.", path)
            path.unlink(missing_ok=True)
        return TensorRtEngine(trt, cuda, read_plan(self._built(shape, limits)))

    def _built(self, shape: TensorShape, limits: Limits) -> Path:
        graph, target = self._graph, self._target
        key = fingerprint(graph.path, target.record, shape, limits)
        name = f"{graph.path.stem[:40]}-{shape[2]}x{shape[3]}-{self.precision}-{key}.engine"
        try:
            return cached(
                name, lambda path: target.build(graph, path, shape, self.precision, limits=limits)
            )
        except GpuError:
            raise
        except OSError as error:
            raise EngineError(cache_error_message("engine", error)) from error

    def close(self) -> None:
        with ExitStack() as closing:
            while self._engines:
                closing.callback(self._engines.popitem()[1].close)
            super().close()
