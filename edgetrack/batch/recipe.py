"""What to make of each video, in a form that any machine can follow and a later run can compare."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edgetrack import __version__
from edgetrack.errors import InputError, suggestion
from edgetrack.pipeline.trackers import chosen_tracker_type
from edgetrack.settings import Settings
from edgetrack.settings.live import CountingSettings
from engines import find_weights
from engines.cache import fingerprint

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
# A settings file may be shared with single runs; a batch decides these for itself.
_NOT_FOR_BATCHES = (
    "track_summary",
    *("source", "camera", "stream", "show", "output", "tracks", "profile", "counts", "events"),
    *("mqtt", "mqtt_buffer", "serve", "server", "history", "history_days", "rollover"),
)
_PLACED = ("lines", "zones", "ground")


@dataclass(frozen=True)
class Recipe:
    settings: Settings  # with absolute paths
    formats: tuple[str, ...]
    identity: dict[str, Any]  # all that shapes a result but the video, as JSON

    def settings_for(self, video: Path, folder: Path) -> Settings:
        """The single run that writes this video's result into `folder`."""
        changes: dict[str, Any] = {"source": [str(video)], "show": False, "tracks": []}
        for setting, name in (FORMATS[kind] for kind in self.formats):
            if setting == "tracks":
                changes[setting].append(folder / name)
            else:
                changes[setting] = folder / name
        counting = changes["counting"] = _counting_in(video.stem, self.settings.counting)
        if "counts" in changes and not (
            counting.lines or counting.zones or self.settings.identities
        ):
            log.warning("No line or zone lies in %s, so it has no counts.", video.name)
            del changes["counts"]
        return self.settings.model_copy(update=changes)


def _counting_in(source: str, counting: CountingSettings) -> CountingSettings:
    mine = {
        kind: [placed for placed in getattr(counting, kind) if placed.source in (None, source)]
        for kind in _PLACED
    }
    return counting.model_copy(update=mine)


def check_named_sources(counting: CountingSettings, videos: Sequence[Path]) -> None:
    """As in a single run, a video's name as a source is its file's, without the ending."""
    names = sorted({video.stem for video in videos})
    for placed in (placed for kind in _PLACED for placed in getattr(counting, kind)):
        if placed.source not in (None, *names):
            raise InputError(
                f"The counting settings name the source {placed.source!r}, and no video has that "
                f"name. {suggestion(placed.source, names)} Remove 'source' to count in every video."
            )


def make_recipe(settings: Settings, formats: Sequence[str]) -> Recipe:
    """Also refuses what would fail for every video, as far as that shows without the model."""
    kinds = tuple(sorted({kind.strip().lower().lstrip(".") for kind in formats}))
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
    defaults = Settings.model_validate({})
    changes = {name: getattr(defaults, name) for name in _NOT_FOR_BATCHES}
    settings = settings.model_copy(update=changes | {k: str(path) for k, path in models.items()})
    identity = {
        "edgetrack": __version__,
        "formats": list(kinds),
        "settings": settings.model_dump(mode="json", exclude={*changes, *models, "model"}),
        "models": {name: _content(path) for name, path in models.items()},
    }
    return Recipe(settings, kinds, identity)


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
