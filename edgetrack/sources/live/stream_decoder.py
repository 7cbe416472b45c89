"""One connection to a stream, decoded with FFmpeg."""

import errno
import socket
import ssl
import threading
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any, TypeVar
from urllib.parse import urlsplit

import av
import numpy as np

from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.base import check_size
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stills import Still
from edgetrack.sources.live.stream import LoginRefusedError, Picture, Stream
from edgetrack.sources.video.decoder import main_video, open_container, prepare_decoder
from edgetrack.sources.video.pictures import Converter

_TLS_PORTS = {"rtsps": 322, "https": 443, "rtmps": 443}

Packet = TypeVar("Packet", av.Packet, Still)

# No `file`: a playlist from the network must not name what is on this machine.
_PROTOCOLS = "rtsp,rtsps,rtp,srtp,udp,tcp,tls,http,https,httpproxy,crypto,rtmp,rtmps"
# These formats carry no time, and FFmpeg would make up 25 frames a second.
_UNTIMED = {"mpjpeg", "mjpeg", "jpeg_pipe", "png_pipe", "image2", "image2pipe", "h264", "hevc"}
_THREADED_ABOVE_PIXELS = 1920 * 1080  # decoding threads hold frames back, so only where needed
_BEHIND_AFTER_S = 2.0
_RTSP_CHECKS_CERTIFICATES = av.library_versions["libavformat"] >= (62, 3, 100)  # FFmpeg 8


def tls_options(settings: StreamSettings) -> dict[str, str]:
    """For FFmpeg, which by itself checks nothing and may not find the system's authorities."""
    if not settings.verify_tls:
        return {"tls_verify": "0"}
    if settings.ca_file:
        _context(settings)  # refuses a file that is no certificate
    trusted = settings.ca_file or ssl.get_default_verify_paths().cafile
    return {"tls_verify": "1"} | ({"ca_file": str(trusted)} if trusted else {})


def check_certificate(address: StreamAddress, settings: StreamSettings) -> None:
    """Raises OSError with the cause and the fix if it is not trusted. Sends no password."""
    if address.scheme not in _TLS_PORTS or not settings.verify_tls:
        return
    parts, context = urlsplit(str(address)), _context(settings)
    place = parts.hostname, parts.port or _TLS_PORTS[address.scheme]
    try:
        with socket.create_connection(place, settings.open_timeout_s) as connection:
            context.wrap_socket(connection, server_hostname=parts.hostname).close()
    except ssl.SSLCertVerificationError as error:
        raise OSError(
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Trust it with "
            "--set stream.ca_file=FILE.pem, or skip the check with --set stream.verify_tls=false"
        ) from None


def _context(settings: StreamSettings) -> ssl.SSLContext:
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


def pictures(address: StreamAddress, stream: Stream) -> Generator[Picture, None, None]:
    with connected(address, stream) as container:
        yield from decoded(stream, container, is_recording=False)


@contextmanager
def connected(
    address: StreamAddress, stream: Stream, *, as_bytes: bool = False
) -> Iterator["av.container.InputContainer"]:
    """Turns FFmpeg's errors into OSError. With `as_bytes`, the packets are just what arrives."""
    settings = stream.settings
    av.logging.set_level(None)  # FFmpeg's own messages quote the address, password and all
    limits_s = (settings.open_timeout_s, settings.read_timeout_s)
    is_open, started = False, perf_counter()
    try:
        if address.scheme == "rtsps" and not _RTSP_CHECKS_CERTIFICATES:
            check_certificate(address, settings)
        kind = "data" if as_bytes else None
        with opened(address.url, stream, format=kind, timeout=limits_s) as container:
            is_open = True
            yield container
    except (av.error.HTTPUnauthorizedError, av.error.HTTPForbiddenError):
        raise LoginRefusedError from None
    except (av.FFmpegError, TimeoutError) as error:
        if not is_open and perf_counter() - started >= settings.open_timeout_s:
            # FFmpeg reports this time-out as invalid data with RTSP, and as an I/O error with TLS.
            raise OSError(_cause(TimeoutError(), settings.open_timeout_s)) from None
        if not is_open and error.errno == errno.EIO:  # all that FFmpeg says of a bad certificate
            check_certificate(address, settings)
        raise OSError(_cause(error, limits_s[is_open])) from None


def opened(source: Any, stream: Stream, **arguments: Any) -> "av.container.InputContainer":
    options = {
        "protocol_whitelist": _PROTOCOLS,
        "rtsp_transport": stream.settings.transport,
        "allowed_media_types": "video",
        "analyzeduration": "500000",  # microseconds
        "raw_packet_size": "65536",
        **tls_options(stream.settings),
    }
    return open_container(source, container_options=options, **arguments)


def _cause(error: av.FFmpegError | TimeoutError, limit_s: float) -> str:
    """Never the error's own text, which ends in the address."""
    if isinstance(error, av.error.ExitError | TimeoutError):
        return f"no answer within {limit_s:g} s"
    if isinstance(error, av.error.InvalidDataError):
        return "what it sends is no video"
    cause = error.strerror or "it failed"
    return cause[:1].lower() + cause[1:]


def _set_up(stream: Stream, container: "av.container.InputContainer") -> av.VideoStream:
    """Choose the video, and tell `stream` its rate."""
    video = main_video(container)
    if video is None or video.codec_context is None:
        raise OSError("it holds no video that can be decoded")
    check_size("it", video.codec_context.height, video.codec_context.width)
    prepare_decoder(video, _THREADED_ABOVE_PIXELS)
    if container.format.name not in _UNTIMED:
        rate = video.average_rate or video.guessed_rate
        if rate and 0.1 <= rate <= 240:
            stream.frame_rate = float(rate)
    return video


def decoded(
    stream: Stream, container: "av.container.InputContainer", is_recording: bool
) -> Iterator[Picture]:
    video = _set_up(stream, container)
    if is_recording and stream.size is None:  # a camera that was live stays so
        stream.live, stream.frame_count = False, video.frames or None
    timed = container.format.name not in _UNTIMED
    packets: Iterator[av.Packet] = container.demux(video)
    if stream.live:
        packets = _paced(packets, stream) if container.format.name == "hls" else current(packets)
    converter, lock = None, threading.Lock()

    def bgr(converter: Converter, frame: av.VideoFrame) -> np.ndarray:
        with lock:  # the detector's lanes ask side by side
            return converter.image(frame)

    deadline = perf_counter() + stream.settings.open_timeout_s
    for packet in packets:
        started = perf_counter()
        try:
            frames = video.decode(packet)
        except av.FFmpegError:  # a damaged packet costs only its own picture
            frames = []
        decode_ms = 1000 * (perf_counter() - started)
        for frame in frames:
            stamp_s = frame.time if timed else None
            converter = converter or Converter(video, frame)
            yield Picture(partial(bgr, converter, frame), converter.size(frame), stamp_s, decode_ms)
            deadline = perf_counter() + stream.settings.read_timeout_s
        if stream.closed.is_set():
            return
        if perf_counter() > deadline:
            raise OSError("it sends data but no picture")


def current(packets: Iterator[Packet]) -> Iterator[Packet]:
    """Skips ahead to a key frame when decoding is slower than the camera.

    A reader that never has to wait for a packet is behind, and the rest queue in the network.
    """
    since = asked = perf_counter()
    waited_s, skip_until = 0.0, None
    for packet in packets:
        now = perf_counter()
        if skip_until is None:
            waited_s += now - asked
            if now - since > _BEHIND_AFTER_S:
                skip_until = now + 1 if waited_s < 0.1 * (now - since) else None
                since, waited_s = now, 0.0
        elif now - asked > 0.01:  # the queue is empty
            skip_until = min(skip_until, now)
        if skip_until is not None and now >= skip_until and packet.is_keyframe:
            since, skip_until = now, None
        if skip_until is None:
            yield packet
        asked = perf_counter()


def _paced(packets: Iterator[av.Packet], stream: Stream) -> Iterator[av.Packet]:
    """HLS comes in bursts of several seconds, of which only the last frame would be kept."""
    offset_s = None
    for packet in packets:
        if packet.dts is not None and packet.time_base:
            stamp_s, now = float(packet.dts * packet.time_base), perf_counter()
            if offset_s is None or abs(stamp_s + offset_s - now) > _BEHIND_AFTER_S:
                offset_s = now - stamp_s
            stream.closed.wait(max(0.0, stamp_s + offset_s - now))
        yield packet
