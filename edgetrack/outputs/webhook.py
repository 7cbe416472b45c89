"""Posting alerts to a web address, on a thread of its own."""

import asyncio
import logging
import os
import threading
from collections.abc import Sequence
from queue import SimpleQueue
from urllib.parse import urlsplit

import aiohttp

from edgetrack.errors import InputError
from edgetrack.events import Event

log = logging.getLogger(__name__)

_TIMEOUT_S = 5.0  # for a whole attempt
_PAUSES_S = (1.0, 4.0, 10.0)  # before each further attempt
_WORTH_RETRYING = (408, 425, 429)  # besides the server's own errors
_MAX_WAITING = 1000
_FLUSH_S = 5.0


class Webhook:
    """Alerts go out in order. Messages name only the host, since the path is often a secret."""

    def __init__(self, address: str) -> None:
        try:
            parts = urlsplit(address := address.strip())
            is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            is_valid = False
        if not is_valid:
            raise InputError("--webhook: write http://HOST/PATH or https://HOST/PATH.")
        self._url, self._host = address, parts.hostname
        self._waiting: SimpleQueue[Event | None] = SimpleQueue()
        self._accepted = self._delivered = 0
        self._problem: str | None = None
        self._closing, self._abandoned = threading.Event(), False
        self._thread = threading.Thread(target=self._run, name="webhook", daemon=True)
        self._thread.start()

    def publish(self, events: Sequence[Event]) -> None:
        for event in (each for each in events if each["type"] == "alert"):
            self._accepted += 1
            if self._waiting.qsize() < _MAX_WAITING:
                self._waiting.put(event)

    def _run(self) -> None:
        for event in iter(self._waiting.get, None):
            for pause_s in (0, *_PAUSES_S):
                if self._abandoned:
                    return
                self._closing.wait(pause_s)  # closing cuts the pauses short
                problem, is_final = asyncio.run(self._post(event))
                if problem and not self._problem:
                    message = "The webhook at %s fails: %s. Tracking goes on."
                    log.warning(message, self._host, problem)
                self._problem = problem
                if is_final:
                    break
            self._delivered += not problem

    async def _post(self, event: Event) -> tuple[str | None, bool]:
        """What went wrong, and whether there is no use in another attempt."""
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_TIMEOUT_S)) as session,
                session.post(self._url, json=event, allow_redirects=False) as answer,
            ):
                status = answer.status
        except asyncio.TimeoutError:
            return f"no answer within {_TIMEOUT_S:g} s", False
        except aiohttp.ClientSSLError:
            return "TLS failed, or its certificate is not trusted", True
        except (aiohttp.ClientError, OSError, ValueError) as error:  # whose text has the address
            number = getattr(error, "errno", None) or 0
            return os.strerror(number).lower() if number > 0 else "it cannot be reached", False
        problem = None if status < 300 else f"it answers with status {status}"
        return problem, status < 500 and status not in _WORTH_RETRYING

    def close(self) -> None:
        """Allow a few seconds for what waits, and warn of any alert that was not delivered."""
        self._waiting.put(None)
        self._closing.set()
        self._thread.join(_FLUSH_S)
        self._abandoned = True
        if lost := self._accepted - self._delivered:
            log.warning("%d alerts did not reach the webhook at %s.", lost, self._host)
