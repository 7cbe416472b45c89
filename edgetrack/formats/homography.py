"""homography.txt: a 3x3 matrix by rows, from pixels to metres on the ground."""

import re
from pathlib import Path

import numpy as np

from edgetrack.errors import InputError
from edgetrack.formats.table import read_table
from edgetrack.formats.text import read_text
from tracker.site.homography import checked_homography

FILE_NAME = "homography.txt"
_DEFAULT_SIZE = (1280, 720)
_MAX_PRINTED = 100_000  # characters
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def read_homography(path: Path, camera: str, size: tuple[int, int] | None) -> np.ndarray:
    """`size` is the picture's width and height. Errors name the camera."""
    try:
        matrix = _printed_matrix(read_text(path))
        if matrix is None:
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


def _printed_matrix(text: str) -> np.ndarray | None:
    """The text's only 3x3 matrix in brackets, as NumPy, JSON and OpenCV write it."""
    if len(text) > _MAX_PRINTED:
        return None
    text = re.sub(r"np\.float\d+\(([^()]*)\)", r"\1", re.sub(r"#.*", "", text))
    text = text.replace("<data>", "[").replace("</data>", "]")
    found = []
    for group in re.findall(r"\[[-+.,;eE\d\s\[\]]*", text):
        body, closed, _ = group.rpartition("]")
        rows = [re.findall(r"[^\s,\[]+", row) for row in re.split(r"[;\]]", body)]
        words = [word for row in rows for word in row]
        square = [len(row) for row in rows if row] in ([3, 3, 3], [9])
        whole = closed and group.count("[") == group.count("]")
        if square and whole and all(map(_NUMBER.fullmatch, words)):
            found.append(np.array(words, float).reshape(3, 3))
    return found[0] if len(found) == 1 else None


def format_homography(matrix: np.ndarray) -> str:
    return "".join(" ".join(f"{value:.12g}" for value in row) + "\n" for row in matrix.tolist())


def find_homography(recording: Path) -> Path | None:
    """Find CAMERA/homography.txt for CAMERA/video.mp4, CAMERA/img1 or CAMERA.mp4."""
    if (recording / "img1").is_dir():
        recording /= "img1"
    own = recording.stem == "video" or recording.name == "img1"
    path = (recording.parent if own else recording.parent / recording.stem) / FILE_NAME
    return path if path.is_file() else None
