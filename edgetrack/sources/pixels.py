"""Images of any depth and number of channels, as BGR bytes."""

import cv2
import numpy as np

_USUAL_TOPS = (255, 1023, 4095, 16383, 65535)  # of 8-, 10-, 12-, 14- and 16-bit sensors
_BYTE_SCALES = (1 / 255, 1, 257)  # how programs store bytes in a deeper type
_NARROWEST_IN_NOISE = 40  # a stretched band is at least this many times as wide as its noise


class Levels:
    """Maps deep pixels to bytes.

    A photograph fills its sensor's range and is simply scaled. Thermal and raw frames use a narrow
    band, which is stretched. The band is kept, so that brightness does not pump, until a quarter of
    a picture lies outside it.
    """

    def __init__(self) -> None:
        self._bands: dict[np.dtype, tuple[float, float]] = {}

    def to_bytes(self, image: np.ndarray) -> np.ndarray:
        if image.dtype == np.uint8:
            return image
        values = image.astype(np.float32)
        band = self._bands.get(image.dtype)
        if band is None or _share_outside(values, *band) > 0.25:
            known = values[np.isfinite(values)]
            band = _band(known, image) if known.size else (0.0, 1.0)
            if known.size and known.min() < known.max():  # a blank lead-in frame decides nothing
                self._bands[image.dtype] = band
        low, high = band
        levels = np.clip((values - low) * (255 / (high - low)), 0, 255)
        return np.rint(np.nan_to_num(levels, copy=False)).astype(np.uint8)


def _share_outside(values: np.ndarray, low: float, high: float) -> float:
    sample = values[::4, ::4]
    return float(np.mean((sample < low) | (sample > high)))


def _band(values: np.ndarray, image: np.ndarray) -> tuple[float, float]:
    """What becomes black and white, from the finite `values` of an image."""
    low, high = float(values.min()), float(values.max())
    for scale in _BYTE_SCALES if low >= 0 else ():
        if _are_bytes(values / scale):
            return 0.0, 255.0 * scale
    tops = (1, 255) if image.dtype.kind == "f" else _USUAL_TOPS
    top = next((top for top in tops if low >= 0 and high <= top), None)
    darkest, brightest = np.percentile(values, (0.05, 99.95)).tolist()  # without dead pixels
    if top and brightest - darkest > top / 4:
        return 0.0, top
    if brightest == darkest:
        darkest, brightest = low, high
    if brightest == darkest:
        return 0.0, top or max(high, 1.0)
    # An empty scene is all noise, which must not become the picture.
    steps = np.abs(np.diff(np.nan_to_num(image.astype(np.float32)), axis=1))
    noise = float(np.median(steps)) if steps.size else 0.0
    margin = max(0.0, _NARROWEST_IN_NOISE * noise - (brightest - darkest)) / 2
    return darkest - margin, brightest + margin


def _are_bytes(values: np.ndarray) -> bool:
    return bool(values.max() < 255.001 and np.abs(values - np.rint(values)).max() < 0.001)


def to_bgr(image: np.ndarray, levels: Levels) -> np.ndarray:
    """From grey or BGR, with or without transparency."""
    image = image.reshape(*image.shape[:2], -1)
    transparent = image.shape[2] in (2, 4)
    colour = levels.to_bytes(image[:, :, :-1] if transparent else image[:, :, :3])
    if colour.shape[2] == 1:
        colour = cv2.cvtColor(colour, cv2.COLOR_GRAY2BGR)
    if transparent:
        alpha = image[:, :, -1]
        opaque = 1.0 if alpha.dtype.kind == "f" else np.iinfo(alpha.dtype).max
        alpha = np.rint(np.clip(alpha / opaque, 0, 1) * 255).astype(np.uint8)
        return over_white(np.dstack([colour, alpha]))
    return np.ascontiguousarray(colour)


def over_white(bgra: np.ndarray) -> np.ndarray:
    """What lies under transparent pixels is not part of the picture."""
    colour, alpha = cv2.cvtColor(bgra, cv2.COLOR_BGRA2BGR), bgra[:, :, 3]
    # An alpha channel that is zero throughout is unused, as in many screen grabs.
    if alpha.min() == 255 or alpha.max() == 0:
        return colour
    return 255 - cv2.multiply(255 - colour, np.dstack([alpha] * 3), scale=1 / 255)


def fitted(image: np.ndarray, height: int, width: int) -> np.ndarray:
    """Scaled to that size, between black bars if its shape is another."""
    if image.shape[:2] == (height, width):
        return image
    scale = min(height / image.shape[0], width / image.shape[1])
    rows, columns = (max(1, round(scale * side)) for side in image.shape[:2])
    top, left = (height - rows) // 2, (width - columns) // 2
    canvas = np.zeros((height, width, 3), np.uint8)
    canvas[top : top + rows, left : left + columns] = cv2.resize(image, (columns, rows))
    return canvas
