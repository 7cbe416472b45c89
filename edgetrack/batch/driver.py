"""The batch driver, which hands unfinished videos to workers, and the pools of workers."""

import logging
import multiprocessing
import os
import shutil
import signal
import socket
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from edgetrack.batch.history import BatchHistory
from edgetrack.batch.store import Store
from edgetrack.batch.worker import Job, Outcome, Recipe, work
from edgetrack.errors import InputError
from edgetrack.progress import Progress
from engines.machine import cores

log = logging.getLogger(__name__)
_MAX_ATTEMPTS = 3  # a video that crashes the decoder would otherwise be retried for ever
_MAX_QUEUED = 1000  # an autoscaler sizes the cluster by the tasks that wait
_RAY_CLIENT_PORT = 10001
_CONNECT_TIMEOUT_S = 5.0


class Batch:
    def __init__(
        self, folder: Path, recipe: Recipe, store: Store, history: BatchHistory | None = None
    ) -> None:
        self._folder, self._recipe, self._store = folder.absolute(), recipe, store
        self._history = history
        self.tracked = self.skipped = 0
        self.failed: dict[Path, Outcome] = {}

    def run(self, names: Sequence[Path], open_pool: Callable[[], "Pool"], force: bool) -> None:
        found = {name: self._size_if_pending(name, force) for name in names}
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
                    if retry := self._finish_job(job, outcome):
                        running[job.name] = retry
                        pool.start(retry)
                ended, total = len(sizes) - len(waiting) - len(running), len(sizes)
                done = ended + sum(job.share_done() for job in running.values())
                progress.show(done, total, f"{ended}/{total} videos, {100 * done / total:.0f} %")

    def _size_if_pending(self, name: Path, force: bool) -> int | None:
        """The video's size, or None if it is finished or cannot be done."""
        video = self._folder / name
        try:
            if not video.is_file():
                raise InputError(f"{video} is a broken link, or not a regular file.")
            self._store.record(name)
            if force or not self._store.is_finished(name, video, self._recipe.with_history):
                return video.stat().st_size
        except (InputError, OSError) as error:
            self._fail(name, Outcome("bad video", str(error)))
            return None
        try:
            self._add_to_history(name)  # which may be new, or have been interrupted
            self.skipped += 1
        except (InputError, OSError) as error:
            self._fail(name, Outcome("error", str(error)))
        return None

    def _add_to_history(self, name: Path) -> None:
        if self._history and (record := self._store.record(name)):
            self._history.store(name, self._folder / name, self._store.folder / name, record)

    def _finish_job(self, job: Job, outcome: Outcome) -> Job | None:
        """Publish or report a job that has ended. Returns its next attempt, if it gets one."""
        job.progress_file.unlink(missing_ok=True)
        if outcome.status == "bad setup":
            raise InputError(outcome.message)
        if outcome.status == "done":
            try:
                self._store.publish(job.name, job.draft, outcome.facts)
                self._add_to_history(job.name)
            except (InputError, OSError) as error:
                outcome = Outcome("error", str(error))
            else:
                self.tracked += 1
                log.info("%s: %d frames", job.name, outcome.facts["frames"])
                for warning in outcome.facts["warnings"]:
                    log.warning("%s", warning)
                return None
        shutil.rmtree(job.draft, ignore_errors=True)
        if outcome.status == "died":
            if job.attempt < _MAX_ATTEMPTS:
                log.warning("%s: its worker died (%s); starting again.", job.name, outcome.message)
                return replace(job, draft=self._store.new_draft(), attempt=job.attempt + 1)
            cause = f"its worker died {_MAX_ATTEMPTS} times ({outcome.message})"
            outcome = Outcome("died", f"{cause}. If memory is short, lower --workers.")
        self._fail(job.name, outcome)
        return None

    def _fail(self, name: Path, outcome: Outcome) -> None:
        self.failed[name] = outcome
        log.warning("%s failed: %s", name, outcome.message)


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA and OpenMP do not survive a fork
        self.pipe, child_pipe = context.Pipe()
        self.process = context.Process(target=_serve, args=(child_pipe,))
        # Only the driver handles Ctrl-C. The worker inherits SIG_IGN, so it is safe from its start.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        child_pipe.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class LocalPool:
    """Worker processes on this machine, each with its own pipe.

    The standard library's pools are not used, because one dead worker fails or hangs all jobs.
    """

    def __init__(self, workers: int | None) -> None:
        # One run already spreads over several cores, and each worker holds a copy of the model.
        self.size = workers or min(max(2, cores() // 4), 8)
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Job] = {}

    def start(self, job: Job) -> None:
        worker = self._idle.pop() if self._idle else _Worker()
        self._busy[worker] = job
        with suppress(OSError):  # `wait` reports the death
            worker.pipe.send(job)

    def wait(self, timeout_s: float) -> list[tuple[Job, Outcome]]:
        ready = wait([worker.pipe for worker in self._busy], timeout_s)
        ended = []
        for worker in [worker for worker in self._busy if worker.pipe in ready]:
            try:
                outcome = worker.pipe.recv()
            except (EOFError, OSError):
                worker.end()
                outcome = Outcome("died", f"exit code {worker.process.exitcode}")
            if outcome.status in {"done", "bad video"}:
                self._idle.append(worker)
            else:
                worker.end()  # after an unknown error, the worker may be in a bad state
            ended.append((self._busy.pop(worker), outcome))
        return ended

    def close(self) -> None:
        for worker in [*self._idle, *self._busy]:
            worker.end()


def _serve(pipe: Connection) -> None:
    threading.Thread(target=_exit_with_the_driver, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            pipe.send(work(pipe.recv()))


def _exit_with_the_driver() -> None:
    if driver := multiprocessing.parent_process():
        driver.join()
        os._exit(1)


class RayPool:
    """Workers on a Ray cluster."""

    def __init__(self, address: str, workers: int | None, cpus: float, gpus: float) -> None:
        _check_reachable(address)
        os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
        try:
            import ray
        except ImportError:
            raise InputError("--ray needs Ray. Install it: pip install ray") from None
        try:
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
        except (ConnectionError, RuntimeError, ValueError, ImportError) as error:
            cause = " ".join(str(error).split())
            raise InputError(f"Cannot join the Ray cluster at {address}: {cause}") from None
        self._ray = ray
        self.size = workers or _MAX_QUEUED
        # Ray's own retry would reuse the draft folder, which a disconnected worker may still use.
        self._task = ray.remote(num_cpus=cpus, num_gpus=gpus, max_retries=0)(work)
        self._running: dict[Any, Job] = {}
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if not any(n.get("CPU", 0) >= cpus and n.get("GPU", 0) >= gpus for n in nodes):
            log.warning("No node has %g CPUs and %g GPUs; waiting for one to join.", cpus, gpus)

    def start(self, job: Job) -> None:
        self._running[self._task.remote(job)] = job

    def wait(self, timeout_s: float) -> list[tuple[Job, Outcome]]:
        ready, _ = self._ray.wait(list(self._running), timeout=timeout_s)
        return [(self._running.pop(task), self._outcome(task)) for task in ready]

    def _outcome(self, task: Any) -> Outcome:
        errors = self._ray.exceptions
        try:
            return self._ray.get(task)
        except errors.RayTaskError as error:  # `work` raises nothing, so it never started
            cause = str(error).strip().splitlines()[-1]
            fix = "Install the same edgetrack on every node."
            return Outcome("bad setup", f"A worker cannot run edgetrack ({cause}). {fix}")
        except errors.RayError as error:
            return Outcome("died", type(error).__name__)

    def close(self) -> None:
        self._ray.shutdown()  # the cluster ends the tasks of a driver that leaves


Pool = LocalPool | RayPool  # its `size` is how many jobs it takes at once


def _check_reachable(address: str) -> None:
    """Fail early on a wrong address, which Ray would retry for many minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or (_RAY_CLIENT_PORT if parts.scheme else None)
        if not (parts.hostname and port and parts.scheme in {"", "ray"}):
            raise ValueError(address)
        socket.create_connection((parts.hostname, port), _CONNECT_TIMEOUT_S).close()
    except ValueError:
        raise InputError("--ray takes HOST:PORT, ray://HOST:PORT or auto.") from None
    except OSError as error:
        raise InputError(
            f"No Ray cluster answers at {address} ({error.strerror or error}). Check the address, "
            "or leave --ray out to use this machine."
        ) from None
