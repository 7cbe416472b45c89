"""What is kept for teaching one camera on the page: frames, labels and taught models."""

import io
import json
from pathlib import Path
from typing import Annotated, Any, Literal
from zipfile import ZipFile

from pydantic import BaseModel, Field, ValidationError

from detectors.taught import MAX_BOXES
from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically

Share = Annotated[float, Field(ge=0, le=1)]  # of the picture's width or height
Box = tuple[Share, Share, Share, Share, Annotated[str, Field(min_length=1, max_length=50)]]
ModelFile = Annotated[str, Field(pattern=r"^taught-\w+\.onnx$")]


class LabelledFrame(BaseModel):
    boxes: list[Box] = Field(max_length=MAX_BOXES)  # x1, y1, x2, y2 and the class
    checked: bool = False  # until then, its boxes are only proposed
    blurred: list[str] = []  # the classes that --blur hid in its picture


class StoredLesson(BaseModel):
    """`lesson.json`. Beside it lie each frame as `NUMBER.jpg`, and the models."""

    version: Literal[1] = 1
    frames: dict[int, LabelledFrame] = {}
    latest: ModelFile | None = None
    report: dict[str, Any] | None = None  # on the latest model
    in_use: ModelFile | None = None

    @classmethod
    def load(cls, folder: Path) -> "StoredLesson":
        path = folder / "lesson.json"
        try:
            return cls.model_validate_json(path.read_bytes()) if path.exists() else cls()
        except ValidationError:
            raise InputError(f"{path} is damaged, or from a newer edgetrack.") from None

    def save(self, folder: Path) -> None:
        """Also deletes the frames and models that it no longer names."""
        write_atomically(folder / "lesson.json", self.model_dump_json())
        named = {self.latest, self.in_use, *(f"{number}.jpg" for number in self.frames)}
        for file in (*folder.glob("taught-*.onnx"), *folder.glob("[0-9]*.jpg")):
            if file.name not in named:
                file.unlink()


def lesson_folder(history: Path, source_slug: str) -> Path:
    return history.with_name(f"{history.name}-teaching") / source_slug


def as_yolo(frames: dict[int, LabelledFrame], folder: Path) -> bytes:
    """A ZIP file of a data set in YOLO's form."""
    names = sorted({box[4] for frame in frames.values() for box in frame.boxes})
    with ZipFile(data := io.BytesIO(), "w") as archive:
        listed = json.dumps(names, ensure_ascii=False)
        archive.writestr("data.yaml", f"train: images\nval: images\nnames: {listed}\n")
        for number, frame in frames.items():
            rows = (
                f"{names.index(name)} {(x1 + x2) / 2:f} {(y1 + y2) / 2:f} {x2 - x1:f} {y2 - y1:f}\n"
                for x1, y1, x2, y2, name in frame.boxes
            )
            archive.writestr(f"labels/{number}.txt", "".join(rows))
            archive.write(folder / f"{number}.jpg", f"images/{number}.jpg")
    return data.getvalue()
