"""The cache of downloaded weights and exports. An entry is always whole or absent."""

import hashlib
import logging
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from zipfile import is_zipfile

from engines.base import last_line
from engines.errors import EngineError
from engines.progress import log_progress

log = logging.getLogger(__name__)

RELEASE_URL = "https://github.com/ultralytics/assets/releases/download/v8.4.0"
YOLOX_URL = "https://github.com/Megvii-BaseDetection/YOLOX/releases/download/0.1.1rc0"
_ULTRALYTICS = re.compile(
    r"""( yolo(v8|11|26)[nsmlx](-seg|-pose|-obb)? | yolov8[nsmlx]-oiv7 | yolov8x-pose-p6
        | yolo11n-grayscale | yolo12[nsmlx] | yolov10[nsmblx] | yolov9[tsmce] | yolov9[ce]-seg
        | yolov5[nsmlx]6?u | yolov3(-spp|-tiny)?u | rtdetr-[lx] )\.pt""",
    re.VERBOSE,
)
_YOLOX = re.compile(r"yolox_(nano|tiny|[smlx])\.onnx")


def cache_folder() -> Path:
    """Where exports, engines and downloads are kept. It may not exist yet."""
    if chosen := os.environ.get("EDGETRACK_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "edgetrack"


def cache_error_message(thing: str, error: OSError) -> str:
    """The message for a cache that is full or read-only."""
    return (
        f"The {thing} cannot be stored in {cache_folder()} ({error.strerror or error}). Set "
        "EDGETRACK_CACHE to a writable folder with room."
    )


def fingerprint(path: Path, *extra: object) -> str:
    """A short key that changes with the file's content and with each of `extra`."""
    digest = hashlib.sha256(repr(extra).encode())
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()[:16]


def cached(name: str, build: Callable[[Path], object]) -> Path:
    """The cache's file `name`. If it is absent, `build` writes it to the path that it is given.

    That path lies in a scratch folder of its own, which the build may also use.
    """
    entry = cache_folder() / name
    if entry.is_file():
        return entry

    from filelock import FileLock, Timeout

    entry.parent.mkdir(parents=True, exist_ok=True)
    lock = FileLock(f"{entry}.lock")
    try:
        held = lock.acquire(timeout=0)
    except Timeout:
        log.info("Waiting for another run to finish %s", entry.name)
        held = lock.acquire()
    with held:
        if not entry.is_file():
            with replacing(entry) as draft:
                build(draft)
    return entry


@contextmanager
def replacing(entry: Path) -> Iterator[Path]:
    """A path in a scratch folder, whose file replaces `entry` once it is complete and on disk."""
    prefix = f"{entry.name}.partial-"
    for leftover in entry.parent.iterdir():
        if leftover.name.startswith(prefix):
            shutil.rmtree(leftover, ignore_errors=True)
    with TemporaryDirectory(prefix=prefix, dir=entry.parent, ignore_cleanup_errors=True) as scratch:
        yield (draft := Path(scratch, entry.name))
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(entry)


class _Published(NamedTuple):
    url: str
    maker: str
    licence: str
    is_complete: Callable[[Path], bool]


class WeightsMissingError(EngineError):
    """Published weights are not on this machine and cannot be downloaded."""


def find_weights(model: str | Path) -> Path:
    """Look where `model` points, in `EDGETRACK_MODELS`, then in the cache; else download it."""
    given = Path(os.path.expanduser(model))
    folders = filter(None, os.environ.get("EDGETRACK_MODELS", "").split(os.pathsep))
    downloaded = f"weights/{given.name}"
    candidates = [given, *(Path(folder).expanduser() / given for folder in folders)]
    published = _published(str(model))
    if published:
        candidates.append(cache_folder() / downloaded)
    for candidate in candidates:
        if os.path.exists(candidate):
            _check_content(candidate)
            return candidate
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
        return cached(downloaded, lambda target: _download(published, target))
    except OSError as error:
        raise WeightsMissingError(
            f"{model} is not here and cannot be downloaded ({last_line(error)}). Get it from "
            f"{published.url} and put it in this folder, or in one that EDGETRACK_MODELS "
            "names."
        ) from error


def _check_content(model: Path) -> None:
    """Explain common bad downloads: a Git LFS pointer, a web page or an empty file."""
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


def _published(name: str) -> _Published | None:
    if _ULTRALYTICS.fullmatch(name):
        return _Published(f"{RELEASE_URL}/{name}", "Ultralytics", "AGPL-3.0", is_zipfile)
    if _YOLOX.fullmatch(name):
        return _Published(f"{YOLOX_URL}/{name}", "Megvii", "Apache-2.0", _is_onnx)
    return None


def _is_onnx(path: Path) -> bool:
    import onnx

    try:
        # The last field in the file.
        return bool(onnx.load(str(path), load_external_data=False).opset_import)
    except Exception:  # protobuf's errors share no narrower base class
        return False


def _download(published: _Published, target: Path) -> None:
    from http.client import HTTPException
    from urllib.request import urlopen

    try:
        with (
            log_progress(f"Downloading {target.name} ({published.licence}) from {published.maker}"),
            urlopen(published.url, timeout=15) as reply,
            target.open("wb") as file,
        ):
            shutil.copyfileobj(reply, file)
            file.flush()
            # A cut connection or a Wi-Fi login page must not enter the cache.
            if reply.length:  # what remains of the length that the server stated
                raise OSError(f"the connection ended {reply.length:,} bytes early")
            if not published.is_complete(target):
                raise OSError("the reply is not a weights file")
    except HTTPException as error:
        raise OSError(error) from error
