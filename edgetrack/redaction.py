"""Keeping passwords out of whatever is shown or stored."""

import re

# A password may hold any character, so everything up to the line's last @ goes.
_IN_URL = re.compile(r"(\b[a-z][a-z0-9+]{1,15}:/+).*@", re.IGNORECASE)
_WITHOUT_SCHEME = re.compile(r"(?<![^\s'\"=])([^\s'\"=:/@]+):(?!/)\S+@")
# Many cameras take the password as a parameter, and so do GStreamer's elements.
_PARAMETER = re.compile(
    r"((?:pass(?:word|wd|phrase)?|loginpas|pwd?|token|secret|auth|signature|[?&](?:api_?)?key|[?&]p)=)"
    r"(?!\$\()(?:\"[^\"]*\"|'[^']*'(?!\w)|[^\s&]*[^\s&'\".,:])",
    re.IGNORECASE,
)


def redact(text: str) -> str:
    """`text` with the credentials of any address in it replaced by stars."""
    # What looks like a parameter may be part of a password before the host, so its @ stays.
    text = _PARAMETER.sub(lambda found: found[1] + "***" + "@***" * ("@" in found[0]), text)
    return _WITHOUT_SCHEME.sub(r"\1:***@", _IN_URL.sub(r"\1***@", text))
