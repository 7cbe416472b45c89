"""Walking a checkpoint's layers, and writing ONNX nodes under the names that PyTorch gives them."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from onnx import helper, numpy_helper

from engines.checkpoint.archive import Checkpoint
from engines.checkpoint.unpickling import (
    METHODS,
    DamagedError,
    Name,
    Record,
    Tensor,
    UnknownModelError,
)

_MAX_LAYERS = 20_000  # the largest models have about a thousand
_MAX_DEPTH = 32
_MODULES = re.compile(
    r"torch\.nn\.modules\.\w+|ultralytics\.nn\.(tasks|modules(\.(conv|block|head))?)"
)


class FeatureMap(NamedTuple):
    """A tensor in the graph, with shape (batch, channels, height, width)."""

    name: str
    channels: int
    stride: float  # input pixels per cell


@dataclass
class Graph:
    checkpoint: Checkpoint
    rules: Mapping[str, Callable[["Layer", Any], FeatureMap]]
    nodes: list[Any] = field(default_factory=list)
    constants: list[Any] = field(default_factory=list)
    _names: Counter[str] = field(default_factory=Counter)
    _layers: int = 0
    _weights: int = 0

    def unique(self, name: str) -> str:
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}_{self._names[name] - 1}"

    def count(self, layers: int = 0, weights: int = 0) -> None:
        """Bound the graph's size, since a small file can reuse one layer or tensor many times."""
        self._layers += layers
        self._weights += weights
        if self._layers > _MAX_LAYERS or self._weights > self.checkpoint.size + (1 << 20):
            raise DamagedError("its layers claim more data than the file holds")


class Layer:
    """A module of the checkpoint. Calling it adds its nodes to the graph."""

    def __init__(self, graph: Graph, record: Any, scope: str = "", label: str = "") -> None:
        graph.count(layers=1)
        if not (isinstance(record, Record) and isinstance(record.get("_modules"), dict)):
            raise UnknownModelError("a layer that is no PyTorch module")
        if scope.count("/") > _MAX_DEPTH or len(label) > 10 * _MAX_DEPTH:
            raise DamagedError("a layer contains itself")
        self.graph, self.record, self.scope, self._label = graph, record, scope, label
        kind = record.constructor
        self.kind = kind.name if _MODULES.fullmatch(kind.module) else str(kind)
        graph.count(layers=len(record.get("_modules")))
        self._parts = {k: part for k, part in record.get("_modules").items() if part is not None}
        self._unused = set(self._parts)

    def __call__(self, source: Any) -> FeatureMap:
        if self.kind not in self.graph.rules:
            raise UnknownModelError(f"the layer {self.kind}")
        self.require(isinstance(source, FeatureMap) != (self.kind == "Concat"))
        result = self.graph.rules[self.kind](self, source)
        self.require_unmodified()
        return result

    def require(self, condition: object) -> None:
        if not condition:
            raise UnknownModelError(f"a {self.kind} layer of another design")

    def require_unmodified(self) -> None:
        """Refuse unused submodules, hooks or a replaced `forward`, which a fork may have added."""
        match self.record.get("forward"):
            case None:
                pass
            case Record(Name(name="getattr"), (owner, str(method))) if method in METHODS:
                self.require(owner is self.record)
            case _:
                self.require(False)
        hooks = self.record.get("_forward_hooks") or self.record.get("_forward_pre_hooks")
        self.require(not (self._unused or hooks))

    def has(self, part: str) -> bool:
        return part in self._parts

    def skip(self, *parts: str) -> None:
        self._unused -= set(parts)

    def __getitem__(self, part: str) -> "Layer":
        self.require(self.has(part))
        self.skip(part)
        return Layer(self.graph, self._parts[part], f"{self.scope}/{part}", part)

    def members(self, *, called: bool = False) -> list["Layer"]:
        """The layers of a container. Its name is part of theirs only if it is itself `called`."""
        self.require(self.kind in ("Sequential", "ModuleList"))
        scope = self.scope if called else self.scope.rpartition("/")[0]
        self._unused.clear()
        labels = (f"{self._label}.{index}" for index in range(len(self._parts)))
        return [
            Layer(self.graph, part, f"{scope}/{label}", label)
            for label, part in zip(labels, self._parts.values(), strict=True)
        ]

    def setting(self, name: str, kind: Any, default: Any = None) -> Any:
        value = self.record.get(name, default)
        self.require(isinstance(value, kind))
        self.require(not isinstance(value, int | float) or abs(value) < 1 << 20)
        return value

    def pair(self, name: str, minimum: int = 1) -> list[int]:
        """A size that is the same along the height and the width."""
        value = self.setting(name, int | tuple | list)
        sizes = [value] * 2 if isinstance(value, int) else list(value[:3])
        self.require(len(sizes) == 2 and all(type(n) is int and minimum <= n < 256 for n in sizes))
        self.require(sizes[0] == sizes[1])
        return sizes

    def tensor(self, name: str) -> Tensor | None:
        for table in (self.record.get("_parameters"), self.record.get("_buffers"), self.record):
            if isinstance(table, dict | Record) and isinstance(found := table.get(name), Tensor):
                return found
        return None

    def array(self, name: str, *shape: int) -> np.ndarray:
        """The values of a tensor, which must have `shape`, where -1 matches any size."""
        tensor = self.tensor(name)
        if tensor is None or len(tensor.shape) != len(shape):
            raise UnknownModelError(f"a {self.kind} layer without its {name}")
        self.require(all(size in (-1, has) for size, has in zip(shape, tensor.shape, strict=True)))
        values = self.graph.checkpoint.array(tensor)
        self.graph.count(weights=values.size)
        return values

    def node(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        return self.nodes(1, operator, *inputs, **attributes)[0]

    def nodes(self, count: int, operator: str, *inputs: Any, **attributes: Any) -> list[str]:
        """Add a node with `count` outputs. An input is a map, a value's name, or a constant."""
        name = self.graph.unique(f"{self.scope}/{operator}")
        names = [self._input(each, f"{name}_input_{index}") for index, each in enumerate(inputs)]
        outputs = [f"{name}_output_{index}" for index in range(count)]
        self.graph.nodes.append(helper.make_node(operator, names, outputs, name, **attributes))
        return outputs

    def _input(self, value: Any, name: str) -> str:
        if isinstance(value, FeatureMap | str):
            return value if isinstance(value, str) else value.name
        values = np.asarray(value)
        values = values.astype(np.float32 if values.dtype.kind == "f" else np.int64, copy=False)
        if not np.isfinite(values).all():
            raise DamagedError("some of its weights are not finite, as after a failed training")
        self.graph.constants.append(numpy_helper.from_array(values, name))
        return name
