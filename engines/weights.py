"""Finding a model by its name, and downloading Ultralytics' published weights."""

import os
import re
import shutil
from pathlib import Path

from engines.base import last_line
from engines.cache import cache_folder, cached
from engines.errors import EngineError
from engines.progress import working

RELEASE_URL = "https://github.com/ultralytics/assets/releases/download/v8.4.0"
_PUBLISHED = re.compile(r"yolo(v8|v9|v10|11|12|26)[ntsmblxce](-seg|-pose)?\.pt")


class WeightsMissingError(EngineError):
    """Published weights are not on this machine and cannot be downloaded."""


def find_weights(model: str | Path) -> Path:
    """Look where `model` points, in `EDGETRACK_MODELS`, then in the cache; else download it."""
    given = Path(os.path.expanduser(model))
    folders = filter(None, os.environ.get("EDGETRACK_MODELS", "").split(os.pathsep))
    downloaded = f"weights/{given.name}"
    places = [given, *(Path(folder).expanduser() / given for folder in folders)]
    published = bool(_PUBLISHED.fullmatch(str(model)))
    if published:
        places.append(cache_folder() / downloaded)
    for place in places:
        if os.path.exists(place):
            _check_content(place)
            return place
    if given.suffix.lower() == ".engine":
        from engines.tensorrt.plan import rebuild_command

        command = rebuild_command(given)
        raise EngineError(
            f"The engine {model} does not exist. Check the path, or build it: {command}"
        )
    if not published:
        raise EngineError(
            f"The model {model} does not exist. Check the path, or set EDGETRACK_MODELS to its "
            "folder."
        )
    try:
        if os.environ.get("YOLO_OFFLINE", "").lower() in {"1", "true"}:
            raise OSError("YOLO_OFFLINE is set")
        return cached(downloaded, _download)
    except OSError as error:
        raise WeightsMissingError(
            f"{model} is not here and cannot be downloaded ({last_line(error)}). Get it from "
            f"{RELEASE_URL}/{model} and put it in this folder, or in one that EDGETRACK_MODELS "
            "names."
        ) from error


def _check_content(model: Path) -> None:
    """Name the usual ways in which a file is not the model that it was meant to be."""
    parts = [*model.glob("[!.]*.xml"), *model.glob("[!.]*.bin")] if model.is_dir() else [model]
    for path in parts:
        try:
            with path.open("rb") as file:
                start = file.read(64).lstrip().lower()
        except OSError as error:
            raise EngineError(f"{path} cannot be read: {error.strerror}.") from None
        if start.startswith(b"version https://git-lfs"):
            raise EngineError(f"{path} is a Git LFS pointer, not a model. Run: git lfs pull")
        if start.startswith((b"<!doctype html", b"<html")):
            raise EngineError(f"{path} is a web page, not a model. Download the file it links to.")
        if not start and path.suffix.lower() in (".pt", ".onnx", ".xml"):
            raise EngineError(f"{path} is empty, not a model. Copy or download it again.")


def _download(target: Path) -> None:
    import zipfile
    from http.client import HTTPException
    from urllib.request import urlopen

    try:
        with (
            working(f"Downloading {target.name} (AGPL-3.0) from Ultralytics"),
            urlopen(f"{RELEASE_URL}/{target.name}", timeout=15) as reply,
            target.open("wb") as file,
        ):
            shutil.copyfileobj(reply, file)
            file.flush()
            # A cut connection or a Wi-Fi login page must not enter the cache.
            if not zipfile.is_zipfile(target):
                raise OSError("the reply is not a weights file")
    except HTTPException as error:
        raise OSError(error) from error
