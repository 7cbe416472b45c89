"""Deciding what is left to do, handing it out, and publishing what comes back."""

import logging
import shutil
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

from edgetrack.batch.recipe import Recipe
from edgetrack.batch.store import Store
from edgetrack.batch.worker import Job, Outcome, Pool
from edgetrack.errors import InputError
from edgetrack.progress import Progress

log = logging.getLogger(__name__)
_ATTEMPTS = 3  # a video that crashes the decoder would otherwise come round for ever


@dataclass
class Summary:
    tracked: int = 0
    skipped: int = 0
    failed: dict[Path, Outcome] = field(default_factory=dict)


class Batch:
    def __init__(self, folder: Path, recipe: Recipe, store: Store) -> None:
        self._folder, self._recipe, self._store = folder.absolute(), recipe, store
        self.summary = Summary()

    def run(self, names: Sequence[Path], open_pool: Callable[[], Pool], force: bool) -> None:
        found = {name: self._bytes_to_do(name, force) for name in names}
        sizes = {name: size for name, size in found.items() if size is not None}
        if not sizes:
            return
        # Largest first, so that no long video starts last and runs alone.
        waiting = deque(sorted(sizes, key=lambda name: -sizes[name]))
        running: dict[Path, Job] = {}
        with closing(open_pool()) as pool, Progress() as progress:
            while waiting or running:
                while waiting and len(running) < pool.size:
                    name = waiting.popleft()
                    job = Job(name, self._folder / name, self._store.new_draft(), self._recipe)
                    running[name] = job
                    pool.start(job)
                for job, outcome in pool.wait(0.25):
                    del running[job.name]
                    if again := self._settle(job, outcome):
                        running[job.name] = again
                        pool.start(again)
                ended, total = len(sizes) - len(waiting) - len(running), len(sizes)
                done = ended + sum(job.share_done() for job in running.values())
                progress.show(done, total, f"{ended}/{total} videos, {100 * done / total:.0f} %")

    def _bytes_to_do(self, name: Path, force: bool) -> int | None:
        """The video's size, or None if it is finished or cannot be done."""
        video = self._folder / name
        try:
            if not video.is_file():
                raise InputError(f"{video} is a broken link, or not a regular file.")
            self._store.record(name)
            if force or not self._store.is_finished(name, video):
                return video.stat().st_size
            self.summary.skipped += 1
        except (InputError, OSError) as error:
            self._fail(name, Outcome("bad video", str(error)))
        return None

    def _settle(self, job: Job, outcome: Outcome) -> Job | None:
        """Publish or report a job that has ended. Returns its next attempt, if it gets one."""
        job.progress_file.unlink(missing_ok=True)
        if outcome.status == "bad setup":
            raise InputError(outcome.message)
        if outcome.status == "done":
            try:
                self._store.publish(job.name, job.draft, outcome.facts)
            except (InputError, OSError) as error:
                outcome = Outcome("error", str(error))
            else:
                self.summary.tracked += 1
                log.info("%s: %d frames", job.name, outcome.facts["frames"])
                for warning in outcome.facts["warnings"]:
                    log.warning("%s", warning)
                return None
        shutil.rmtree(job.draft, ignore_errors=True)
        if outcome.status == "died":
            if job.attempt < _ATTEMPTS:
                log.warning("%s: its worker died (%s); starting again.", job.name, outcome.message)
                return replace(job, draft=self._store.new_draft(), attempt=job.attempt + 1)
            cause = f"its worker died {_ATTEMPTS} times ({outcome.message})"
            outcome = Outcome("died", f"{cause}. If memory is short, lower --workers.")
        self._fail(job.name, outcome)
        return None

    def _fail(self, name: Path, outcome: Outcome) -> None:
        self.summary.failed[name] = outcome
        log.warning("%s failed: %s", name, outcome.message)
