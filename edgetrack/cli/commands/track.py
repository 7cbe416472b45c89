"""The main command: track."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetrack.cli.compiling import compile_tracker_in_background
from edgetrack.cli.options import DETECTOR, TRACKER, option, settings_from, with_flags

if TYPE_CHECKING:
    from edgetrack.settings import Settings

log = logging.getLogger(__name__)

HELP_GROUPS = {
    "Common options": "--source --output --tracks --classes --model --show --serve --config",
    "Input": "--start --end --max-frames --fps --sequence",
    "Detection": "--conf --imgsz --focus --detect-every --detector --detections --model-family "
    "--backend --device --engine",
    "Tracking": "--tracker --reid --identities --camera-motion --cost --max-age --min-hits "
    "--iou-threshold",
    "Counting and events": "--counts --events --history --start-time --mqtt",
    "More outputs": "--blur --track-summary --profile",
    "LiDAR": "--lidar --calib --depth",
}
_OUTPUTS = (
    *("show", "output", "tracks", "track_summary", "profile"),
    *("counts", "events", "history", "mqtt", "serve"),
)


@with_flags(*DETECTOR, "focus", "blur", "tracker", *TRACKER, "reid", "identities", "max_frames")
def command(
    flags: dict[str, Any],
    more_sources: Annotated[
        list[str] | None,
        typer.Argument(metavar="SOURCE", help="As --source.", show_default=False),
    ] = None,
    source: Annotated[
        list[str] | None,
        option(
            "S",
            "A video, a camera's number, a URL, csi://0, a GStreamer pipeline, a folder of "
            "images, a KITTI drive, a .streams or .txt list, a pattern such as '*.mp4', - for "
            "standard input, or demo. May repeat; NAME=S names it. The flag may be left out.",
        ),
    ] = None,
    fps: Annotated[
        float | None, option("X", "The rate of images (default: 30), or of polling a still (5).")
    ] = None,
    start: Annotated[str | None, option("SECONDS", "Begin this far into the source.")] = None,
    end: Annotated[str | None, option("SECONDS", "Stop this far into the source.")] = None,
    sequence: Annotated[str | None, option("N", "The sequence of a KITTI tracking folder.")] = None,
    lidar: Annotated[Path | None, option("PATH", "A folder of scans: .bin, .pcd or .npy.")] = None,
    calib: Annotated[Path | None, option("FILE", "The calibration; see docs/lidar.md.")] = None,
    depth: Annotated[str | None, option("METHOD", "cluster (the default), median or off.")] = None,
    detections: Annotated[
        list[Path] | None,
        option(
            "FILE", "Recorded boxes (MOT or KITTI) in place of a detector; one for each source."
        ),
    ] = None,
    camera_motion: Annotated[
        bool | None,
        typer.Option(help="Estimate and remove the camera's own motion.", show_default=False),
    ] = None,
    show: Annotated[
        bool | None,
        typer.Option(
            "--show/--no-show", help="Default: a window if there is a display.", show_default=False
        ),
    ] = None,
    output: Annotated[Path | None, option("FILE.mp4", "Write the annotated video.")] = None,
    tracks: Annotated[
        list[Path] | None,
        option("FILE", "Write tracks: .txt (MOT), .csv, .jsonl or .xml (CVAT). May repeat."),
    ] = None,
    track_summary: Annotated[
        Path | None, option("FILE.csv", "Write a row for each track: times, distance, speed.")
    ] = None,
    profile: Annotated[Path | None, option("DIR", "Write a latency report.")] = None,
    counts: Annotated[
        Path | None, option("FILE", "Write the counts of lines and zones: .json or .csv.")
    ] = None,
    events: Annotated[Path | None, option("FILE.jsonl", "Write events.")] = None,
    history: Annotated[
        Path | None, option("FILE", "Keep events in a SQLite file, across runs.")
    ] = None,
    start_time: Annotated[
        str | None, option("ISO", "The time of day of a file's first frame. Default: its own.")
    ] = None,
    mqtt: Annotated[str | None, option("URL", "Publish events: mqtt[s]://HOST/PREFIX.")] = None,
    serve: Annotated[
        str | None, option("[HOST:PORT]", "Serve a live page. Default: 127.0.0.1:8080.")
    ] = None,
) -> None:
    """Track objects in a video, a camera or a folder of images. Examples:

    \b
    edgetrack demo --output out.mp4     # a generated scene, to a video
    edgetrack video.mp4 --classes person --tracks out.csv
    edgetrack 0 --serve                 # a webcam, on a live web page
    """
    own = {name: value for name, value in locals().items() if name != "flags"}
    own["source"] = [*(own.pop("more_sources") or ()), *(source or ())]
    # No output is open before the loop starts, so SIGTERM can raise just as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = settings_from(flags | own)
    with compile_tracker_in_background():
        _track(_with_preview(settings))


def _with_preview(settings: "Settings") -> "Settings":
    """Write a video into the folder EDGETRACK_PREVIEW if the run would leave nothing to look at.

    `make run` sets the variable. This is only for a single recording, since a live source would
    fill the disk. No existing file is replaced.
    """
    folder = os.environ.get("EDGETRACK_PREVIEW")
    if not folder or len(settings.source) > 1 or any(getattr(settings, key) for key in _OUTPUTS):
        return settings

    from edgetrack.outputs.window import why_no_window
    from edgetrack.sources.base import slug
    from edgetrack.sources.images import VIDEO_SUFFIXES
    from edgetrack.sources.live.address import split_name

    source = os.path.expanduser(split_name(settings.source[0])[1])
    is_video = os.path.isfile(source) and Path(source).suffix.lower() in VIDEO_SUFFIXES
    if not (source == "demo" or is_video or os.path.isdir(source)) or not why_no_window():
        return settings
    endings = chain([""], (f"-{number}" for number in count(2)))
    paths = (Path(folder, f"{slug(Path(source).stem)}-tracked{end}.mp4") for end in endings)
    return settings.model_copy(update={"output": next(p for p in paths if not os.path.lexists(p))})


def _track(settings: "Settings") -> None:
    import cv2

    from edgetrack.outputs.findings import Findings
    from edgetrack.outputs.window import why_no_window
    from edgetrack.pipeline.run import Run
    from edgetrack.progress import Progress

    cv2.setNumThreads(1)  # the stages already fill the cores; a pool would only add hand-overs
    no_window = None
    if settings.show is None:
        no_window = why_no_window()
        settings = settings.model_copy(update={"show": not no_window})
    run = Run(settings)
    findings = [Findings(source) for source in run.sources]
    for found in findings:
        run.outputs.of(found.source.name).append(found)
    if no_window:
        log.info("No window: %s.", no_window)
    if live := any(source.live for source in run.sources):
        log.info("Tracking. Ctrl-C stops.")
    counts = [
        min(filter(None, (s.count_in_span, settings.max_frames)), default=0) for s in run.sources
    ]
    with _stopping_on_signals(run.stop), run, Progress(shown=not live) as progress:
        for done, _ in enumerate(run.results(), 1):
            total = max(sum(counts), done) if all(counts) else None  # a file's count may be wrong
            progress.show(done, total, f"{done}/{total or '?'} frames")

    from rich.console import Console

    from edgetrack.outputs.latency import table

    if run.controls.stopped:
        log.info("Stopped.")
    for line in (line for found in findings for line in found.lines()):
        log.info("%s", line)
    if run.site:
        totals = run.site.state().totals()
        log.info("%d visitors made %d visits.", totals["visitors"], totals["visits"])
    written = [str(path) for path in run.outputs.paths() if path.exists()]
    if written and any(found.frames for found in findings):
        log.info("Wrote %s", ", ".join(written))
    if log.isEnabledFor(logging.INFO):
        Console(stderr=True).print(table(run.recorder.summary()))


@contextmanager
def _stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """A signal ends the run between frames, so that no output is cut in mid-write."""
    names = [name for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    before = {number: signal.getsignal(number) for number in (getattr(signal, n) for n in names)}
    for number, handler in before.items():
        if number == signal.SIGINT or handler != signal.SIG_IGN:  # respect nohup
            signal.signal(number, lambda *_: stop())
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
