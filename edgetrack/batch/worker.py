"""Tracking one video of a batch: the recipe that any machine can follow, and following it."""

import logging
import os
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from logging.handlers import BufferingHandler
from pathlib import Path
from time import monotonic
from typing import Any, Literal

from edgetrack import __version__
from edgetrack.batch.store import HISTORY, stamp
from edgetrack.counting.shapes import for_source
from edgetrack.errors import InputError, suggestion
from edgetrack.formats.writing import sync
from edgetrack.pipeline.trackers import chosen_tracker_type
from edgetrack.settings import Settings
from edgetrack.settings.live import CountingSettings
from edgetrack.settings.model import OutputSettings
from engines.cache import find_weights, fingerprint

log = logging.getLogger(__name__)

# Format: the setting that writes it, and its name within a result.
FORMATS = {
    "jsonl": ("tracks", "tracks.jsonl"),
    "csv": ("tracks", "tracks.csv"),
    "txt": ("tracks", "tracks.txt"),
    "xml": ("tracks", "tracks.xml"),
    "summary": ("track_summary", "summary.csv"),
    "mp4": ("output", "annotated.mp4"),
    "counts": ("counts", "counts.json"),
    "events": ("events", "events.jsonl"),
}
# A settings file may be shared with single runs. A batch chooses its own sources and outputs, and
# keeps only the settings that say what is counted.
_COUNTED = {"counting", "alerts", "identities", "site"}
_NOT_FOR_BATCHES = {"source", "camera", "stream", *OutputSettings.model_fields} - _COUNTED
_PLACED = ("lines", "zones", "ground")

_REPORT_EVERY_S = 0.5


@dataclass(frozen=True)
class Recipe:
    settings: Settings  # with absolute paths
    identity: dict[str, Any]  # all that shapes a result but the video, as JSON
    with_history: bool = False  # not in `identity`: a result that has one serves without it too

    def settings_for(self, video: Path, folder: Path) -> Settings:
        """The single run that writes this video's result into `folder`."""
        changes: dict[str, Any] = {"source": [str(video)], "show": False, "tracks": []}
        for setting, name in (FORMATS[kind] for kind in self.identity["formats"]):
            if setting == "tracks":
                changes[setting].append(folder / name)
            else:
                changes[setting] = folder / name
        if self.with_history:
            changes["history"] = folder / HISTORY
        counting = self.settings.counting
        own = {kind: for_source(getattr(counting, kind), video.stem) for kind in _PLACED}
        changes["counting"] = counting.model_copy(update=own)
        changes["ignore"] = for_source(self.settings.ignore, video.stem)
        changes["alerts"] = self.settings.rules_for([video.stem])
        if "counts" in changes and not (own["lines"] or own["zones"] or self.settings.identities):
            log.warning("No line or zone lies in %s, so it has no counts.", video.name)
            del changes["counts"]
        return self.settings.model_copy(update=changes)


def check_named_sources(counting: CountingSettings, videos: Sequence[Path]) -> None:
    """As in a single run, a video's name as a source is its file's, without the ending."""
    names = sorted({video.stem for video in videos})
    for placed in (placed for kind in _PLACED for placed in getattr(counting, kind)):
        if placed.source not in (None, *names):
            raise InputError(
                f"The counting settings name the source {placed.source!r}, and no video has that "
                f"name. {suggestion(placed.source, names)} Remove 'source' to count in every video."
            )


def make_recipe(settings: Settings, formats: Sequence[str], with_history: bool = False) -> Recipe:
    """Also refuses what would fail for every video, as far as that shows without the model."""
    kinds = sorted({kind.strip().lower().lstrip(".") for kind in formats})
    for kind in kinds:
        if kind not in FORMATS:
            raise InputError(f"Unknown format '{kind}'. {suggestion(kind, FORMATS)}")
    for name in ("detections", "lidar", "calib", "sequence", "start_time"):
        if getattr(settings, name):
            raise InputError(
                f"The setting '{name}' belongs to one recording. Remove it for a batch."
            )
    if "counts" in kinds and not (settings.counting.lines or settings.counting.zones):
        raise InputError("--format counts needs counting.lines or counting.zones, from --config.")
    if chosen_tracker_type(settings).needs_calibration:
        raise InputError(
            f"The {settings.tracker.preset} tracker needs a calibration, which a batch of videos "
            "lacks. Choose another --tracker."
        )

    models = _models(settings)
    changes = {name: default for name, default in Settings() if name in _NOT_FOR_BATCHES}
    settings = settings.model_copy(update=changes | {k: str(path) for k, path in models.items()})
    identity = {
        "edgetrack": __version__,
        "formats": kinds,
        "settings": settings.model_dump(mode="json", exclude={*changes, *models, "model"}),
        "models": {name: _content(path) for name, path in models.items()},
    }
    return Recipe(settings, identity, with_history)


def _models(settings: Settings) -> dict[str, Path]:
    names = ["engine" if settings.engine else "model"] if settings.detector == "yolo" else []
    if settings.reid and settings.reid != "histogram":
        names.append("reid")
    return {name: find_weights(getattr(settings, name)).absolute() for name in names}


def _content(model: Path) -> list[str]:
    """A model counts by its content: one retrained under the same name is another model."""
    if model.is_dir():
        files = sorted(model.iterdir())
    else:  # OpenVINO and large ONNX models keep their weights beside the graph
        files = [model, Path(f"{model}.data")]
        if model.suffix.lower() == ".xml":
            files += [model.with_suffix(".bin"), model.with_name("metadata.yaml")]
    return [fingerprint(file) for file in files if file.is_file()]


@dataclass(frozen=True)
class Job:
    name: Path  # within the batch's folder
    video: Path
    draft: Path
    recipe: Recipe
    attempt: int = 1

    @property
    def progress_file(self) -> Path:
        """Holds the share of the video that is done. A file reaches the driver from anywhere."""
        return self.draft.with_suffix(".progress")

    def share_done(self) -> float:
        try:
            return float(self.progress_file.read_text())
        except (OSError, ValueError):  # not started yet, or being rewritten
            return 0.0


@dataclass(frozen=True)
class Outcome:
    # "bad setup" would fail for every video; "died" is worth another attempt.
    status: Literal["done", "bad video", "bad setup", "error", "died"]
    message: str = ""
    facts: dict[str, Any] = field(default_factory=dict)


class _SetupError(InputError):
    pass


def work(job: Job) -> Outcome:
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    # Warnings are for the driver to show: on a cluster, nobody reads a worker's standard error.
    warnings = BufferingHandler(capacity=sys.maxsize)
    warnings.setLevel(logging.WARNING)
    logging.getLogger().addHandler(warnings)
    try:
        _check_machine(job)
        video = {"stamp": stamp(job.video), "digest": fingerprint(job.video)}
        facts = _track(job)
        if stamp(job.video)[:2] != video["stamp"][:2]:
            raise InputError(f"{job.video} changed while it was read. Run the batch again.")
        for file in job.draft.iterdir():
            sync(file)
    except _SetupError as error:
        return Outcome("bad setup", str(error))
    except InputError as error:
        return Outcome("bad video", str(error))
    except OSError as error:
        unreadable = str(error.filename) == str(job.video)
        return Outcome("bad video" if unreadable else "error", str(error))
    except Exception as error:
        return Outcome("error", f"{type(error).__name__}: {error}")
    finally:
        logging.getLogger().removeHandler(warnings)
    # A batch has no --start-time, but reads the time in a video's name.
    cure = "Give --start-time.", "Put the time in its name, as in 20260302_083000.mp4."
    messages = [record.getMessage().replace(*cure) for record in warnings.buffer]
    return Outcome("done", facts=facts | {"warnings": messages, "video": video})


def _check_machine(job: Job) -> None:
    if (wanted := job.recipe.identity["edgetrack"]) != __version__:
        raise _SetupError(f"A worker has edgetrack {__version__}. Install {wanted} on every node.")
    if not job.draft.is_dir():
        raise _SetupError(
            f"A worker cannot see {job.draft.parents[1]}. Mount the videos, the model and --out "
            "at the same paths on every node."
        )


def _track(job: Job) -> dict[str, Any]:
    from edgetrack.pipeline.refine import Refinement
    from edgetrack.pipeline.run import Run
    from edgetrack.sources import open_sources
    from edgetrack.sources.joined.names import time_in_name

    settings = job.recipe.settings_for(job.video, job.draft)
    with ExitStack() as resources:
        sources = open_sources(settings)
        if settings.history and sources[0].created_s is None and (named := time_in_name(job.video)):
            sources[0].created_s = named.moment.timestamp()
        try:
            refinement = Refinement(settings, sources) if settings.refine else None
            run = refinement.online if refinement else Run(settings, sources)
            resources.enter_context(refinement or run)
        except InputError as error:  # the video has opened, so this would fail for every video
            raise _SetupError(str(error)) from error
        total = min(filter(None, (sources[0].count_in_span, settings.max_frames)), default=0)
        frames, reported = 0, monotonic()
        for frames, _ in enumerate(run.results(), 1):
            if monotonic() - reported > _REPORT_EVERY_S:
                reported = monotonic()
                # This also fails, and so ends the job, once its batch has cleared the drafts.
                job.progress_file.write_text(f"{min(frames / total, 1) if total else 0:.4f}")
        if refinement:
            deque(resources.enter_context(refinement.refined()).results(), maxlen=0)
    return {"frames": frames} | ({"start_s": sources[0].created_s} if settings.history else {})
