"""The error that tells a user what is wrong with their input."""

from collections.abc import Iterable
from difflib import get_close_matches

from tracker.errors import InputError

__all__ = ["InputError", "suggestion"]


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists some when none is near."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[nearest[0]]}'?"
    return f"Choose from: {', '.join(known[:12])}{', ...' if len(known) > 12 else '.'}"
