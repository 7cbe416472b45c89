"""The limit on viewers. Whoever has a seat keeps it, and only newcomers are turned away."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic

from aiohttp import web

_KEPT_S = 5.0
_LONGEST_NAME = 64


class Seats:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._requests = 0
        self._pages: dict[str, float] = {}  # when each last asked

    @contextmanager
    def taken(self, page: str | None = None) -> Iterator[None]:
        """A page asks for one picture at a time, so it names itself and has one seat for all."""
        now, page = monotonic(), page and page[:_LONGEST_NAME]
        self._pages = {name: last for name, last in self._pages.items() if now - last < _KEPT_S}
        if page not in self._pages and self._requests + len(self._pages) >= self._limit:
            raise web.HTTPTooManyRequests(
                text="Too many viewers; server.max_viewers sets the limit.",
                headers={"Retry-After": "5"},
            )
        if page:
            self._pages[page] = float("inf")
        else:
            self._requests += 1
        try:
            yield
        finally:
            if page:
                self._pages[page] = monotonic()
            else:
                self._requests -= 1
