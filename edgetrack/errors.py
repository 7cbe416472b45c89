"""Telling users what is wrong with their input, without showing a password."""

import re
from collections.abc import Iterable
from difflib import get_close_matches

from tracker.errors import InputError

__all__ = ["InputError", "redact", "suggestion"]

# A password may hold any character, so everything up to the line's last @ goes.
_IN_URL = re.compile(r"(\b[a-z][a-z0-9+]{1,15}:/+).*@", re.IGNORECASE)
_WITHOUT_SCHEME = re.compile(r"(?<![^\s'\"=])([^\s'\"=:/@]+):(?!/)\S+@")
# Many cameras take the password as a parameter, and so do GStreamer's elements.
_PARAMETER = re.compile(
    r"((?:pass(?:word|wd|phrase)?|loginpas|pwd?|token|secret|auth|signature|[?&](?:api_?)?key|[?&]p)=)"
    r"(?!\$\()(?:\"[^\"]*\"|'[^']*'(?!\w)|[^\s&]*[^\s&'\".,:])",
    re.IGNORECASE,
)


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


def redact(text: str) -> str:
    """`text` with the credentials of any address in it replaced by stars."""
    # What looks like a parameter may be part of a password before the host, so its @ stays.
    text = _PARAMETER.sub(lambda found: found[1] + "***" + "@***" * ("@" in found[0]), text)
    return _WITHOUT_SCHEME.sub(r"\1:***@", _IN_URL.sub(r"\1***@", text))
