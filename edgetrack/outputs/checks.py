"""Refusing, before any slow work, the outputs that cannot be written or would destroy an input."""

from collections.abc import Sequence
from pathlib import Path

from edgetrack.errors import InputError, suggestion
from edgetrack.formats.saving.writing import check_writable
from edgetrack.outputs import counts, tracks
from edgetrack.outputs.display import why_no_window
from edgetrack.outputs.opening import output_paths
from edgetrack.settings.model import OutputSettings
from edgetrack.sources.base import Source, same_file
from edgetrack.sources.pushed import PushedSource

_VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov")


def check_outputs(
    settings: OutputSettings, sources: Sequence[Source], inputs: Sequence[Path]
) -> None:
    """`inputs` are the files that the run reads besides its sources. Writes nothing."""
    if settings.show and (reason := why_no_window()):
        raise InputError(
            f"--show cannot open a window: {reason}. Use --no-show, and --output to keep a video."
        )
    _check_tracks(settings, sources)
    if settings.history and "{source}" in str(settings.history):
        raise InputError("--history takes no {source}: one file holds every source.")
    targets = output_paths(settings, sources)
    readers = [reader for source in sources for reader in (source, source.lidar) if reader]
    for place, target in enumerate(targets):
        if target != settings.history or not target.is_file():  # only SQLite may open that
            check_writable(target)
        if any(same_file(target, f) for f in inputs) or any(r.reads(target) for r in readers):
            raise InputError(f"The output {target} is an input of this run. Choose another name.")
        if any(same_file(target, other) for other in targets[:place]):
            raise InputError(f"Two outputs would write {target}. Give each its own name.")
    if settings.output and settings.output.suffix.lower() not in _VIDEO_SUFFIXES:
        raise InputError(
            f"--output {settings.output}: the video is H.264, so end the name in .mp4."
        )
    _check_counting(settings, [source.name for source in sources])


def _check_tracks(settings: OutputSettings, sources: Sequence[Source]) -> None:
    cameras = [s for s in sources if s.live and not isinstance(s, PushedSource)]
    for path in settings.tracks:
        if path.suffix.lower() not in (*tracks.FORMATS, ".xml"):
            raise InputError(
                f"--tracks {path}: end the name in .txt (MOT), .csv, .jsonl or .xml (CVAT)."
            )
        if path.suffix.lower() == ".xml" and cameras:
            raise InputError(
                f"--tracks {path}: CVAT's format belongs to a recording, and {cameras[0].name} is "
                "live. Record it, and track the recording."
            )
    if settings.track_summary and settings.track_summary.suffix.lower() != ".csv":
        raise InputError(f"--track-summary {settings.track_summary}: end the name in .csv.")


def _check_counting(settings: OutputSettings, names: list[str]) -> None:
    counting = settings.counting
    for placed in (*counting.lines, *counting.zones, *counting.ground):
        if placed.source is not None and placed.source not in names:
            raise InputError(
                f"The counting settings name the source {placed.source!r}, which this run does "
                f"not have. {suggestion(placed.source, names)} --source NAME=SOURCE names one."
            )
    if settings.events and settings.events.suffix.lower() != ".jsonl":
        raise InputError(f"--events {settings.events}: end the name in .jsonl.")
    if settings.counts and settings.counts.suffix.lower() not in counts.FORMATS:
        raise InputError(f"--counts {settings.counts}: end the name in .json or .csv.")
    if settings.counts and not (
        counting.lines or counting.zones or settings.history or settings.identities
    ):
        raise InputError(
            "--counts has nothing to count. Set counting.lines or counting.zones with --config; "
            "the page of --serve writes them for you."
        )
