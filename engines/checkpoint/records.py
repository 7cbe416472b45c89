"""What a checkpoint's objects become: inert notes of what the file asked for."""

from dataclasses import dataclass
from typing import Any


class DamagedError(Exception):
    """The file is no sound checkpoint. The message says why."""


class UnknownModelError(Exception):
    """The checkpoint may be sound, but only Ultralytics can tell. The message says what it has."""


@dataclass(frozen=True, slots=True)
class Name:
    """A class or a function that the file names. It is never imported."""

    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


@dataclass(eq=False, repr=False, slots=True)
class Record:
    """An instance of a class, or the result of a call that was not made."""

    maker: Name
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.state.get(attribute, default) if isinstance(self.state, dict) else default


@dataclass(frozen=True, slots=True)
class Storage:
    key: str
    dtype: str  # torch's word for it, such as Half
    count: int


@dataclass(frozen=True, slots=True)
class Tensor:
    """A view that lies within its storage. The offset and the strides count elements."""

    storage: Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]
