"""Per-frame data: limits on frames and boxes, grouping rows by frame, and numbered files."""

from pathlib import Path

import numpy as np

from edgetrack.formats.table import Table

MAX_FRAMES = 5_000_000
MAX_BOXES_PER_FRAME = 10_000


def check_frames(
    table: Table, frames: np.ndarray, length: int | None, max_boxes: int = MAX_BOXES_PER_FRAME
) -> None:
    """Refuse rows past the sequence's end, and frames with too many boxes. Frames count from 1."""
    if length is not None:
        table.require(
            frames <= length,
            f"this frame is past the end of the sequence's {length} frames. "
            "Check that the file belongs to this sequence.",
        )
    table.require(
        frames <= MAX_FRAMES,
        f"this frame is over the limit of {MAX_FRAMES}. Give frames' numbers, not their times.",
    )
    table.require(
        np.bincount(frames)[frames] <= max_boxes,
        f"this frame is over the limit of {max_boxes} boxes. Remove those with the lowest scores.",
    )


def by_frame(frames: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    """The rows of each frame that has any, in their given order."""
    order = np.argsort(frames, kind="stable")
    numbers, starts = np.unique(frames[order], return_index=True)
    return dict(zip(numbers.tolist(), np.split(rows[order], starts[1:]), strict=False))


def numbered_files(folder: Path) -> list[Path]:
    """The folder's text files whose names are numbers, in numeric order."""
    files = [file for file in folder.glob("*.txt") if file.stem.isdecimal()]
    return sorted(files, key=lambda file: int(file.stem))
