"""The error that tells a user what is wrong with their input."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is wrong. The message names the file, the cause and the fix."""


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists some when none is near."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(known[:12])}{', ...' if len(known) > 12 else '.'}"


# The lower packages cannot import InputError, so each has an error of its own for bad input.
_INPUT_ERRORS = {"EngineError", "TrackerError", "FusionError"}


@contextmanager
def input_errors() -> Iterator[None]:
    """Raise the lower packages' refusals as InputError, without importing those packages."""
    try:
        yield
    except ValueError as error:
        if any(kind.__name__ in _INPUT_ERRORS for kind in type(error).__mro__):
            raise InputError(str(error)) from error
        raise
