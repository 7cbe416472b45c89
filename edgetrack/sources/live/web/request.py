"""An http or https address: pictures one after another, a still to poll, a stream or a recording.

FFmpeg makes the request, and so logs in, follows redirects and checks certificates. What the reply
is shows in its first bytes, because cameras' headers cannot be trusted.
"""

import errno
import re
from collections.abc import Generator, Iterator
from itertools import chain, islice
from time import perf_counter

import av

from edgetrack.sources.live import stream_decoder
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stream import Picture, Stream
from edgetrack.sources.live.web.stills import SIGNATURE, SIGNATURE_BYTES, decoded, stills
from edgetrack.sources.video.timing import duration_s

POLLING_FPS = 5.0  # a small camera cannot take a still 30 times a second
_HEAD_BYTES = 1 << 18
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[\t\n\r -~]*")
_PART = re.compile(rb"(?i)\s*(--|content-(type|length) *:)")
_PAGE = re.compile(rb"(?i)<(!doctype html|html|body|img)\b")
# What Matroska and FLV write where a recording has its size.
_STATED_SIZE = re.compile(
    rb"\x1aE\xdf\xa3.{,200}?\x18S\x80g(?!\x01\xff{7}|\xff)|FLV.*?filesize\0(?!\0{8})", re.DOTALL
)


class _Reply:
    """The body, as chunks or as a file that cannot seek. Its start can be looked at first."""

    def __init__(self, container: "av.container.InputContainer") -> None:
        size = container.size or 0
        # Servers that must state a length for an endless reply give a round, enormous one.
        limits = (1 << 31, 1 << 32, 10**8, 10**9, 10**10, 10**11)
        self.has_length = 0 < size < 10**12 and not any(0 <= each - size <= 1 for each in limits)
        self.head = self._unread = b""
        self.error: av.FFmpegError | None = None
        self._chunks = self._received(container)

    def _received(self, container: "av.container.InputContainer") -> Iterator[bytes]:
        try:
            for chunk in filter(None, map(bytes, container.demux())):
                if len(self.head) < _HEAD_BYTES:
                    self.head += chunk
                yield chunk
        except av.FFmpegError as error:
            if error.errno != errno.EIO:  # how FFmpeg reports the end of a reply without a length
                self.error = error

    def peek(self) -> bool:
        """Adds to `head`, unless the reply has ended."""
        self._unread += (chunk := next(self._chunks, b""))
        return bool(chunk)

    def __iter__(self) -> Iterator[bytes]:
        return chain([self._unread], self._chunks)

    def read(self, count: int) -> bytes:
        chunk = self._unread or next(self._chunks, b"")
        self._unread = chunk[count:]
        return chunk[:count]

    def text(self) -> bytes:
        """The text that it begins with, once enough of what follows has come."""
        while True:
            text = found[0] if (found := _TEXT.match(self.head)) else b""
            if len(self.head) >= min(len(text) + SIGNATURE_BYTES, 4096) or not self.peek():
                return text


def pictures(
    address: StreamAddress, fps: float | None, stream: Stream
) -> Generator[Picture, None, None]:
    """One connection; or for a still, one for each frame until one fails."""
    stream.frame_rate = fps or stream.frame_rate
    due = perf_counter()
    while (yield from _request(address, fps, stream)):
        due = max(due + 1 / (fps or POLLING_FPS), perf_counter())
        if stream.closed.wait(due - perf_counter()):
            return


def _request(
    address: StreamAddress, fps: float | None, stream: Stream
) -> Generator[Picture, None, bool]:
    """Returns whether the reply was a single still."""
    with stream_decoder.connected(address, stream, as_bytes=True) as container:
        reply = _Reply(container)
        text = reply.text()
        first = SIGNATURE.search(reply.head[: len(text) + SIGNATURE_BYTES])
        is_text = len(text) >= min(len(reply.head), 256)
        try:
            if first or _PART.match(text):
                bare = first is not None and not text[: first.start()].strip()
                return (yield from _stills(reply, bare, fps, stream))
            if not reply.head:
                raise OSError("it sends nothing")
            if _PAGE.search(text):
                raise OSError(
                    "it is a web page, with no video of its own. In a browser, copy the address "
                    "of the picture on it"
                )
            if not (reply.has_length or is_text):
                yield from _video(reply, stream)
                return False
        finally:
            if reply.error and not stream.closed.is_set():  # the cause of whatever followed it
                raise reply.error
    # A recording may need seeking, and a playlist names its parts relative to its own address.
    with stream_decoder.connected(address, stream) as container:
        is_recording = bool(container.duration) or not is_text
        yield from stream_decoder.decoded(stream, container, is_recording)
    return False


def _video(reply: _Reply, stream: Stream) -> Iterator[Picture]:
    """From a reply without a length, which cannot show by itself that it was cut off."""
    with stream_decoder.opened(reply, stream) as container:
        last_s = 0.0
        for picture in stream_decoder.decoded(stream, container, _is_whole(reply.head, container)):
            last_s = picture.stamp_s or last_s
            yield picture
        if not stream.live and last_s < duration_s(container, container.streams.video[0]) - 2:
            raise OSError("the connection ended before the video did")


def _is_whole(head: bytes, container: "av.container.InputContainer") -> bool:
    """Whether it is a recording, sent without a length. A duration alone may be a fragment's."""
    indexed = head[4:8] == b"ftyp" and b"mvex" not in head
    return bool(container.duration and (indexed or _STATED_SIZE.match(head)))


def _stills(
    reply: _Reply, bare: bool, fps: float | None, stream: Stream
) -> Generator[Picture, None, bool]:
    """Returns whether there was just one. `bare` is a reply that has no parts."""
    count, size = 0, None
    deadline = perf_counter() + stream.settings.open_timeout_s

    def chunks() -> Iterator[bytes]:
        for chunk in reply:
            if stream.closed.is_set():
                return
            if perf_counter() > deadline:
                raise OSError("it sends data but no picture")
            yield chunk

    found = stills(chunks())
    if bare:  # the tracker needs the rate with the first picture, so see whether more follow
        first = list(islice(found, 2))
        if len(first) == 1 or reply.has_length:
            stream.frame_rate = fps or POLLING_FPS
        found = chain(first, found)
    for picture in filter(None, map(decoded, stream_decoder.current(found))):
        if bare and reply.has_length and picture.size != (size := size or picture.size):
            continue  # a photograph's preview
        count += 1
        yield picture
        deadline = perf_counter() + stream.settings.read_timeout_s
    if not count:
        raise OSError("it sends no picture that can be decoded")
    return count == 1
