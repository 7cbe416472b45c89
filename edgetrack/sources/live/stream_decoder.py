"""One connection to a network stream, decoded with FFmpeg or, for still images, with Pillow."""

import errno
import io
import math
import re
import socket
import ssl
import threading
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from fractions import Fraction
from itertools import takewhile
from queue import Queue
from time import perf_counter
from typing import Any, TypeVar
from urllib.parse import urlsplit

import av
from PIL import Image

from detectors.picture import LazyPicture, Picture
from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import check_size
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stream import KEY_FRAME_WAIT_S, Decoded, LoginRefusedError, Stream
from edgetrack.sources.packets import Packet as KeptPacket
from edgetrack.sources.packets import browsers_play, detached
from edgetrack.sources.pixels import (
    PILLOW_ERRORS,
    BitDepthConverter,
    fitted,
    open_picture,
    upright_bgr,
)
from edgetrack.sources.video.decoder import Converter, main_video, open_container, prepare_decoder

_PORTS = {"rtsp": 554, "http": 80, "rtsps": 322, "https": 443, "rtmps": 443}
_TLS_SCHEMES = ("rtsps", "https", "rtmps")

Packet = TypeVar("Packet", av.Packet, "Still")

# `file` is left out, so that a remote playlist cannot read local files.
_PROTOCOLS = "rtsp,rtsps,rtp,srtp,udp,tcp,tls,http,https,httpproxy,crypto,rtmp,rtmps"
# These formats carry no time, and FFmpeg would make up 25 frames a second.
_UNTIMED = {"mpjpeg", "mjpeg", "jpeg_pipe", "png_pipe", "image2", "image2pipe", "h264", "hevc"}
_THREADED_ABOVE_PIXELS = 1920 * 1080  # threaded decoding adds latency, so only large frames use it
_BEHIND_AFTER_S = 1.0
_HLS_SLACK_S = 2.0
_MAX_QUEUED_PACKETS = 1024
_NOTICE_AFTER_S = 3.0  # of data without a picture
_RTSP_CHECKS_CERTIFICATES = av.library_versions["libavformat"] >= (62, 3, 100)  # FFmpeg 8

IMAGE_SIGNATURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG\r\n\x1a\n|RIFF.{4}WEBP|BM.{4}\0{4}.{2}\0\0", re.DOTALL
)
SIGNATURE_BYTES = 14  # the length of the longest signature
_MAX_STILL_BYTES = 64 << 20
_JPEG_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd8-\xfe]")  # except those that occur in the pixel data
_JPEG_START, _JPEG_END = b"\xff\xd8", b"\xff\xd9"
_STILL_FORMATS = ("JPEG", "PNG", "WEBP", "BMP")


def tls_options(settings: StreamSettings) -> dict[str, str]:
    """FFmpeg's TLS options. By default it verifies nothing and may not find the system's CAs."""
    if not settings.verify_tls:
        return {"tls_verify": "0"}
    if settings.ca_file:
        _ssl_context(settings)  # refuses a file that is not a certificate
    trusted = settings.ca_file or ssl.get_default_verify_paths().cafile
    return {"tls_verify": "1"} | ({"ca_file": str(trusted)} if trusted else {})


def _call(address: StreamAddress, settings: StreamSettings) -> socket.socket:
    """A connection of our own, to learn what FFmpeg does not tell. Checks the certificate."""
    parts = urlsplit(str(address))
    endpoint = parts.hostname, parts.port or _PORTS[address.scheme]
    connection = socket.create_connection(endpoint, settings.open_timeout_s)
    if address.scheme not in _TLS_SCHEMES:
        return connection
    try:
        return _ssl_context(settings).wrap_socket(connection, server_hostname=parts.hostname)
    except ssl.SSLCertVerificationError as error:
        raise OSError(
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Trust it with "
            "--set stream.ca_file=FILE.pem, or skip the check with --set stream.verify_tls=false"
        ) from None


def _ssl_context(settings: StreamSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not settings.verify_tls:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif settings.ca_file is None:
        context.load_default_certs()
    else:
        try:
            context.load_verify_locations(settings.ca_file)
        except OSError:
            problem = f"{settings.ca_file} cannot be read as a certificate"
            raise InputError(f"stream.ca_file: {problem}. Give a PEM file.") from None
    return context


def _refusal(address: StreamAddress, settings: StreamSettings) -> OSError:
    """Why the login failed. FFmpeg answers only the last digest offered, and only with MD5."""
    path = address.url.rpartition("@")[2].removeprefix(address.host) or "/"
    request, reply = f"DESCRIBE {address}{path} RTSP/1.0\r\nCSeq: 1", b""
    if address.scheme.startswith("http"):
        request = f"GET {path} HTTP/1.0\r\nHost: {address.host}"
    with suppress(OSError), _call(address, settings) as connection:
        connection.sendall(f"{request}\r\n\r\n".encode(errors="replace"))  # without the login
        while b"\r\n\r\n" not in reply and len(reply) < 8192 and (chunk := connection.recv(8192)):
            reply += chunk
    digests = re.findall(rb"www-authenticate: *digest.*", reply.lower())
    if not (digests and re.search(rb'algorithm="?sha', digests[-1])):
        return LoginRefusedError()
    return OSError(
        "it asks for a SHA-256 digest login, which FFmpeg cannot give. In the camera's security "
        "settings, set the digest algorithm of RTSP and of the web to MD5 alone"
    )


def ffmpeg_pictures(address: StreamAddress, stream: Stream) -> Generator[Decoded, None, None]:
    with connect(address, stream) as container:
        yield from decode_video(stream, container, is_recording=False)


@contextmanager
def connect(
    address: StreamAddress, stream: Stream, *, as_bytes: bool = False
) -> Iterator["av.container.InputContainer"]:
    """Open the stream, turning FFmpeg's errors into OSError. `as_bytes` skips demuxing."""
    settings = stream.settings
    av.logging.set_level(None)  # FFmpeg's messages quote the address, including its password
    timeouts_s = (settings.open_timeout_s, settings.read_timeout_s)
    is_open, started = False, perf_counter()
    verifies = settings.verify_tls and address.scheme in _TLS_SCHEMES
    try:
        if verifies and address.scheme == "rtsps" and not _RTSP_CHECKS_CERTIFICATES:
            _call(address, settings).close()
        kind = "data" if as_bytes else None
        with open_input(address.url, stream, format=kind, timeout=timeouts_s) as container:
            is_open = True
            yield container
    except (av.error.HTTPUnauthorizedError, av.error.HTTPForbiddenError):
        raise _refusal(address, settings) if address.account else LoginRefusedError() from None
    except (av.FFmpegError, TimeoutError) as error:
        if not is_open and perf_counter() - started >= settings.open_timeout_s:
            # FFmpeg reports this time-out as invalid data with RTSP, and as an I/O error with TLS.
            raise OSError(_describe_error(TimeoutError(), settings.open_timeout_s)) from None
        if verifies and not is_open and error.errno == errno.EIO:  # as for a bad certificate
            _call(address, settings).close()
        raise OSError(_describe_error(error, timeouts_s[is_open])) from None


def open_input(source: Any, stream: Stream, **arguments: Any) -> "av.container.InputContainer":
    options = {
        "protocol_whitelist": _PROTOCOLS,
        "rtsp_transport": stream.settings.transport,
        "allowed_media_types": "video",
        "analyzeduration": "500000",  # microseconds
        "raw_packet_size": "65536",
        **tls_options(stream.settings),
    }
    return open_container(source, container_options=options, **arguments)


def _describe_error(error: av.FFmpegError | TimeoutError, timeout_s: float) -> str:
    """Avoids the error's own text, which contains the address and its password."""
    if isinstance(error, av.error.ExitError | TimeoutError):
        return f"no answer within {timeout_s:g} s"
    if isinstance(error, av.error.InvalidDataError):
        return "what it sends is no video"
    cause = error.strerror or "it failed"
    return cause[:1].lower() + cause[1:]


def decode_video(
    stream: Stream, container: "av.container.InputContainer", is_recording: bool
) -> Generator[Decoded, None, None]:
    video = main_video(container)
    if video is None or video.codec_context is None:
        raise OSError("it holds no video that can be decoded")
    prepare_decoder("it", video, _THREADED_ABOVE_PIXELS)
    timed = container.format.name not in _UNTIMED
    if timed and (rate := video.average_rate or video.guessed_rate) and 0.1 <= rate <= 240:
        stream.frame_rate = float(rate)
    if is_recording and stream.size is None:  # a stream that began as live stays live
        stream.take_as_recording()
        stream.frame_count = video.frames or None
    packets: Iterator[av.Packet] = container.demux(video)
    if stream.live and container.format.name == "hls":
        packets = _paced(packets, stream)
    try:
        yield from _decode_packets(stream, video, packets, video.time_base if timed else None)
    finally:
        stream.has_packets = False


def _decode_packets(
    stream: Stream, video: av.VideoStream, packets: Iterator[av.Packet], tick_s: Fraction | None
) -> Iterator[Decoded]:
    codec, converter, limit_s = video.codec_context, None, stream.settings.open_timeout_s
    stamps: list[int] = []  # of the packets whose pictures have not come
    parameters = None
    first = first_key = math.inf  # when packets arrived, since the last picture
    with closing(read_ahead(packets, stream.live)) as arrivals:
        for packet, arrived, is_stale in takewhile(lambda _: not stream.closed.is_set(), arrivals):
            stamps += [] if packet.pts is None else [packet.pts]
            if stream.buffer and packet.size and browsers_play(video):
                parameters = parameters or detached(video)
                kept = KeptPacket.of(packet, parameters, arrived, timed=tick_s is not None)
                stream.has_packets = stream.buffer.add(kept)
            if is_stale:
                continue
            first = min(first, arrived)
            first_key = min(first_key, arrived) if packet.is_keyframe else first_key
            if arrived > min(first_key + limit_s, first + KEY_FRAME_WAIT_S):
                raise OSError("it sends data but no picture")
            may_skip = stream.may_skip and stream.live and packet.pts is not None
            if first + min(_NOTICE_AFTER_S, limit_s / 2) < arrived < first_key and not may_skip:
                stream.await_key_frame()
            codec.skip_frame = "NONREF" if may_skip else "DEFAULT"
            pictures = []  # each with its stamp, and whether it is a key frame
            if may_skip and codec.name == "mjpeg" and (still := decode_still(packet, stream)):
                pictures.append((still, packet.pts, True))
            with suppress(av.FFmpegError):  # a damaged packet loses only its own picture
                for frame in [] if pictures else video.decode(packet):
                    converter = converter or Converter(video, frame)
                    pictures.append((converter.picture(frame, video), frame.pts, frame.key_frame))
            for picture, pts, is_key in pictures:
                later = [each for each in stamps if pts is not None and each > pts]
                skipped, stamps = max(0, len(stamps) - len(later) - 1), later
                stamp_s = None if pts is None or tick_s is None else float(pts * tick_s)
                yield Decoded(picture, arrived, stamp_s, is_key, skipped)
                first = first_key = math.inf


def read_ahead(
    packets: Iterator[Packet], is_live: bool = True
) -> Generator[tuple[Packet, float, bool], None, None]:
    """Yield each packet, when it arrived, and whether it is stale. Close this before the input.

    When decoding is behind, packets are stale up to the newest key frame that is already here.
    Waiting for a later one would leave seconds without a picture, which look like an outage.
    """
    inbox: Queue[tuple[Packet, float] | None] = Queue(_MAX_QUEUED_PACKETS if is_live else 1)
    key_arrived, stale_before, wanted, failure = 0.0, 0.0, True, None

    def receive() -> None:
        nonlocal key_arrived, failure
        try:
            for packet in takewhile(lambda _: wanted, packets):
                inbox.put((packet, arrived := perf_counter()))
                key_arrived = arrived if packet.is_keyframe else key_arrived
        except Exception as error:
            failure = error
        inbox.put(None)

    threading.Thread(target=receive, name="receive", daemon=True).start()
    queued = iter(inbox.get, None)
    try:
        for packet, arrived in queued:
            if is_live and perf_counter() - arrived > _BEHIND_AFTER_S:
                stale_before = key_arrived
            yield packet, arrived if is_live else perf_counter(), arrived < stale_before
    finally:
        wanted = False
        deque(queued, maxlen=0)  # waits for the thread
    if failure:
        raise failure


def _paced(packets: Iterator[av.Packet], stream: Stream) -> Iterator[av.Packet]:
    """Release HLS packets in real time. They come in bursts, and only the newest frame is kept."""
    offset_s = None
    for packet in packets:
        if packet.dts is not None and packet.time_base:
            stamp_s, now = float(packet.dts * packet.time_base), perf_counter()
            if offset_s is None or abs(stamp_s + offset_s - now) > _HLS_SLACK_S:
                offset_s = now - stamp_s
            stream.closed.wait(max(0.0, stamp_s + offset_s - now))
        yield packet


class Still(bytes):
    is_keyframe = True  # for the same interface as av.Packet


def split_stills(chunks: Iterable[bytes]) -> Iterator[Still]:
    """Split a byte stream into images, and yield each as soon as it is complete.

    Images are found by their own structure. MJPEG's boundary, type and length headers are ignored,
    because cheap cameras misplace, misspell or omit them.
    """
    buffer, scanned = bytearray(), 0
    for chunk in chunks:
        buffer += chunk
        while found := IMAGE_SIGNATURE.search(buffer):
            del buffer[: found.start()]
            scanned, complete = _find_end(buffer, scanned)
            if not complete:
                break
            yield Still(buffer[:scanned])
            del buffer[:scanned]
            scanned = 0
        else:
            del buffer[:-SIGNATURE_BYTES]
        if len(buffer) > _MAX_STILL_BYTES:
            raise OSError(f"it sends a picture of over {_MAX_STILL_BYTES >> 20} MB")
    if buffer.startswith(_JPEG_START):  # some cameras write no end marker
        yield Still(buffer)


def _find_end(picture: bytearray, position: int) -> tuple[int, bool]:
    """Resume scanning at `position`. Returns the new position, and whether the image ends there."""
    if picture.startswith(_JPEG_START):
        return _find_jpeg_end(picture, max(position, 2))
    if picture.startswith(b"\x89"):
        end = picture.find(b"\0\0\0\0IEND", max(position - 12, 0)) + 12
        return (end, True) if 12 < end <= len(picture) else (len(picture), False)
    start, header_bytes = (4, 8) if picture.startswith(b"RIFF") else (2, 0)
    end = max(int.from_bytes(picture[start : start + 4], "little") + header_bytes, SIGNATURE_BYTES)
    return end, end <= len(picture)


def _find_jpeg_end(picture: bytearray, position: int) -> tuple[int, bool]:
    """Skips over segments, since one may hold a thumbnail with its own markers."""
    while marker := _JPEG_MARKER.search(picture, position):
        if marker[0] == _JPEG_END:
            return marker.end(), True
        if marker[0] == _JPEG_START:  # of the next picture
            return marker.start(), True
        if len(picture) < marker.end() + 2:
            return marker.start(), False
        position = marker.end() + int.from_bytes(picture[marker.end() : marker.end() + 2], "big")
    return max(position, len(picture) - 1), False


def decode_still(content: Packet, stream: Stream, is_stale: bool = False) -> Picture | None:
    """None if it is damaged. Where frames may be dropped, it is decoded only when it is read."""
    try:
        still = open_picture(io.BytesIO(bytes(content) + _JPEG_END), formats=_STILL_FORMATS)
    except (*PILLOW_ERRORS, Image.DecompressionBombError):
        return None
    check_size("it", *(size := (still.height, still.width)))

    def decoded() -> Picture | None:
        with suppress(*PILLOW_ERRORS):
            still.load()
            if (image := upright_bgr(still, None, BitDepthConverter())) is not None:
                stream.last_still = Picture(image)
                return stream.last_still
        return None

    last = stream.last_still  # stands in for a picture whose damage shows only when it is read
    if (stream.may_skip or is_stale) and last and last.size == size:
        return LazyPicture(size, lambda: fitted(decoded() or last, size).image())
    return decoded()
