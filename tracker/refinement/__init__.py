"""Better tracks for a recording, from the frames after each one as well as those before it."""

from tracker.refinement.refiner import RefinedFrame, Refiner
from tracker.refinement.smoothing import smooth_path

__all__ = ["RefinedFrame", "Refiner", "smooth_path"]
