import signal

import pytest

from edgetrack.batch import driver
from edgetrack.batch.worker import work


class InlinePool:
    """Does the jobs in this process, which spares the workers' imports."""

    size = 2

    def __init__(self, workers):
        self._jobs = []

    def start(self, job):
        self._jobs.append(job)

    def wait(self, timeout_s):
        job = self._jobs.pop()
        return [(job, work(job))]

    def close(self):
        pass


@pytest.fixture
def inline_workers(monkeypatch):
    """For a batch that is run in this process, and must leave its signal handlers alone."""
    monkeypatch.setattr(driver, "LocalPool", InlinePool)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
