"""Tone mapping of HDR pictures (ITU-R BT.2100) to the SDR that screens and detectors expect.

Taken as they are stored, they look pale and grey.
"""

from functools import cache

import numpy as np

from tracker.common.compiled import kernel

_WHITE_NITS = 203  # a white surface in an HDR picture, after ITU-R BT.2408
_KNEE = 0.7  # light up to this share of white is kept; above it, highlights are compressed
_SCREEN_GAMMA = 2.4
_WHITE, _BRIGHTEST = 1 << 13, 1 << 16  # linear light in fixed point
# Linear BT.2020 to linear BT.709 in 1024ths, for blue, green and red.
_GAMUT = np.rint(
    1024
    * np.array([[1.1187, -0.1006, -0.0182], [-0.0083, 1.1329, -0.1246], [-0.0728, -0.5876, 1.6605]])
).astype(np.int32)


def tone_mapped(image: np.ndarray, curve: str) -> np.ndarray:
    """`image` holds contiguous BGR bytes on the "pq" or the "hlg" curve."""
    return _tone_map(image.reshape(-1), _to_linear(curve), _to_bytes()).reshape(image.shape)


@cache
def _to_linear(curve: str) -> np.ndarray:
    """A look-up table from stored bytes to linear light."""
    signal = np.linspace(0, 1, 256)
    if curve == "pq":
        root = signal ** (1 / 78.84375)
        share = np.maximum(root - 0.8359375, 0) / (18.8515625 - 18.6875 * root)
        nits = 10_000 * share ** (1 / 0.1593017578125)
    else:  # on the reference screen of 1000 nits, with its gamma applied to each colour
        bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
        nits = 1000 * np.where(signal <= 0.5, signal**2 / 3, bright) ** 1.2
    return np.rint(nits / _WHITE_NITS * _WHITE).astype(np.int32)


@cache
def _to_bytes() -> np.ndarray:
    """A look-up table from linear light to tone-mapped SDR bytes."""
    light = np.arange(_BRIGHTEST + 1) / _WHITE
    excess, room = np.maximum(light - _KNEE, 0), 1 - _KNEE
    shown = np.minimum(light, _KNEE) + room * excess / (room + excess)
    return np.rint(255 * shown ** (1 / _SCREEN_GAMMA)).astype(np.uint8)


@kernel
def _tone_map(stored: np.ndarray, to_light: np.ndarray, to_byte: np.ndarray) -> np.ndarray:
    out, gamut = np.empty_like(stored), _GAMUT
    for at in range(0, len(stored), 3):
        blue, green, red = to_light[stored[at]], to_light[stored[at + 1]], to_light[stored[at + 2]]
        for colour in range(3):
            light = gamut[colour, 0] * blue + gamut[colour, 1] * green + gamut[colour, 2] * red
            out[at + colour] = to_byte[min(max(light >> 10, 0), _BRIGHTEST)]
    return out
