"""InputError, the base of every package's input errors, and TrackerError. Imports no numpy."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is wrong. The message names the cause and the fix."""


class TrackerError(InputError):
    """A preset, a setting or an argument is wrong."""


def unknown(kind: str, name: object, known: Iterable[str]) -> TrackerError:
    """The error for a name that is not among `known`, with the nearest one that is."""
    names = list(known)
    nearest = get_close_matches(str(name).lower(), names, n=1)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"
    return TrackerError(f"unknown {kind} {name!r}: {hint}")
