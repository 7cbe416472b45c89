"""Appearance embeddings: a unit vector for each box, to compare by cosine similarity.

A box with no pixels in the image gets a vector of zeros, which the tracker takes as unknown.
"""

from itertools import takewhile
from pathlib import Path
from typing import Protocol

import cv2
import numpy as np

from detectors.picture import Picture
from engines.cache import find_weights
from engines.errors import EngineError
from engines.selection import open_engine

__all__ = ["ColourHistogram", "ReidModel"]

Image = np.ndarray | Picture  # an array is in BGR

# For each scaling: the channel order, the mean to subtract, and the divisor.
_SCALINGS = {
    "imagenet": ((2, 1, 0), (123.675, 116.28, 103.53), (58.395, 57.12, 57.375)),
    "rgb1": ((2, 1, 0), (0, 0, 0), (255, 255, 255)),
    "rgb255": ((2, 1, 0), (0, 0, 0), (1, 1, 1)),
    "bgr255": ((0, 1, 2), (0, 0, 0), (1, 1, 1)),
}
_DEFAULT_CROP_SIZE = (256, 128)  # height and width, for a model that takes any size
_BATCH_SIZES = (1, 2, 4, 8)  # few, since an engine may compile the network for each


class Embedder(Protocol):
    def embed(self, image: Image, boxes: np.ndarray) -> np.ndarray:
        """An (n, D) array for an image and rows that start x1, y1, x2, y2."""

    def close(self) -> None: ...


def open_embedder(
    reid: str | None, backend: str = "auto", device: str = "auto", scaling: str = "imagenet"
) -> Embedder:
    """Open what `--reid` names: a model file, or the colour histogram."""
    if reid is None or reid.lower() == "histogram":
        return ColourHistogram()
    return ReidModel(reid, backend, device, scaling)


class ColourHistogram:
    """The colours of each box in horizontal bands, such as head, top and trousers."""

    _HEIGHT, _WIDTH, _BANDS = 32, 16, 4
    # Clothes are mostly dark and dull, so the bins are finest there.
    _LUMA_EDGES = (35, 65, 105, 160)
    _CHROMA_EDGES = (112, 124, 133, 145)
    _BINS = 5**3

    def __init__(self) -> None:
        levels = np.arange(256)
        luma, chroma = (np.digitize(levels, e) for e in (self._LUMA_EDGES, self._CHROMA_EDGES))
        self._bin_parts = np.dstack([25 * luma, 5 * chroma, chroma]).astype(np.uint8)
        bands = np.arange(self._HEIGHT) * self._BANDS // self._HEIGHT
        self._band_starts = (bands * self._BINS)[:, None]
        # The sides of a box are mostly background.
        across = np.exp(-0.5 * (np.linspace(-1, 1, self._WIDTH) / 0.4) ** 2)
        self._weights = np.tile(across, self._HEIGHT)

    def embed(self, image: Image, boxes: np.ndarray) -> np.ndarray:
        length = self._BANDS * self._BINS
        counts = np.zeros((len(boxes), length), np.float32)
        for row, crop in _crops(image, boxes, (self._HEIGHT, self._WIDTH)).items():
            parts = cv2.LUT(cv2.cvtColor(crop, cv2.COLOR_BGR2YCrCb), self._bin_parts)
            bins = self._band_starts + parts[..., 0] + parts[..., 1] + parts[..., 2]
            counts[row] = np.bincount(bins.ravel(), self._weights, length)
        # After the root, the cosine of two histograms is their Bhattacharyya coefficient.
        return _normalise(np.sqrt(counts))

    def close(self) -> None:
        """It holds nothing that needs freeing."""


class ReidModel:
    """A network that maps a crop to a vector: an ONNX file, an OpenVINO model or an engine."""

    def __init__(
        self,
        path: str | Path,
        backend: str = "auto",
        device: str = "auto",
        scaling: str = "imagenet",
    ) -> None:
        if scaling not in _SCALINGS:
            raise EngineError(f"Unknown input scaling '{scaling}'. Use {', '.join(_SCALINGS)}.")
        if Path(path).suffix.lower() in {".pt", ".pth"}:
            raise EngineError(f"{path}: export the re-identification model to ONNX first.")
        # --backend names the detector's engine, and PyTorch runs no exported model.
        backend = "auto" if backend == "torch" else backend
        self._engine = open_engine(find_weights(path), backend, device=device, throughput=False)
        self._channels, mean, std = _SCALINGS[scaling]
        self._mean, self._std = np.array(mean, np.float32), np.array(std, np.float32)
        try:
            self._inspect(path)
        except BaseException:
            self.close()
            raise

    def _inspect(self, path: str | Path) -> None:
        shape = self._engine.info.input_shape
        wrong = f"{path} is not a re-identification model"
        if len(shape) != 4 or shape[1] not in (3, -1):
            raise EngineError(f"{wrong}: it takes {shape}, not (batch, 3, height, width).")
        self._size = (shape[2], shape[3]) if min(shape[2:]) > 0 else _DEFAULT_CROP_SIZE
        smallest, *larger = (shape[0],) if shape[0] > 0 else _BATCH_SIZES
        output = self._run_blank(smallest)
        if output.ndim < 2 or output.shape[0] != smallest or output[0].squeeze().ndim != 1:
            raise EngineError(f"{wrong}: it gives {output.shape}, not one vector for each crop.")
        self._length = output[0].size
        self._batch_sizes = [smallest, *takewhile(self._accepts_batch, larger)]

    def _run_blank(self, batch: int) -> np.ndarray:
        return self._engine.infer(np.zeros((batch, 3, *self._size), np.float32))

    def _accepts_batch(self, batch: int) -> bool:
        """Whether this batch size works. Many models declare any size but accept only small ones.

        Trying each size now also compiles it before the run starts.
        """
        try:
            output = self._run_blank(batch)
        except EngineError:
            return False
        return len(output) == batch and output[0].size == self._length

    def embed(self, image: Image, boxes: np.ndarray) -> np.ndarray:
        vectors = np.zeros((len(boxes), self._length), np.float32)
        crops = _crops(image, boxes, self._size)
        rows = list(crops)
        while rows:
            size = max(
                (n for n in self._batch_sizes if n <= len(rows)), default=self._batch_sizes[0]
            )
            batch_rows, rows = rows[:size], rows[size:]
            with self._engine.lane((size, 3, *self._size)) as lane:
                for slot, row in enumerate(batch_rows):
                    self._fill(lane.input[slot], crops[row])
                vectors[batch_rows] = lane.run().reshape(size, -1)[: len(batch_rows)]
        vectors[~np.isfinite(vectors).all(axis=1)] = 0  # float16 can overflow
        return _normalise(vectors)

    def _fill(self, planes: np.ndarray, crop: np.ndarray) -> None:
        for plane, channel in enumerate(self._channels):
            # A slice, since numpy 1 would compute bytes minus a scalar in float16.
            centred = crop[..., channel] - self._mean[plane : plane + 1]
            planes[plane] = centred / self._std[plane]

    def close(self) -> None:
        self._engine.close()


def _crops(image: Image, boxes: np.ndarray, size: tuple[int, int]) -> dict[int, np.ndarray]:
    """By row, the part of each box inside the image, resized to `size` (height, width)."""
    if not len(boxes):
        return {}
    picture = image if isinstance(image, Picture) else Picture(image)
    height, width = picture.size
    corners = np.asarray(boxes, float)[:, :4]
    corners = np.where(np.isfinite(corners).all(axis=1, keepdims=True), corners, 0)
    corners = corners.clip(0, (width, height, width, height)).round().astype(int)
    return {
        row: picture.region((x1, y1, x2, y2), size)
        for row, (x1, y1, x2, y2) in enumerate(corners.tolist())
        if x2 > x1 and y2 > y1
    }


def _normalise(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
