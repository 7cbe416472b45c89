"""Opening network streams, and reading whatever an http or https address serves.

That may be MJPEG, a still image to poll, a video stream or a recording. FFmpeg makes the request,
so it handles logins, redirects and certificates. The kind of reply is detected from its first
bytes, because cameras send unreliable headers.
"""

import errno
import re
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial
from itertools import chain, islice
from time import perf_counter

import av

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live import stream_decoder
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stream import Connect, Decoded, Stream
from edgetrack.sources.live.stream_decoder import IMAGE_SIGNATURE, SIGNATURE_BYTES, decode_still
from edgetrack.sources.video.decoder import duration_s

_POLLING_FPS = 5.0  # a small camera cannot take a still 30 times a second
_HEAD_BYTES = 1 << 18
_TEXT = re.compile(rb"(?:\xef\xbb\xbf)?[\t\n\r -~]*")
_MULTIPART_HEADER = re.compile(rb"(?i)\s*(--|content-(type|length) *:)")
_READ_AHEAD_S, _READ_AHEAD_BYTES = 0.5, 1 << 26
_MAX_LIVE_LEAD_S = 30.0  # a video that gets this far ahead of real time is not live
_HTML = re.compile(rb"(?i)<(!doctype html|html|body|img)\b")
# The size field of Matroska and FLV, which only a finished recording fills in.
_STATED_SIZE = re.compile(
    rb"\x1aE\xdf\xa3.{,200}?\x18S\x80g(?!\x01\xff{7}|\xff)|FLV.*?filesize\0(?!\0{8})", re.DOTALL
)


def open_stream(
    text: str, settings: StreamSettings, fps: float | None = None, from_page: bool = False
) -> Stream:
    """Open a network stream. `fps` is for still images, which have no frame rate of their own."""
    address = StreamAddress.parse(text)
    stream_decoder.tls_options(settings)  # refuse a bad setting now, instead of retrying for ever
    connect: Connect = partial(stream_decoder.ffmpeg_pictures, address)
    if address.scheme.startswith("http"):
        connect = partial(_http_pictures, address, fps)
    return Stream(address.host, settings, connect, address.account, from_page)


class _Reply:
    """An HTTP reply's body, readable as chunks or as an unseekable file, with look-ahead."""

    def __init__(self, container: "av.container.InputContainer") -> None:
        size = container.size or 0
        # Servers that must state a length for an endless reply give a huge round number.
        sentinels = (1 << 31, 1 << 32, 10**8, 10**9, 10**10, 10**11)
        self.has_length = 0 < size < 10**12 and not any(0 <= each - size <= 1 for each in sentinels)
        self.head = self._tail = b""
        self._unread: deque[bytes] = deque()
        self.error: av.FFmpegError | None = None
        self._chunks = self._receive(container)

    def _receive(self, container: "av.container.InputContainer") -> Iterator[bytes]:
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
        """Whether the data so far ends with the index that closes a fragmented mp4."""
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
        """The reply's leading text. Reads enough to see any image signature after it."""
        while True:
            text = found[0] if (found := _TEXT.match(self.head)) else b""
            if len(self.head) >= min(len(text) + SIGNATURE_BYTES, 4096) or not self.peek():
                return text


def _http_pictures(
    address: StreamAddress, fps: float | None, stream: Stream
) -> Generator[Decoded, None, None]:
    """The pictures of one connection. A still image is polled until a request fails."""
    stream.frame_rate = fps or stream.frame_rate
    due = perf_counter()
    while (yield from _request(address, fps, stream)):
        due = max(due + 1 / (fps or _POLLING_FPS), perf_counter())
        if stream.closed.wait(due - perf_counter()):
            return


def _request(
    address: StreamAddress, fps: float | None, stream: Stream
) -> Generator[Decoded, None, bool]:
    """Yield the pictures of one request. Returns whether the reply was a single still image."""
    with stream_decoder.connect(address, stream, as_bytes=True) as container:
        reply = _Reply(container)
        text = reply.text()
        first = IMAGE_SIGNATURE.search(reply.head[: len(text) + SIGNATURE_BYTES])
        is_text = len(text) >= min(len(reply.head), 256)
        try:
            if first or _MULTIPART_HEADER.match(text):
                headerless = first is not None and not text[: first.start()].strip()
                return (yield from _read_stills(reply, headerless, fps, stream))
            if not reply.head:
                raise OSError("it sends nothing")
            if _HTML.search(text):
                raise OSError(
                    "it is a web page, with no video of its own. In a browser, copy the address "
                    "of the picture on it"
                )
            if not (reply.has_length or is_text):
                yield from _read_video(reply, stream)
                return False
        finally:
            # A network error explains any later failure.
            if reply.error and not stream.closed.is_set():
                raise reply.error
    # A recording may need seeking, and a playlist names its parts relative to its own address.
    with stream_decoder.connect(address, stream) as container:
        is_recording = bool(container.duration) or not is_text
        yield from stream_decoder.decode_video(stream, container, is_recording)
    return False


def _read_video(reply: _Reply, stream: Stream) -> Iterator[Decoded]:
    """Decode a reply of unknown length, and check that a recording was not cut off."""
    started, is_first = perf_counter(), stream.size is None
    downloaded = is_first and reply.head[4:8] == b"ftyp" and _downloads_at_once(reply)
    with stream_decoder.open_input(reply, stream) as container:
        first_s = last_s = 0.0
        is_recording = downloaded or _is_recording(reply.head, container)
        with closing(stream_decoder.decode_video(stream, container, is_recording)) as pictures:
            for picture in pictures:
                last_s = picture.stamp_s or last_s
                first_s = first_s or last_s
                yield picture
        ahead_s = last_s - first_s - (perf_counter() - started)
        if stream.live and is_first and reply.has_trailer and ahead_s > _MAX_LIVE_LEAD_S:
            stream.take_as_recording()
            raise OSError(
                "it proved to be a recording, and lost frames as a camera would, because its "
                "server states no length. Download it, and track the file"
            )
        if not stream.live and last_s < duration_s(container, container.streams.video[0]) - 2:
            raise OSError("the connection ended before the video did")


def _downloads_at_once(reply: _Reply) -> bool:
    """Whether a fragmented mp4 arrives completely within moments, so it is not live."""
    deadline, bytes_left = perf_counter() + _READ_AHEAD_S, _READ_AHEAD_BYTES
    while bytes_left > 0 and perf_counter() < deadline and (size := reply.peek()):
        bytes_left -= size
    return reply.has_trailer


def _is_recording(head: bytes, container: "av.container.InputContainer") -> bool:
    """Whether the header is a recording's. A duration alone may be that of one fragment."""
    indexed = head[4:8] == b"ftyp" and b"mvex" not in head
    return bool(container.duration and (indexed or _STATED_SIZE.match(head)))


def _read_stills(
    reply: _Reply, headerless: bool, fps: float | None, stream: Stream
) -> Generator[Decoded, None, bool]:
    """Yield still images; return whether there was only one. `headerless`: not multipart."""
    count, size = 0, None
    deadline = perf_counter() + stream.settings.open_timeout_s

    def chunks() -> Iterator[bytes]:
        for chunk in reply:
            if stream.closed.is_set():
                return
            if perf_counter() > deadline:
                raise OSError("it sends data but no picture")
            yield chunk

    found = stream_decoder.split_stills(chunks())
    if headerless:  # the tracker needs the rate with the first picture, so see whether more follow
        first = list(islice(found, 2))
        if len(first) == 1 or reply.has_length:
            stream.frame_rate = fps or _POLLING_FPS
        found = chain(first, found)
    with closing(stream_decoder.read_ahead(found)) as arrivals:
        for still, arrived, is_stale in arrivals:
            if (picture := decode_still(still, stream, is_stale)) is None:
                continue
            if headerless and reply.has_length and picture.size != (size := size or picture.size):
                continue  # an embedded thumbnail
            count += 1
            yield Decoded(picture, arrived, is_key=True)
            deadline = perf_counter() + stream.settings.read_timeout_s
    if not count:
        raise OSError("it sends no picture that can be decoded")
    return count == 1
