"""homography.txt as other programs write it."""

import json

import cv2
import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.homography import read_homography

MATRIX = np.array([[0.02, -1.5e-3, -6], [1e-4, -0.04, 30], [2e-5, 3e-3, 1]])


def stored_by_opencv(kind):
    storage = cv2.FileStorage(f".{kind}", cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    storage.write("H", MATRIX)
    return storage.releaseAndGetString()


FORMS = {
    "print": str(MATRIX),
    "repr": f"H = {MATRIX.astype(np.float32)!r}",
    "lists": str([list(row) for row in MATRIX]),
    "json": json.dumps({"size": [640, 480], "homography": MATRIX.tolist()}, indent=2),
    "flat": json.dumps(MATRIX.ravel().tolist()),
    "cout": "[" + ";\n ".join(", ".join(map(str, row)) for row in MATRIX) + "]\n",
    "comment": f"# was {np.eye(3).tolist()}\n" + "\n".join(" ".join(map(str, r)) for r in MATRIX),
    **{f"opencv {kind}": stored_by_opencv(kind) for kind in ("yml", "xml", "json")},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", FORMS)
def test_it_is_read(tmp_path, form, encoding):
    (tmp_path / "h.txt").write_text(FORMS[form], encoding, newline="\r\n")
    assert read_homography(tmp_path / "h.txt", "c", (640, 480)) == pytest.approx(MATRIX, rel=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        json.dumps({"H": MATRIX.tolist(), "inverse": np.linalg.inv(MATRIX).tolist()}),
        str(MATRIX[:2]),
        str(np.eye(4)),
        str(MATRIX)[:-1],
        "[[1, 0], [0, 0, 1, 0], [0, 0, 1]]",
        "[[1, 0, 0], [0, 1, 0], [0, 0, 1], [nan, 0, 0]]",
        "[0,02; 0; 0; 0; 0,04; 0; 0; 0; 1]",
    ],
)
def test_what_is_ambiguous_or_incomplete_is_refused(tmp_path, text):
    (tmp_path / "h.txt").write_text(text)
    with pytest.raises(InputError, match="homography of c cannot be read"):
        read_homography(tmp_path / "h.txt", "c", (640, 480))
