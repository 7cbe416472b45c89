"""One line of `doctor`'s report."""

from dataclasses import dataclass
from typing import Literal

State = Literal["ok", "note", "problem"]


@dataclass(frozen=True)
class Check:
    """A `note` is a thing that only some uses need; a `problem` stops this machine's main use."""

    name: str
    state: State
    found: str
    fix: str = ""
