"""Checking the outputs before any slow work, and opening them after it."""

import os
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError
from edgetrack.outputs.base import Output
from edgetrack.outputs.display import why_no_window
from edgetrack.outputs.tracks import FORMATS, TracksFile
from edgetrack.settings import Settings
from edgetrack.sources.base import Source, same_file, slug

_VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov")
_PROFILE_FILES = ("latency.json", "latency.csv", "latency.html")


def path_for(path: Path, source: Source, settings: Settings) -> Path:
    """With several sources, each has its own file: `out.csv` becomes `out-NAME.csv`."""
    if "{source}" in str(path):
        return Path(str(path).replace("{source}", slug(source.name)))
    if len(settings.source) > 1:
        return path.parent / f"{path.stem}-{slug(source.name)}{path.suffix}"
    return path


def check_outputs(settings: Settings, sources: Sequence[Source]) -> None:
    """Refuse whatever cannot be written or would destroy an input. Writes nothing."""
    if settings.show and (reason := why_no_window()):
        raise InputError(
            f"--show cannot open a window: {reason}. Use --no-show, and --output to keep a video."
        )
    for path in settings.tracks:
        if path.suffix.lower() not in FORMATS:
            raise InputError(
                f"--tracks {path}: end the name in .txt (MOTChallenge), .csv or .jsonl."
            )
    targets = _targets(settings, sources)
    for place, target in enumerate(targets):
        check_writable(target)
        if _is_input(target, settings, sources):
            raise InputError(f"The output {target} is an input of this run. Choose another name.")
        if any(same_file(target, other) for other in targets[:place]):
            raise InputError(f"Two outputs would write {target}. Give each its own name.")
    if settings.output and settings.output.suffix.lower() not in _VIDEO_SUFFIXES:
        raise InputError(
            f"--output {settings.output}: the video is H.264, so end the name in .mp4."
        )


def _targets(settings: Settings, sources: Sequence[Source]) -> list[Path]:
    files = [*settings.tracks, settings.output, settings.counts, settings.events]
    targets = [path_for(path, source, settings) for source in sources for path in files if path]
    if settings.profile:
        targets += [settings.profile / name for name in _PROFILE_FILES]
    return targets


def _is_input(path: Path, settings: Settings, sources: Sequence[Source]) -> bool:
    named = [settings.detections, settings.model, settings.engine, settings.reid, settings.calib]
    readers = [*sources, *(source.lidar for source in sources)]
    return any(same_file(path, Path(file)) for file in named if file) or any(
        reader.reads(path) for reader in readers if reader
    )


def check_writable(path: Path) -> None:
    """Missing folders are fine, as long as they can be made."""
    from tempfile import TemporaryFile

    try:
        if path.is_dir():
            raise InputError(f"The output {path} is a folder. Give a file's name.")
        if path.is_file():
            os.close(os.open(path, os.O_WRONLY))
        elif not path.exists():
            nearest = next(folder for folder in path.absolute().parents if folder.exists())
            TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def open_outputs(
    settings: Settings, source: Source, controls: Controls, resources: ExitStack
) -> list[Output]:
    """One source's outputs. `resources` closes each, whatever happens to the others."""
    outputs: list[Output] = []

    def add(output: Output) -> None:
        outputs.append(resources.enter_context(closing(output)))

    for path in settings.tracks:
        add(TracksFile(path_for(path, source, settings), settings.tracker.preset == "ctrv"))
    if settings.output:
        from edgetrack.outputs.video import VideoWriter

        path = path_for(settings.output, source, settings)
        add(VideoWriter(path, source.frame_rate, endless=source.live))
    if settings.show:
        from edgetrack.outputs.window import Window

        add(Window(f"edgetrack: {source.name}", controls, paced=source.name == "demo"))
    return outputs
