"""Tracking one video of a batch, in whichever process is given it."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import monotonic
from typing import Any, Literal, Protocol

from edgetrack import __version__
from edgetrack.batch.recipe import Recipe
from edgetrack.batch.store import stamp
from edgetrack.errors import InputError
from edgetrack.formats.writing import sync
from engines.cache import fingerprint

_REPORT_EVERY_S = 0.5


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


class Pool(Protocol):
    size: int  # how many jobs it takes at once

    def start(self, job: Job) -> None: ...

    def wait(self, timeout_s: float) -> list[tuple[Job, Outcome]]: ...

    def close(self) -> None: ...


class _SetupError(InputError):
    pass


def work(job: Job) -> Outcome:
    os.environ.setdefault("OPENCV_LOG_LEVEL", "SILENT")
    try:
        with _collected_warnings() as warnings:
            _check_machine(job)
            video = {"stamp": stamp(job.video), "digest": fingerprint(job.video)}
            frames = _track(job)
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
    return Outcome("done", facts={"frames": frames, "warnings": warnings, "video": video})


def _check_machine(job: Job) -> None:
    if (wanted := job.recipe.identity["edgetrack"]) != __version__:
        raise _SetupError(f"A worker has edgetrack {__version__}. Install {wanted} on every node.")
    if not job.draft.is_dir():
        raise _SetupError(
            f"A worker cannot see {job.draft.parents[1]}. Mount the videos, the model and --out "
            "at the same paths on every node."
        )


def _track(job: Job) -> int:
    from edgetrack.pipeline.run import Run
    from edgetrack.sources import open_sources

    settings = job.recipe.settings_for(job.video, job.draft)
    with ExitStack() as resources:
        sources = open_sources(settings)
        try:
            run = resources.enter_context(Run(settings, sources))
        except InputError as error:  # the video has opened, so this would fail for every video
            raise _SetupError(str(error)) from error
        total = min(filter(None, (sources[0].count_in_span, settings.max_frames)), default=0)
        frames, reported = 0, monotonic()
        for frames, _ in enumerate(run.results(), 1):
            if monotonic() - reported > _REPORT_EVERY_S:
                reported = monotonic()
                # This also fails, and so ends the job, once its batch has cleared the drafts.
                job.progress_file.write_text(f"{min(frames / total, 1) if total else 0:.4f}")
    return frames


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """For the driver to show: on a cluster, nobody reads a worker's standard error."""
    collector = _Collector()
    logging.getLogger().addHandler(collector)
    try:
        yield collector.messages
    finally:
        logging.getLogger().removeHandler(collector)
