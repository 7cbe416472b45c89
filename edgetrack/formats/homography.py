"""homography.txt: a 3x3 matrix by rows, from pixels to metres on the ground."""

from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table import read_table
from tracker.site.homography import checked_homography

FILE_NAME = "homography.txt"
_DEFAULT_SIZE = (1280, 720)


def read_homography(path: Path, camera: str, size: tuple[int, int] | None) -> np.ndarray:
    """`size` is the picture's width and height. Errors name the camera."""
    try:
        table = read_table(path)
        if (len(table), table.width) not in ((3, 3), (1, 9)):
            raise InputError(f"{path} must hold three rows of three numbers.")
        matrix = table.numbers(range(table.width)).reshape(3, 3)
    except InputError as error:
        raise InputError(f"The homography of {camera} cannot be read. {error}") from None
    try:
        checked_homography(matrix, size or _DEFAULT_SIZE, camera)
    except InputError as error:
        raise InputError(f"{path}: {error}.") from None
    return matrix


def format_homography(matrix: np.ndarray) -> str:
    return "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in matrix.tolist())


def find_homography(recording: Path) -> Path | None:
    """Find CAMERA/homography.txt for CAMERA/video.mp4, CAMERA/img1 or CAMERA.mp4."""
    if (recording / "img1").is_dir():
        recording /= "img1"
    own = recording.stem == "video" or recording.name == "img1"
    path = (recording.parent if own else recording.parent / recording.stem) / FILE_NAME
    return path if path.is_file() else None
