"""The error that tells a user what is wrong with their input."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from tracker.errors import InputError

__all__ = ["InputError", "suggestion"]


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them all when none is near."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    given, wanted = word.lower(), _words(word)
    nearest = (
        [choice for choice in by_lower_case if wanted and wanted == _words(choice)]
        or [choice for choice in by_lower_case if wanted and wanted < _words(choice)]
        or get_close_matches(given, by_lower_case, n=1)
        or [choice for choice in by_lower_case if len(given) > 2 and given in choice]
    )
    if nearest:
        return "Did you mean " + " or ".join(f"'{by_lower_case[n]}'" for n in nearest) + "?"
    return f"Choose from: {', '.join(by_lower_case.values())}."


def _words(text: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall(r"[^\W_]+", text.lower())}
