"""Finding the videos of a folder."""

import logging
import os
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.sources.naming import VIDEO_SUFFIXES

log = logging.getLogger(__name__)

RECORD = "result.json"


def find_videos(folder: Path, out: Path) -> list[Path]:
    """The videos at any depth, relative to `folder`. Hidden files and results are left out."""
    if not folder.is_dir():
        cause = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {cause}. Give a folder of videos.")
    if folder.resolve() == out.resolve():
        raise InputError(f"--out {out} is the folder of the videos. Choose another folder.")

    found: list[Path] = []
    seen = {folder.resolve(), out.resolve()}
    for top, folders, files in os.walk(folder, onerror=_unreadable, followlinks=True):
        here = Path(top)
        if _is_video(here.name) and RECORD in files:  # another batch's annotated video
            folders.clear()
            continue
        found += [(here / name).relative_to(folder) for name in files if _is_video(name)]
        names, folders[:] = sorted(folders), []
        for name in names:
            if not name.startswith(".") and (real := (here / name).resolve()) not in seen:
                seen.add(real)  # links may form a loop
                folders.append(name)
    if not found:
        raise InputError(
            f"{folder} holds no videos (.mp4, .mkv, .mov, .avi, ...). For a folder of images, "
            f"use: edgetrack --source {folder}"
        )
    return sorted(found)


def _is_video(name: str) -> bool:
    return not name.startswith(".") and Path(name).suffix.lower() in VIDEO_SUFFIXES


def _unreadable(error: OSError) -> None:
    """Not a refusal: the top of a disk has a lost+found that only root may read."""
    log.warning("The folder %s is left out: %s.", error.filename, error.strerror)
