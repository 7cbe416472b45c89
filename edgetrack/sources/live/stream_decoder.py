"""One connection to a network stream, decoded with FFmpeg or, for still images, with Pillow."""

import errno
import io
import re
import socket
import ssl
from collections.abc import Generator, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

import av
import cv2
import numpy as np
from PIL import Image, ImageOps

from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import check_size
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stream import Decoded, LoginRefusedError, Stream
from edgetrack.sources.pictures import LazyPicture
from edgetrack.sources.pixels import (
    EXIF_ORIENTATION,
    PILLOW_ERRORS,
    BitDepthConverter,
    decoded_by_pillow,
    open_picture,
    to_bgr,
)
from edgetrack.sources.video.decoder import Converter, main_video, open_container, prepare_decoder

_TLS_PORTS = {"rtsps": 322, "https": 443, "rtmps": 443}

Packet = TypeVar("Packet", av.Packet, "Still")

# `file` is left out, so that a remote playlist cannot read local files.
_PROTOCOLS = "rtsp,rtsps,rtp,srtp,udp,tcp,tls,http,https,httpproxy,crypto,rtmp,rtmps"
# These formats carry no time, and FFmpeg would make up 25 frames a second.
_UNTIMED = {"mpjpeg", "mjpeg", "jpeg_pipe", "png_pipe", "image2", "image2pipe", "h264", "hevc"}
_THREADED_ABOVE_PIXELS = 1920 * 1080  # threaded decoding adds latency, so only large frames use it
_BEHIND_AFTER_S = 2.0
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


def _check_certificate(address: StreamAddress, settings: StreamSettings) -> None:
    """Raise OSError if the server's certificate is not trusted. Sends no password."""
    if address.scheme not in _TLS_PORTS or not settings.verify_tls:
        return
    parts, context = urlsplit(str(address)), _ssl_context(settings)
    endpoint = parts.hostname, parts.port or _TLS_PORTS[address.scheme]
    try:
        with socket.create_connection(endpoint, settings.open_timeout_s) as connection:
            context.wrap_socket(connection, server_hostname=parts.hostname).close()
    except ssl.SSLCertVerificationError as error:
        raise OSError(
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Trust it with "
            "--set stream.ca_file=FILE.pem, or skip the check with --set stream.verify_tls=false"
        ) from None


def _ssl_context(settings: StreamSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.ca_file is None:
        context.load_default_certs()
        return context
    with suppress(OSError):
        context.load_verify_locations(settings.ca_file)
        return context
    raise InputError(
        f"stream.ca_file: {settings.ca_file} cannot be read as a certificate. Give a PEM file."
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
    try:
        if address.scheme == "rtsps" and not _RTSP_CHECKS_CERTIFICATES:
            _check_certificate(address, settings)
        kind = "data" if as_bytes else None
        with open_input(address.url, stream, format=kind, timeout=timeouts_s) as container:
            is_open = True
            yield container
    except (av.error.HTTPUnauthorizedError, av.error.HTTPForbiddenError):
        raise LoginRefusedError from None
    except (av.FFmpegError, TimeoutError) as error:
        if not is_open and perf_counter() - started >= settings.open_timeout_s:
            # FFmpeg reports this time-out as invalid data with RTSP, and as an I/O error with TLS.
            raise OSError(_describe_error(TimeoutError(), settings.open_timeout_s)) from None
        if not is_open and error.errno == errno.EIO:  # how FFmpeg reports a bad certificate
            _check_certificate(address, settings)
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
) -> Iterator[Decoded]:
    video = main_video(container)
    if video is None or video.codec_context is None:
        raise OSError("it holds no video that can be decoded")
    prepare_decoder("it", video, _THREADED_ABOVE_PIXELS)
    timed = container.format.name not in _UNTIMED
    if timed and (rate := video.average_rate or video.guessed_rate) and 0.1 <= rate <= 240:
        stream.frame_rate = float(rate)
    if is_recording and stream.size is None:  # a stream that began as live stays live
        stream.live, stream.frame_count = False, video.frames or None
    packets: Iterator[av.Packet] = container.demux(video)
    if stream.live:
        packets = (
            _paced(packets, stream) if container.format.name == "hls" else skip_when_behind(packets)
        )
    converter = None
    deadline = perf_counter() + stream.settings.open_timeout_s
    for packet in packets:
        started = perf_counter()
        try:
            frames = video.decode(packet)
        except av.FFmpegError:  # a damaged packet loses only its own picture
            frames = []
        decode_ms = 1000 * (perf_counter() - started)
        for frame in frames:
            stamp_s = frame.time if timed else None
            converter = converter or Converter(video, frame)
            yield Decoded(converter.picture(frame), stamp_s, decode_ms)
            deadline = perf_counter() + stream.settings.read_timeout_s
        if stream.closed.is_set():
            return
        if perf_counter() > deadline:
            raise OSError("it sends data but no picture")


def skip_when_behind(packets: Iterator[Packet]) -> Iterator[Packet]:
    """Skip ahead to a key frame when decoding is slower than the camera.

    A reader that hardly ever waits for a packet is behind: packets are queuing in the network.
    """
    window_start = requested_at = perf_counter()
    waited_s, skip_until = 0.0, None
    for packet in packets:
        now = perf_counter()
        if skip_until is None:
            waited_s += now - requested_at
            if now - window_start > _BEHIND_AFTER_S:
                skip_until = now + 1 if waited_s < 0.1 * (now - window_start) else None
                window_start, waited_s = now, 0.0
        elif now - requested_at > 0.01:  # the queue is empty
            skip_until = min(skip_until, now)
        if skip_until is not None and now >= skip_until and packet.is_keyframe:
            window_start, skip_until = now, None
        if skip_until is None:
            yield packet
        requested_at = perf_counter()


def _paced(packets: Iterator[av.Packet], stream: Stream) -> Iterator[av.Packet]:
    """Release HLS packets in real time. They come in bursts, and only the newest frame is kept."""
    offset_s = None
    for packet in packets:
        if packet.dts is not None and packet.time_base:
            stamp_s, now = float(packet.dts * packet.time_base), perf_counter()
            if offset_s is None or abs(stamp_s + offset_s - now) > _BEHIND_AFTER_S:
                offset_s = now - stamp_s
            stream.closed.wait(max(0.0, stamp_s + offset_s - now))
        yield packet


class Still(NamedTuple):
    content: bytes
    is_keyframe: bool = True  # for the same interface as av.Packet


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
            yield Still(bytes(buffer[:scanned]))
            del buffer[:scanned]
            scanned = 0
        else:
            del buffer[:-SIGNATURE_BYTES]
        if len(buffer) > _MAX_STILL_BYTES:
            raise OSError(f"it sends a picture of over {_MAX_STILL_BYTES >> 20} MB")
    if buffer.startswith(_JPEG_START):  # some cameras write no end marker
        yield Still(bytes(buffer))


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


def decode_still(still: Still) -> Decoded | None:
    """None if it is damaged."""
    started = perf_counter()
    try:
        picture: Image.Image = open_picture(
            io.BytesIO(still.content + _JPEG_END), formats=_STILL_FORMATS
        )
    except (*PILLOW_ERRORS, Image.DecompressionBombError):
        return None
    check_size("it", picture.height, picture.width)
    try:
        picture.load()
        if picture.getexif().get(EXIF_ORIENTATION, 1) != 1:
            picture = ImageOps.exif_transpose(picture)
    except PILLOW_ERRORS:
        return None
    decode_ms = 1000 * (perf_counter() - started)
    return Decoded(LazyPicture(picture.size[::-1], partial(_bgr, picture)), None, decode_ms)


def _bgr(picture: Image.Image) -> np.ndarray:
    if picture.mode != "RGB" and (pixels := decoded_by_pillow(picture)) is not None:
        return to_bgr(pixels, BitDepthConverter())
    return cv2.cvtColor(np.asarray(picture.convert("RGB")), cv2.COLOR_RGB2BGR)
