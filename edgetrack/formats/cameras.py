"""The cameras that were added on the page.

Any part of an address may hold a password, so they are kept beside the history, and not in it, in
a file that only its owner can read.
"""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field, ValidationError

from edgetrack.errors import InputError
from edgetrack.formats.writing import write_atomically

CAMERA_NAME = r"^\w[\w .-]{0,49}$"


class _Stored(BaseModel):
    version: Literal[1] = 1
    cameras: dict[Annotated[str, Field(min_length=1)], str]  # each name's address


def cameras_file(history: Path) -> Path:
    return history.absolute().with_name(f"{history.name}-cameras.json")


def load_cameras(path: Path) -> dict[str, str]:
    try:
        return _Stored.model_validate_json(path.read_bytes()).cameras if path.exists() else {}
    except ValidationError:
        raise InputError(
            f"{path} is damaged, or from a newer edgetrack. It is left as it is."
        ) from None


def save_cameras(path: Path, cameras: dict[str, str]) -> None:
    write_atomically(path, _Stored(cameras=cameras).model_dump_json(indent=2) + "\n", private=True)
