"""Images of any depth and number of channels, as BGR bytes."""

import cv2
import numpy as np


class Levels:
    """Maps deep pixels to bytes.

    A photograph fills its type's range and is simply scaled. Thermal and raw frames use a narrow
    band, which is stretched. The first picture decides for all, so brightness does not pump.
    """

    def __init__(self) -> None:
        self._bands: dict[np.dtype, tuple[float, float]] = {}

    def to_bytes(self, image: np.ndarray) -> np.ndarray:
        if image.dtype == np.uint8:
            return image
        values = np.nan_to_num(image.astype(np.float32), posinf=0, neginf=0)
        band = self._bands.get(image.dtype) or _band(image, values)
        if values.min() < values.max():  # a blank lead-in frame decides nothing
            self._bands[image.dtype] = band
        low, high = band
        return np.rint(np.clip((values - low) * (255 / (high - low)), 0, 255)).astype(np.uint8)


def _band(image: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    low, high = float(values.min()), float(values.max())
    if image.dtype.kind == "f":
        whole = next((top for top in (1.0, 255.0) if low >= 0 and high <= top), 0.0)
    else:
        whole = 255.0 if low >= 0 and high <= 255 else float(np.iinfo(image.dtype).max)
    widened_bytes = image.dtype == np.uint16 and not (image % 257).any()
    if widened_bytes:
        return 0.0, 65535.0
    typical_low, typical_high = np.percentile(values, (0.05, 99.95)).tolist()  # no dead pixels
    if whole and typical_high - typical_low > whole / 4:
        return 0.0, whole
    if typical_high > typical_low:
        return typical_low, typical_high
    return (low, high) if high > low else (0.0, whole or max(high, 1.0))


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
