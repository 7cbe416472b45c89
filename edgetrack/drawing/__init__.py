"""The annotated picture."""

from edgetrack.drawing.layers import clean_picture, draw

__all__ = ["clean_picture", "draw"]
