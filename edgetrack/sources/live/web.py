"""An http or https address: pictures one after another, a still to poll, a stream or a recording.

FFmpeg makes the request, and so logs in, follows redirects and checks certificates. What the reply
is shows in its first bytes, because cameras' headers cannot be trusted.
"""

import errno
import re
from collections import deque
from collections.abc import Generator, Iterator
from itertools import chain, islice
from time import perf_counter

import av

from edgetrack.sources.live import stream_decoder
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stills import SIGNATURE, SIGNATURE_BYTES, decoded, stills
from edgetrack.sources.live.stream import Picture, Stream
from edgetrack.sources.video.timing import duration_s

POLLING_FPS = 5.0  # a small camera cannot take a still 30 times a second
_HEAD_BYTES = 1 << 18
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[\t\n\r -~]*")
_PART = re.compile(rb"(?i)\s*(--|content-(type|length) *:)")
_READ_AHEAD_S, _READ_AHEAD_BYTES = 0.5, 1 << 26
_OUTRUNS_S = 30.0  # no camera's pictures get this far ahead of the clock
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
        self.head = self._tail = b""
        self._unread: deque[bytes] = deque()
        self.error: av.FFmpegError | None = None
        self._chunks = self._received(container)

    def _received(self, container: "av.container.InputContainer") -> Iterator[bytes]:
        try:
            for chunk in filter(None, map(bytes, container.demux())):
                if len(self.head) < _HEAD_BYTES:
                    self.head += chunk
                self._tail = (self._tail + chunk[-16:])[-16:]
                yield chunk
        except av.FFmpegError as error:
            if error.errno != errno.EIO:  # how FFmpeg reports the end of a reply without a length
                self.error = error

    @property
    def has_trailer(self) -> bool:
        """Whether what has come ends in the index with which a fragmented mp4 is finished."""
        return self._tail.startswith(b"\0\0\0\x10mfro")

    def peek(self) -> int:
        """Reads ahead, which adds to `head`. Returns the number of bytes: 0 at the reply's end."""
        if chunk := next(self._chunks, b""):
            self._unread.append(chunk)
        return len(chunk)

    def __iter__(self) -> Iterator[bytes]:
        return chain(self._unread, self._chunks)

    def read(self, count: int) -> bytes:
        chunk = self._unread.popleft() if self._unread else next(self._chunks, b"")
        if chunk[count:]:
            self._unread.appendleft(chunk[count:])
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
    started, is_first = perf_counter(), stream.size is None
    came_whole = is_first and reply.head[4:8] == b"ftyp" and _comes_at_once(reply)
    with stream_decoder.opened(reply, stream) as container:
        first_s = last_s = 0.0
        is_recording = came_whole or _is_whole(reply.head, container)
        for picture in stream_decoder.decoded(stream, container, is_recording):
            last_s = picture.stamp_s or last_s
            first_s = first_s or last_s
            yield picture
        ahead_s = last_s - first_s - (perf_counter() - started)
        if stream.live and is_first and reply.has_trailer and ahead_s > _OUTRUNS_S:
            stream.live = False
            raise OSError(
                "it proved to be a recording, and lost frames as a camera would, because its "
                "server states no length. Download it, and track the file"
            )
        if not stream.live and last_s < duration_s(container, container.streams.video[0]) - 2:
            raise OSError("the connection ended before the video did")


def _comes_at_once(reply: _Reply) -> bool:
    """Whether a fragmented mp4 is finished almost as soon as it is asked for, as no camera's is."""
    deadline, room = perf_counter() + _READ_AHEAD_S, _READ_AHEAD_BYTES
    while room > 0 and perf_counter() < deadline and (size := reply.peek()):
        room -= size
    return reply.has_trailer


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
