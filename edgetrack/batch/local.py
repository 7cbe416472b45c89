"""Workers on this machine.

Each has a pipe of its own. In the standard library's pools, one death fails or hangs every job.
"""

import multiprocessing
import os
import signal
import threading
from contextlib import suppress
from multiprocessing.connection import Connection, wait

from edgetrack.batch.worker import Job, Outcome, work


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA and OpenMP do not survive a fork
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        # Ctrl-C is the driver's to handle. The worker inherits this, so it holds from its start.
        handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
        try:
            self.process.start()
        finally:
            signal.signal(signal.SIGINT, handler)
        theirs.close()

    def end(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


class LocalPool:
    def __init__(self, workers: int | None) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        # One run already spreads over several cores, and each worker holds a copy of the model.
        self.size = workers or min(max(2, (cores or 1) // 4), 8)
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
                worker.end()  # after an unknown error, its state is not to be trusted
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
