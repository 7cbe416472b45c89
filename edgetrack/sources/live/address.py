"""What `--source` says: a name, and a stream's address with its credentials kept apart."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote

from edgetrack.errors import InputError

SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "tcp", "udp")
CAMERA_DEVICES = ("/dev/video", "/dev/v4l/")
_HOST = re.compile(r"(?:[\w.-]+|\[[0-9a-f:.%\w]+\])(?::(\d{1,5}))?", re.IGNORECASE)


def split_name(text: str) -> tuple[str | None, str]:
    """`gate=rtsp://...` names its source. A file that exists is never taken apart."""
    named = re.fullmatch(r"([\w.-]+)=(.+)", text, re.DOTALL)
    return (named[1], named[2]) if named and not os.path.exists(text) else (None, text)


def is_url(text: str) -> bool:
    scheme, separator, _ = text.strip().partition("://")
    return bool(separator) and scheme.lower() in SCHEMES


def is_device(text: str) -> bool:
    return text.isdecimal() or text.startswith(CAMERA_DEVICES)


def is_pipeline(text: str) -> bool:
    return not is_url(text) and bool(re.search(r"\s!\s|!\s*appsink", text))


@dataclass(frozen=True)
class StreamAddress:
    scheme: str
    host: str  # with its port
    url: str = field(repr=False)  # for the decoder alone

    @classmethod
    def parse(cls, text: str) -> "StreamAddress":
        """`${NAME}` is taken from the environment, where the process list does not show it."""
        scheme, _, rest = text.strip().partition("://")
        scheme = scheme.lower()
        authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
        if "@" in rest[len(authority) :] and _HOST.fullmatch(authority.rpartition("@")[2]):
            # Either part could be the host, and the wrong one would be sent the password.
            raise InputError(
                f"The {scheme} address can be read in two ways. In the password write / as %2F, "
                "? as %3F and # as %23; after the host write @ as %40."
            )
        credentials, _, place = rest.rpartition("@")
        place = _expanded(place, safe=":/?&=[]")
        host = re.split(r"[/?#]", place, maxsplit=1)[0]
        valid = _HOST.fullmatch(host)
        if not valid or not 0 < int(valid[1] or 1) < 65536:
            raise InputError(
                f"The {scheme} address has no valid host and port. Write it as "
                f"{scheme}://HOST:PORT/PATH."
            )
        if credentials:
            credentials = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", _expanded(credentials, safe=""))
            credentials = quote(credentials, safe=":%", errors="surrogateescape") + "@"
        return cls(scheme, host, f"{scheme}://{credentials}{place}")

    @property
    def account(self) -> str | None:
        """The same for the channels of one recorder. It holds the password."""
        credentials, separator, _ = self.url.partition("://")[2].rpartition("@")
        return f"{credentials}@{self.host.lower()}" if separator else None

    def __str__(self) -> str:
        """Without the path, too: cameras put passwords and keys there."""
        return f"{self.scheme}://{self.host}"


def _expanded(text: str, safe: str) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"A stream's address uses ${{{found[1]}}}, which is not set. Set it.")
        return quote(os.environ[found[1]], safe=safe, errors="surrogateescape")

    return re.sub(r"\$\{(\w+)\}", value, text)
