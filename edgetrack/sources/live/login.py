"""Limiting the tries of a refused login, because cameras lock an account after a few."""

import threading
from dataclasses import dataclass, field
from time import perf_counter
from weakref import WeakValueDictionary

MOST_TRIES = 3


class LoginRefusedError(OSError):
    tries = 1  # that the camera has seen in this attempt

    def __init__(self) -> None:
        super().__init__("the user name or password was refused")


@dataclass
class _Tries:
    works: bool = False
    refused: int = 0
    under_way: int = 0
    refused_at: float = 0.0

    def allow(self, pause_s: float) -> bool:
        if self.works or self.refused + self.under_way < MOST_TRIES:
            return True
        return not self.under_way and perf_counter() - self.refused_at >= pause_s


_lock = threading.Lock()
_accounts: WeakValueDictionary[str, _Tries] = WeakValueDictionary()


@dataclass
class Login:
    """One stream's. The channels of a recorder share an account, and so share its tries."""

    pause_s: float
    _own: _Tries = field(default_factory=_Tries)
    _shared: _Tries = field(default_factory=_Tries)
    _trying: bool = False

    @classmethod
    def to(cls, account: str | None, pause_s: float) -> "Login":
        with _lock:
            shared = _accounts.setdefault(account, _Tries()) if account else _Tries()
        return cls(pause_s, _shared=shared)

    @property
    def paused(self) -> bool:
        return max(self._own.refused, self._shared.refused) >= MOST_TRIES

    def begin(self) -> bool:
        """Whether a try may start now. If so, `accepted` or `failed` must follow."""
        with _lock:
            self._trying = self._own.allow(self.pause_s) and self._shared.allow(self.pause_s)
            self._shared.under_way += self._trying
            return self._trying

    def accepted(self) -> None:
        with _lock:
            self._end()
            for tries in (self._own, self._shared):
                tries.works, tries.refused = True, 0

    def failed(self, error: Exception | None) -> None:
        with _lock:
            self._end()
            if not isinstance(error, LoginRefusedError):
                return
            if self._own.works:  # the password has changed, and not just one channel is barred
                self._own.works = self._shared.works = False
            for tries in (self._own, self._shared):
                if not tries.works:
                    tries.refused, tries.refused_at = tries.refused + error.tries, perf_counter()

    def _end(self) -> None:
        self._shared.under_way -= self._trying
        self._trying = False
