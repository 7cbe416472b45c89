"""Fusing the boxes of overlapping cameras on the ground."""
