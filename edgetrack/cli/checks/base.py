"""One line of `doctor`'s report."""

from dataclasses import dataclass
from importlib import metadata
from typing import Literal

State = Literal["ok", "note", "problem"]


@dataclass(frozen=True)
class Check:
    """A `note` is a thing that only some uses need; a `problem` stops this machine's main use."""

    name: str
    state: State
    found: str
    fix: str = ""


def installed_version(*packages: str) -> str | None:
    """Of the first that is installed, without importing it."""
    for package in packages:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return None
