"""Colours, in BGR."""

import colorsys

Colour = tuple[int, int, int]

WHITE: Colour = (255, 255, 255)
INK: Colour = (28, 24, 22)
MUTED: Colour = (200, 192, 186)
_GOLDEN_RATIO = 0.618033988749895


def track_colour(track_id: int) -> Colour:
    """Depends on the ID alone, and sets neighbouring IDs far apart in hue."""
    red, green, blue = colorsys.hsv_to_rgb((0.93 + track_id * _GOLDEN_RATIO) % 1, 0.72, 1.0)
    return round(255 * blue), round(255 * green), round(255 * red)


def text_colour(background: Colour) -> Colour:
    blue, green, red = background
    return INK if 0.114 * blue + 0.587 * green + 0.299 * red > 135 else WHITE
