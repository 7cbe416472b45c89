"""Workers on a Ray cluster."""

import logging
import os
import socket
from typing import Any
from urllib.parse import urlsplit

from edgetrack.batch.worker import Job, Outcome, work
from edgetrack.errors import InputError

log = logging.getLogger(__name__)

_MAX_QUEUED = 1000  # an autoscaler sizes the cluster by the tasks that wait
_CLIENT_PORT = 10001
_CONNECT_TIMEOUT_S = 5.0


class RayPool:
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


def _check_reachable(address: str) -> None:
    """Fail early on a wrong address, which Ray would retry for many minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        port = parts.port or (_CLIENT_PORT if parts.scheme else None)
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
