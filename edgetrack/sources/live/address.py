"""Parsing `--source`: its name, its kind, and a stream's address with the credentials hidden."""

import os
import re
from dataclasses import dataclass, field
from urllib.parse import quote

from edgetrack.errors import InputError

_SCHEMES = ("rtsp", "rtsps", "http", "https", "rtmp", "rtmps", "tcp", "udp")
CAMERA_DEVICES = ("/dev/video", "/dev/v4l/")
_NETWORK_CAMERA = re.compile(r"(rtsp|http|rtmp)s?://", re.IGNORECASE)
_LOCAL_CAMERA = re.compile(
    r"(/dev/video)?[0-9]{1,3}|/dev/v4l/by-(id|path)/\w[\w.:+-]*|csi://[0-9]{1,2}(\?flip=[0-7])?"
)
_HOST = re.compile(r"(?:[\w.-]+|\[[0-9a-f:.%\w]+\])(?::(\d{1,5}))?", re.IGNORECASE)


def split_name(text: str) -> tuple[str | None, str]:
    """Split `gate=rtsp://...` into name and source. An existing file's name is never split."""
    named = re.fullmatch(r"([\w.-]+)=(.+)", text, re.DOTALL)
    return (named[1], named[2]) if named and not os.path.exists(text) else (None, text)


def is_url(text: str) -> bool:
    scheme, separator, _ = text.strip().partition("://")
    return bool(separator) and scheme.lower() in _SCHEMES


def is_device(text: str) -> bool:
    return text.isdecimal() or text.startswith(CAMERA_DEVICES)


def check_camera_address(text: str) -> None:
    """What comes from the page must reach no file, no variable, and no port to listen on."""
    if "${" in text:
        raise InputError("The page takes no ${NAME}. Type the password in its own field.")
    if _LOCAL_CAMERA.fullmatch(text):
        return
    is_one_word = text.isprintable() and " " not in text and len(text) <= 2000
    if not (is_one_word and _NETWORK_CAMERA.match(text)) or re.search(r"[?&]listen\b", text):
        raise InputError(
            "Give a camera's address, such as rtsp://192.168.1.20/stream or "
            "http://192.168.1.20/video.mjpg, or a local camera, such as /dev/video0. The page "
            "takes no files, lists or pipelines."
        )
    StreamAddress.parse(text)


def is_pipeline(text: str) -> bool:
    return not is_url(text) and bool(re.search(r"\s!\s|!\s*appsink", text))


@dataclass(frozen=True)
class StreamAddress:
    scheme: str
    host: str  # with its port
    url: str = field(repr=False)  # includes the credentials, so give it only to the decoder

    @classmethod
    def parse(cls, text: str) -> "StreamAddress":
        """Expands `${NAME}` from the environment, which keeps passwords out of `ps`."""
        scheme, _, rest = text.strip().partition("://")
        scheme = scheme.lower()
        authority = re.split(r"[/?#]", rest, maxsplit=1)[0]
        if "@" in rest[len(authority) :] and _HOST.fullmatch(authority.rpartition("@")[2]):
            # Either part could be the host, and the wrong one would be sent the password.
            raise InputError(
                f"The {scheme} address can be read in two ways. In the password write / as %2F, "
                "? as %3F and # as %23; after the host write @ as %40."
            )
        credentials, _, location = rest.rpartition("@")
        location = _expand_env(location, safe=":/?&=[]")
        host = re.split(r"[/?#]", location, maxsplit=1)[0]
        valid = _HOST.fullmatch(host)
        if not valid or not 0 < int(valid[1] or 1) < 65536:
            raise InputError(
                f"The {scheme} address has no valid host and port. Write it as "
                f"{scheme}://HOST:PORT/PATH."
            )
        if credentials:
            credentials = re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", _expand_env(credentials, safe=""))
            credentials = quote(credentials, safe=":%", errors="surrogateescape") + "@"
        return cls(scheme, host, f"{scheme}://{credentials}{location}")

    @property
    def account(self) -> str | None:
        """A key shared by the channels of one recorder. It contains the password."""
        credentials, separator, _ = self.url.partition("://")[2].rpartition("@")
        return f"{credentials}@{self.host.lower()}" if separator else None

    def __str__(self) -> str:
        """Omits the credentials and the path, where cameras also put passwords and keys."""
        return f"{self.scheme}://{self.host}"


def _expand_env(text: str, safe: str) -> str:
    def value(found: re.Match[str]) -> str:
        if found[1] not in os.environ:
            raise InputError(f"A stream's address uses ${{{found[1]}}}, which is not set. Set it.")
        return quote(os.environ[found[1]], safe=safe, errors="surrogateescape")

    return re.sub(r"\$\{(\w+)\}", value, text)
