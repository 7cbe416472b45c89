"""What every engine offers, and the pool of buffers behind it."""

import ast
import json
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from engines.errors import EngineError, MetadataError, UnreadableModelError

TensorShape = tuple[int, ...]

# The largest batch on a GPU, for several cameras and for one. Memory grows with it.
GPU_BATCH, SMALL_GPU_BATCH = 8, 2

# Idle lanes kept for reuse. A camera that keeps changing its size must not use up the memory.
_MAX_IDLE_LANES = 16
_MAX_SIDE_PX = 8192  # a damaged size in a file must not use up the memory either
_TASKS_BY_HEAD = (("Segment", "segment"), ("Pose", "pose"), ("OBB", "obb"))


class Tensor(NamedTuple):
    """One input or output of a model."""

    name: str
    shape: TensorShape  # -1 where the file leaves a size open
    dtype: str = "float32"  # as numpy names it

    def __str__(self) -> str:
        sizes = ", ".join("?" if size < 0 else str(size) for size in self.shape)
        return f"{self.name!r:.60} {self.dtype} ({sizes})"

    def for_batch(self, batch: int) -> TensorShape:
        """The shape of an input that goes with the pictures, such as their sizes."""
        return tuple(batch if size < 0 else size for size in self.shape)


def listed(tensors: Sequence[Tensor]) -> str:
    return ", ".join(map(str, tensors[:8])) + (" and more" if len(tensors) > 8 else "")


def picture_first(inputs: Sequence[Tensor], path: Path) -> tuple[Tensor, ...]:
    """A model's inputs, with the one that takes the picture before any others."""
    pictures = [
        each
        for each in inputs
        if each.dtype in ("float32", "float16") and (len(each.shape) == 4 or len(inputs) == 1)
    ]
    others = [each for each in inputs if each not in pictures]
    if len(pictures) != 1 or not all(map(_can_be_filled, others)):
        cause = f"it does not take one float32 or float16 picture, but {listed(inputs)}"
        raise UnreadableModelError(path, cause)
    return (*pictures, *others)


def _can_be_filled(tensor: Tensor) -> bool:
    known = tensor.dtype in ("float32", "float16", "int32", "int64")
    return known and len(tensor.shape) <= 2 and all(0 < size <= 16 for size in tensor.shape[1:])


@dataclass(frozen=True)
class ModelInfo:
    """What a model's file says about it."""

    input_shape: TensorShape  # batch, channels, height, width; -1 where any size will do
    names: Mapping[int, str] = field(default_factory=dict)
    stride: int = 32
    imgsz: int = 640  # the long side that it was made for
    task: str = "detect"
    end_to_end: bool = False  # its output is final boxes, which need no NMS
    file: str = "The model"  # as the user named it, for messages
    head: str = ""  # the name of its last module, where Ultralytics made it
    keypoint_values: int = 3  # x and y, and as a rule a confidence
    family: str = ""  # where it was named on export
    inputs: tuple[Tensor, ...] = ()  # the picture first
    outputs: tuple[Tensor, ...] = ()

    @classmethod
    def from_metadata(
        cls,
        input_shape: TensorShape,
        metadata: Mapping[str, Any],
        inputs: Iterable[Tensor] = (),
        outputs: Iterable[Tensor] = (),
    ) -> "ModelInfo":
        """Read Ultralytics' keys, whether they hold values or (as in ONNX) their text."""

        def read(key: str, convert: Callable[[Any], Any], default: Any) -> Any:
            try:
                value = parsed(metadata.get(key))
                return default if value is None else convert(value)
            except (ValueError, TypeError, AttributeError, OverflowError):
                raise MetadataError(key) from None

        nms_inside = read("args", lambda arguments: bool(arguments.get("nms")), False)
        head = read("head", _text, cls.head)
        # A checkpoint that was saved without its task is said to detect, whatever its head.
        by_head = next((task for kind, task in _TASKS_BY_HEAD if head.startswith(kind)), None)
        return cls(
            input_shape=input_shape,
            names=read("names", _names, {}),
            stride=read("stride", _stride, cls.stride),
            imgsz=read("imgsz", _longest_side, cls.imgsz),
            task=by_head or read("task", _text, cls.task),
            end_to_end=read("end2end", _flag, False) or nms_inside,
            head=head,
            keypoint_values=read("kpt_shape", _keypoint_values, cls.keypoint_values),
            family=read("model_family", _text, cls.family),
            inputs=tuple(inputs),
            outputs=tuple(outputs),
        )

    def shape_for(self, canvas: tuple[int, int], count: int = 1) -> TensorShape:
        """The input that holds `count` pictures of this height and width."""
        return max(count, self.input_shape[0]), 1 if self.input_shape[1] == 1 else 3, *canvas


def parsed(value: Any) -> Any:
    """The value that a Python literal or JSON spells. Anything else is returned as it is."""
    if isinstance(value, str):
        for parse in (ast.literal_eval, json.loads):
            with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                return parse(value)
    return value


def _names(names: Any) -> dict[int, str]:
    pairs = enumerate(names) if isinstance(names, list | tuple) else names.items()
    return {int(number): _text(name) for number, name in pairs}


def _text(value: Any) -> str:
    return str(value).encode().decode()  # refuses half a character, which JSON can spell


def _flag(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(value)
    return bool(value)


def _keypoint_values(shape: Any) -> int:
    _, values = shape
    if values not in (2, 3):
        raise ValueError(shape)
    return int(values)


def _longest_side(sides: Any) -> int:
    longest = max(map(int, sides)) if isinstance(sides, list | tuple) else int(sides)
    if not 0 < longest <= _MAX_SIDE_PX:
        raise ValueError(sides)
    return longest


def _stride(strides: Any) -> int:
    stride = max(32, _longest_side(strides))
    if stride % 32:
        raise ValueError(strides)
    return stride


class Lane(ABC):
    """The buffers of one inference in flight: fill `input`, then `run`."""

    input: np.ndarray
    other_inputs: Mapping[str, np.ndarray] = MappingProxyType({})  # by name; most models have none

    @abstractmethod
    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        """Every output by its name, in the model's order, valid until the lane is given back.

        A detector's output may lack the boxes that score `floor` or less.
        """

    def run_above(self, floor: float) -> np.ndarray:
        """The model's first output."""
        return next(iter(self.run_named(floor).values()))

    def run(self) -> np.ndarray:
        return self.run_above(0.0)

    def close(self) -> None:  # noqa: B027 - most lanes hold nothing but Python objects
        """Free what the lane holds."""


class Engine(ABC):
    """A loaded model. Threads share it by taking a lane each."""

    backend: str
    precision: str
    info: ModelInfo
    on_cpu = False
    slow_to_resize = False  # whether each new input size takes minutes to prepare
    lanes = 1  # how many inferences are worth having in flight
    batch_size = 1  # how many pictures are worth putting in one inference

    def __init__(self) -> None:
        self._idle: list[tuple[tuple[TensorShape, bool], Lane]] = []
        self._pool_lock = threading.Lock()
        self._building = threading.Lock()

    @abstractmethod
    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane: ...

    # These four adjust an engine once its model is known, and before its first inference.

    def use_fp32(self) -> None:  # noqa: B027 - a built engine has its precision fixed
        """Compute in 32-bit floats."""

    def use_int8(self) -> None:  # noqa: B027 - most runtimes gain nothing by it
        """Compute in 8-bit integers, if the runtime can and the model stays accurate."""

    def favour_throughput(self) -> None:  # noqa: B027 - only CPU runtimes have the choice
        """Run frames side by side on separate cores, and not one frame on all of them."""

    def expect_batches(self, largest: tuple[int, int]) -> None:  # noqa: B027 - only for builders
        """Get ready for batches of pictures in changing sizes, up to this height and width."""

    @contextmanager
    def lane(self, shape: TensorShape, *, pixels: bool = False) -> Iterator[Lane]:
        """Borrow a lane for inputs of `shape` (batch, channels, height, width).

        With `pixels`, an engine that can scale and reorder an image itself may offer an input
        of bytes with the channels last. Otherwise the input is float32 or float16.
        """
        key = (shape, pixels)
        with self._pool_lock:
            place = next((i for i, idle in enumerate(self._idle) if idle[0] == key), None)
            lane = None if place is None else self._idle.pop(place)[1]
        if lane is None:
            with self._building:
                lane = self._new_lane(shape, pixels)
        try:
            yield lane
        finally:
            with self._pool_lock:
                self._idle.append((key, lane))
                if len(self._idle) > _MAX_IDLE_LANES:
                    self._idle.pop(0)[1].close()

    def infer(self, batch: np.ndarray) -> np.ndarray:
        """Run one batch and return a copy of the first output."""
        if len(self.info.inputs) > 1:
            raise EngineError(
                f"{self.info.file} takes more than one float32 or float16 picture: "
                f"{listed(self.info.inputs)}."
            )
        with self.lane(batch.shape) as lane:
            lane.input[...] = batch
            return np.array(lane.run(), dtype=np.float32)

    def outputs_for(self, batch: np.ndarray, *, pixels: bool = False) -> dict[str, np.ndarray]:
        """A copy of every output. With `pixels`, the batch's values lie from 0 to 1."""
        with self.lane(batch.shape, pixels=pixels) as lane:
            as_bytes = lane.input.dtype == np.uint8
            lane.input[...] = np.rint(255 * batch.transpose(0, 2, 3, 1)) if as_bytes else batch
            for sizes in lane.other_inputs.values():
                sizes[...] = max(batch.shape[2:])
            return {name: np.array(output) for name, output in lane.run_named(0.0).items()}

    def close(self) -> None:
        """Free the engine. Every lane must have been given back."""
        with self._pool_lock:
            while self._idle:
                self._idle.pop()[1].close()


def last_line(error: BaseException | str) -> str:
    """The line of a library's long error that names the cause."""
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    return lines[-1][:300] if lines else type(error).__name__
