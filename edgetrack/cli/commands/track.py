"""The main command: track."""

import logging
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from edgetrack.cli.compiling import compile_tracker_in_background
from edgetrack.cli.options import settings_from, with_flags
from edgetrack.flags import FLAGS

if TYPE_CHECKING:
    from edgetrack.outputs.findings import Findings
    from edgetrack.pipeline.run import Run
    from edgetrack.settings import Settings

log = logging.getLogger(__name__)


@with_flags(*FLAGS)
def command(
    flags: dict[str, Any],
    more_sources: Annotated[
        list[str] | None,
        typer.Argument(metavar="SOURCE", help="As --source.", show_default=False),
    ] = None,
) -> None:
    """Track objects in a video, a camera or a folder of images. Examples:

    \b
    edgetrack demo --output out.mp4     # a generated scene, to a video
    edgetrack video.mp4 --classes person --tracks out.csv
    edgetrack 0 --serve                 # a webcam, on a live web page
    """
    flags["source"] = [*(more_sources or ()), *(flags["source"] or ())]
    # No output is open before the loop starts, so SIGTERM can raise just as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = settings_from(flags)
    with compile_tracker_in_background():
        _track(_with_preview(settings))


def _with_preview(settings: "Settings") -> "Settings":
    """Write a video into the folder EDGETRACK_PREVIEW if the run would leave nothing to look at.

    `make run` sets the variable. This is only for a single recording, since a live source would
    fill the disk. No existing file is replaced.
    """
    folder = os.environ.get("EDGETRACK_PREVIEW")
    if not folder or len(settings.source) > 1:
        return settings

    from edgetrack.outputs.window import why_no_window
    from edgetrack.settings.model import OutputSettings
    from edgetrack.sources.base import slug
    from edgetrack.sources.images import VIDEO_SUFFIXES
    from edgetrack.sources.live.address import split_name

    output_flags = (OutputSettings.model_fields.keys() & FLAGS.keys()) - {"identities"}
    if any(getattr(settings, flag) for flag in output_flags):
        return settings
    source = os.path.expanduser(split_name(settings.source[0])[1])
    is_video = os.path.isfile(source) and Path(source).suffix.lower() in VIDEO_SUFFIXES
    if not (source == "demo" or is_video or os.path.isdir(source)) or not why_no_window():
        return settings
    endings = chain([""], (f"-{number}" for number in count(2)))
    paths = (Path(folder, f"{slug(Path(source).stem)}-tracked{end}.mp4") for end in endings)
    return settings.model_copy(update={"output": next(p for p in paths if not os.path.lexists(p))})


def _track(settings: "Settings") -> None:
    import cv2

    from edgetrack.outputs.window import why_no_window
    from edgetrack.pipeline.run import Run

    cv2.setNumThreads(1)  # the stages already fill the cores; a pool would only add hand-overs
    no_window = None
    if settings.show is None:
        no_window = why_no_window()
        settings = settings.model_copy(update={"show": not no_window})
    with ExitStack() as resources:
        refinement = None
        if settings.refine:
            from edgetrack.pipeline.refine import Refinement

            refinement = resources.enter_context(Refinement(settings))
        run = timed = refinement.online if refinement else Run(settings)
        if no_window:
            log.info("No window: %s.", no_window)
        findings = follow(run)
        if refinement and not run.controls.stopped:
            log.info("Writing the refined tracks.")
            findings = follow(run := refinement.refined())
    if refinement and run.controls.stopped and not run.controls.ended:
        log.warning("Stopped before the end, so the files of --tracks hold the online tracks.")
    log_findings(run, findings)

    from rich.console import Console

    from edgetrack.outputs.latency.report import table

    if log.isEnabledFor(logging.INFO):
        Console(stderr=True).print(table(timed.recorder.summary()))


def follow(run: "Run") -> "list[Findings]":
    """Take the run to its end with a progress bar, and return what each source had."""
    from edgetrack.outputs.findings import Findings
    from edgetrack.progress import Progress

    findings = [Findings(source) for source in run.sources]
    for found in findings:
        run.outputs.of(found.source.name).append(found)
    if live := any(source.live for source in run.sources) or not run.sources:
        log.info("Tracking. Ctrl-C stops.")
    limit = run.settings.max_frames
    counts = [min(filter(None, (each.count_in_span, limit)), default=0) for each in run.sources]
    with _stopping_on_signals(run.stop), run, Progress(shown=not live) as progress:
        for done, _ in enumerate(run.results(), 1):
            total = max(sum(counts), done) if all(counts) else None  # a file's count may be wrong
            progress.show(done, total, f"{done}/{total or '?'} frames")
    return findings


def log_findings(run: "Run", findings: "list[Findings]") -> None:
    if run.controls.stopped:
        log.info("Stopped.")
    for line in (line for found in findings for line in found.lines()):
        log.info("%s", line)
    if run.site:
        totals = run.site.state().totals()
        log.info("%d visitors made %d visits.", totals["visitors"], totals["visits"])
    written = [str(path) for path in run.written_paths() if path.exists()]
    if written and any(found.frames for found in findings):
        log.info("Wrote %s", ", ".join(written))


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
