"""Teaching a detector from a few labelled frames: a small head on a frozen network."""

MAX_FRAMES, MAX_BOXES, MAX_CLASSES = 48, 500, 32  # of a lesson; the boxes are those of one frame
