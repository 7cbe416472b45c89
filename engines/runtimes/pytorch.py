"""PyTorch: runs `.pt` weights as they are, on a CPU or a GPU."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from engines.base import GPU_BATCH, Engine, Lane, ModelInfo, TensorShape
from engines.errors import EngineError, UnreadableModelError
from engines.export import check_weights


class _Forward(Lane):
    def __init__(self, network: Any, shape: TensorShape, masks: bool) -> None:
        self._network, self._masks = network, masks
        self._weight = next(network.parameters())
        self._host = torch.zeros(shape, dtype=self._weight.dtype, pin_memory=self._weight.is_cuda)
        self.input = self._host.numpy()

    def run_named(self, floor: float) -> Mapping[str, np.ndarray]:
        """Under the names that an export gives them."""
        with torch.inference_mode():
            output = self._network(self._host.to(self._weight.device))
            tensors = _results(output, self._masks)
            return {f"output{i}": each.float().cpu().numpy() for i, each in enumerate(tensors)}


def _results(output: Any, masks: bool) -> list[Any]:
    """A head also returns what training needs, nested in a way that varies with its version."""
    first = output
    while isinstance(first, list | tuple):
        first = first[0]
    if not masks:
        return [first]
    return [first, output[0][1] if isinstance(output[0], tuple) else output[1][-1]]


class TorchEngine(Engine):
    """One lane only: the detection head keeps its anchors between calls."""

    backend = "torch"

    def __init__(self, path: Path, device: str, precision: str, throughput: bool) -> None:
        super().__init__()
        device = _available(device)
        self.on_cpu = device == "cpu"
        check_weights(path)
        os.environ.setdefault("YOLO_AUTOINSTALL", "false")  # a file must not trigger pip
        from ultralytics import YOLO

        try:
            loaded = YOLO(str(path.absolute()))
            network = loaded.model.float().fuse(verbose=False).eval()
        except Exception as error:  # unpickling can raise anything
            raise UnreadableModelError(path, str(error).strip().partition("\n")[0]) from error
        on_cuda = device.startswith("cuda")
        self.precision = "fp16" if on_cuda and precision != "fp32" else "fp32"
        self.batch_size = GPU_BATCH if on_cuda else 1
        self._network = network.to(device)
        metadata = {
            "names": loaded.names,
            "stride": network.stride.tolist(),
            "task": loaded.task,
            "end2end": getattr(network, "end2end", False),
            "imgsz": loaded.overrides.get("imgsz", 640),
            "head": type(network.model[-1]).__name__,
            "kpt_shape": getattr(network.model[-1], "kpt_shape", None),
        }
        channels = network.yaml.get("channels", 3)
        self.info = ModelInfo.from_metadata((-1, channels, -1, -1), metadata)

    def use_fp32(self) -> None:
        self.precision = "fp32"

    def _new_lane(self, shape: TensorShape, pixels: bool) -> Lane:
        network = self._network.half() if self.precision == "fp16" else self._network
        return _Forward(network, shape, self.info.task == "segment")


def _available(device: str) -> str:
    if device == "auto":
        return "cuda:0" if torch.cuda.is_available() else "cpu"
    kind, _, index = device.partition(":")
    if (
        kind == "cpu"
        or (kind == "cuda" and int(index) < torch.cuda.device_count())
        or (kind == "mps" and torch.backends.mps.is_available())
    ):
        return device
    raise EngineError(f"PyTorch finds no device '{device}' on this machine. Use --device cpu.")
