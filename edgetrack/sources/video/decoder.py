"""Decoding with FFmpeg, for files and streams: opening, pictures for display, times and sound."""

import math
import re
import struct
import threading
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from itertools import chain, groupby, islice, pairwise
from statistics import fmean, median_low
from typing import Any

import av
import cv2
import numpy as np
from av.stream import Disposition
from av.video.reformatter import VideoReformatter

from detectors.picture import LazyPicture, Picture, TurnedPicture, YuvPicture, yuv_to_bgr
from edgetrack.sources.base import MAX_PIXELS, check_size
from edgetrack.sources.pixels import BitDepthConverter, over_white, to_bgr
from engines.machine import cores

_SIZE_LIMIT = {"max_pixels": str(MAX_PIXELS)}
PYAV_MAJOR = int(av.__version__.split(".")[0])
_STILL_CODECS = {"mjpeg", "png"}

_HDR_CURVES = {16: "pq", 18: "hlg"}  # by FFmpeg's number for the transfer function
_BT601 = 5  # among swscale's colour spaces
_FULL_RANGE = 2  # FFmpeg's AVCOL_RANGE_JPEG
_PLANAR = re.compile(r"yuvj?4[24][024]p|nv12")
_HIGH_DEPTH_GREY = ("gray9", "gray1")  # how the names of FFmpeg's 9- to 16-bit grey formats begin

Stamped = tuple[av.VideoFrame, float | None]  # a picture, and its time in the file in seconds

_NO_TIMESTAMPS, _DISCONTINUOUS = 0x80, 0x200  # FFmpeg's AVFMT_NOTIMESTAMPS and AVFMT_TS_DISCONT
_SAMPLE_PACKETS, _SAMPLE_BYTES = 120, 32 << 20  # read ahead to measure a rate that varies
MAX_FPS = 999  # browsers' recordings state 1000, which is only their time base
_SHORTEST_STEP_S = 2e-6  # times are given to the microsecond
_SPLICE_S = 0.5  # a smaller jump is a repeated timestamp, not the start of another clip
_LONGEST_GAP_S = 10.0  # as in FFmpeg, a longer gap in a broadcast format starts a new clip

_SAMPLE_RATES = (8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000)
_JITTER_S = 0.025  # smaller timestamp errors are ignored, to keep the audio continuous
_SOUND_SPLICE_S = 1.0  # audio this far behind may belong to the next of several joined clips
_SPLICE_WAIT_S = 2.0  # how long to wait for that clip's first picture
_SEEK_AHEAD_S = 2.0


def open_container(file: Any, **arguments: Any) -> "av.container.InputContainer":
    """`av.open` for a path, address or file object, with the same behaviour in every PyAV."""
    # Opening decodes a first picture to learn about the video. Before PyAV 18 any `options`
    # crash it on formats that announce their streams late, such as FLV and MPEG.
    if PYAV_MAJOR >= 18:
        arguments["options"] = dict(_SIZE_LIMIT)
    if PYAV_MAJOR < 19:
        # Otherwise a title that is not UTF-8 makes opening fail.
        arguments["metadata_errors"] = "ignore"
    if unused := getattr(av.error, "UnusedOptionWarning", None):  # from PyAV 19.1
        # Which options apply is known only after opening: HTTP may redirect to TLS, for example.
        # `catch_warnings` is not thread-safe, so the filter is permanent, for this module only.
        warnings.filterwarnings("ignore", category=unused, module=__name__)
    return av.open(file, "r", **arguments)


def main_video(container: "av.container.InputContainer") -> av.VideoStream | None:
    """The video stream that a player would show: not cover art, and not a preview."""

    def rank(video: av.VideoStream) -> tuple[bool, bool, bool, int]:
        if (codec := video.codec_context) is None:
            return False, False, False, 0
        default = bool(video.disposition & Disposition.default)
        return True, codec.name not in _STILL_CODECS, default, codec.width * codec.height

    videos = [v for v in container.streams.video if not v.disposition & Disposition.attached_pic]
    return max(videos, key=rank, default=None)


def prepare_decoder(name: object, video: av.VideoStream, threaded_above_pixels: int) -> None:
    codec = video.codec_context
    check_size(name, codec.height, codec.width)
    codec.options = dict(_SIZE_LIMIT)
    if codec.width * codec.height > threaded_above_pixels:
        # Each thread holds a picture of its own, and adds to the processor time.
        codec.thread_type = "AUTO"
        codec.thread_count = min(cores(), 2 + codec.width * codec.height // threaded_above_pixels)
    else:
        codec.thread_count = 1


class Converter:
    """Makes pictures of decoded frames, with square pixels, rotated and mirrored as tagged.

    It holds no reference to the container, so it and its pictures may outlive that.
    """

    def __init__(self, video: av.VideoStream, first: av.VideoFrame) -> None:
        self._reformatter, self._levels = VideoReformatter(), BitDepthConverter()
        self._lock = threading.Lock()  # several threads may convert at once
        self._hdr_curve = _HDR_CURVES.get(video.codec_context.color_trc)
        # The stored pixel (x, y) is shown at (a x + c y, b x + d y).
        matrix = first.side_data.get("DISPLAYMATRIX")
        a, b, _, c, d = (
            (1, 0, 0, 0, 1) if matrix is None else struct.unpack_from("5i", bytes(matrix))
        )
        self._turn = (True, c < 0, b < 0) if abs(b) > abs(a) else (False, a < 0, d < 0)
        self._stored_size, self._aspect = (first.height, first.width), video.sample_aspect_ratio

    def picture(self, frame: av.VideoFrame, video: av.VideoStream) -> Picture:
        """Call it for the frames in their order."""
        if self._stored_size != (stored_size := (frame.height, frame.width)):
            self._stored_size, self._aspect = stored_size, video.codec_context.sample_aspect_ratio
        aspect = float(self._aspect or 1)
        aspect = aspect if 0.2 < aspect < 5 and abs(aspect - 1) > 0.01 else 1.0
        size = frame.height, max(1, round(frame.width * aspect))
        make, name = partial(self._image, frame, size[1]), frame.format.name
        colours = yuv_to_bgr(frame.colorspace, frame.color_range == _FULL_RANGE or "j" in name)
        is_plain = size[1] == frame.width and not self._hdr_curve and _PLANAR.fullmatch(name)
        if is_plain and colours is not None:
            picture: Picture = YuvPicture(_planes(frame), colours, make)
        elif name.startswith(_HIGH_DEPTH_GREY):  # its range depends on the frames before it
            picture = Picture(make())
        else:
            picture = LazyPicture(size, make)
        return TurnedPicture(picture, *self._turn) if any(self._turn) else picture

    def _image(self, frame: av.VideoFrame, width: int) -> np.ndarray:
        name = frame.format.name
        if name.startswith(_HIGH_DEPTH_GREY):  # thermal cameras use a narrow range, to be stretched
            image = to_bgr(self._reformat(frame, "gray16le"), self._levels)
        elif "a" in name.replace("gray", "").replace("bayer", ""):  # alpha, or a palette
            image = over_white(self._reformat(frame, "bgra"))
        else:
            image = np.ascontiguousarray(self._reformat(frame, "bgr24"))
        if width != frame.width:
            image = cv2.resize(image, (width, frame.height))
        if self._hdr_curve:
            from edgetrack.sources.video.hdr import tone_mapped

            image = tone_mapped(image, self._hdr_curve)
        return image

    def _reformat(self, picture: av.VideoFrame, layout: str) -> np.ndarray:
        colours: dict[str, Any] = {}
        if PYAV_MAJOR < 17 and picture.format.name.startswith(("yuv", "nv")):
            # Old PyAV applies the source's colour space only when converting to another, and its
            # range only when it is passed.
            colours = {"dst_colorspace": _BT601, "src_color_range": picture.color_range}
        convert = partial(self._reformatter.reformat, picture, format=layout)
        with self._lock:
            try:
                return convert(**colours).to_ndarray()
            except av.FFmpegError:  # tagged with a colour space that FFmpeg cannot convert
                return convert(src_colorspace=_BT601, dst_colorspace=_BT601).to_ndarray()


def _planes(frame: av.VideoFrame) -> list[np.ndarray]:
    """Views of the decoder's buffers, which keep the frame alive."""
    planes: Sequence[Any] = frame.planes
    rows: list[Any] = [np.frombuffer(each, np.uint8).reshape(each.height, -1) for each in planes]
    if frame.format.name == "nv12":
        rows[1] = rows[1][:, : 2 * planes[1].width].reshape(len(rows[1]), -1, 2)
    return [each[:, : plane.width] for each, plane in zip(rows, planes, strict=True)]


def deinterlaced(pictures: Iterable[Stamped]) -> Iterator[Stamped]:
    """Deinterlace, giving one picture for each input. Progressive pictures pass unchanged."""

    def kind(stamped: Stamped) -> tuple[int, int, str] | None:
        picture = stamped[0]
        if picture.interlaced_frame and min(picture.width, picture.height) >= 16:
            return picture.width, picture.height, picture.format.name
        return None

    for interlaced, run in groupby(pictures, kind):
        yield from _through_yadif(run, *interlaced) if interlaced else run  # noqa: B031


def _through_yadif(
    pictures: Iterable[Stamped], width: int, height: int, layout: str
) -> Iterator[Stamped]:
    graph = av.filter.Graph()
    inlet = graph.add_buffer(None, width, height, av.VideoFormat(layout), None, Fraction(1))
    graph.link_nodes(inlet, graph.add("yadif"), graph.add("buffersink")).configure()
    stamps: deque[float | None] = deque()
    for picture, stamp_s in pictures:
        stamps.append(stamp_s)
        graph.vpush(picture)
        if len(stamps) > 1:  # the filter looks one picture ahead
            yield graph.vpull(), stamps.popleft()
    graph.vpush(None)
    yield graph.vpull(), stamps.popleft()


class Clock:
    """Turns a file's timestamps into times that start at 0 and always increase."""

    def __init__(self, frame_rate: float, container: "av.container.InputContainer") -> None:
        self.step_s = 1 / frame_rate
        self.time_s = -self.step_s
        self._offset_s = -math.inf
        self.offsets_s = [0.0]  # time minus timestamp, for the last two joined clips
        longest_s = max(_LONGEST_GAP_S, 10 * self.step_s)
        self._longest_gap_s = longest_s if timestamps_may_jump(container) else math.inf

    def advance(self, stamp_s: float | None) -> float:
        if stamp_s is None:
            self.time_s += self.step_s
        else:
            # If timestamps restart, repeat or jump, as in joined clips, continue one step later.
            if not _SHORTEST_STEP_S < stamp_s + self._offset_s - self.time_s < self._longest_gap_s:
                before_s, self._offset_s = self._offset_s, self.time_s + self.step_s - stamp_s
                spliced = _SPLICE_S < abs(self._offset_s - before_s) < math.inf
                self.offsets_s[:] = [before_s, self._offset_s] if spliced else [self._offset_s]
            self.time_s = stamp_s + self._offset_s
        return round(self.time_s, 6)


def has_rounded_stamps(video: av.VideoStream) -> bool:
    """Whether it starts on a whole second of the calendar, as a recorder's export does."""
    start_s = (video.start_time or 0) * (video.time_base or 0)
    return start_s > 86400 and start_s % 1 == 0 and not video.codec_context.has_b_frames


def unrounded(packets: Iterator[av.Packet]) -> Iterator[av.Packet]:
    """Mend stamps that put each second's first frame on that second, as those of .dav files do."""
    by_second = groupby(packets, lambda each: int((each.pts or 0) * each.time_base))
    seconds = ((second, list(group)) for second, group in by_second)
    end = -math.inf
    for (second, group), (next_second, following) in pairwise(chain(seconds, [(0, [])])):
        stamps, later = ([each.pts or 0 for each in part] for part in (group, following))
        longer = max(stamps, later, key=len)
        step = (longer[-1] - longer[0]) / max(1, len(longer) - 1)
        # Carry on from the second before. The factor keeps errors in `step` from adding up.
        if abs(shift := 0.95 * (end + step - stamps[0])) > 0.9 * step:
            is_first = stamps[0] - end > 1 / group[0].time_base and next_second == second + 1
            shift = max(0, later[0] - step - stamps[-1]) if is_first and step else 0
        end = stamps[-1] + shift
        for packet in group:
            packet.pts = packet.pts and packet.pts + round(shift)
            yield packet


def timestamps_may_jump(container: "av.container.InputContainer") -> bool:
    """Whether the format, like MPEG-TS, allows clips to be joined with their timestamps."""
    return bool(container.format.flags & _DISCONTINUOUS)


def is_raw_stream(container: "av.container.InputContainer") -> bool:
    """Whether it is an elementary stream such as .h264, whose timestamps FFmpeg invents."""
    return bool(container.format.flags & _NO_TIMESTAMPS) or container.format.name.endswith("_pipe")


def usual_rate(
    video: av.VideoStream, packets: Iterator[av.Packet]
) -> tuple[float | None, Iterator[av.Packet]]:
    """The frame rate, and all of `packets`. One that varies is measured, ignoring pauses."""
    average, guessed = video.average_rate, video.guessed_rate
    if average and guessed and average <= MAX_FPS and abs(average / guessed - 1) < 0.01:
        return float(average), packets
    sample, size, rate = [], 0, math.inf
    for packet in islice(packets, _SAMPLE_PACKETS):
        sample.append(packet)
        if (size := size + packet.size) > _SAMPLE_BYTES:
            break
    stamps_s = sorted({float(p.pts * p.time_base) for p in sample if p.pts and p.time_base})
    if steps_s := [later - earlier for earlier, later in pairwise(stamps_s)]:
        typical_s = median_low(steps_s)
        rate = 1 / fmean(step_s for step_s in steps_s if abs(step_s / typical_s - 1) < 0.4)
    return round(rate, 3) if rate <= MAX_FPS else None, chain(sample, packets)


def duration_s(container: "av.container.InputContainer", video: av.VideoStream) -> float:
    """The video's duration as the file states it, or 0 if unknown."""
    if container.format.name == "asf" and container.streams.audio:
        return 0.0  # it states one length for picture and sound
    if video.duration and video.time_base:
        return float(video.duration * video.time_base)
    start_s = float((video.start_time or 0) * (video.time_base or 0))
    try:  # Matroska
        hours, minutes, seconds = map(float, video.metadata["DURATION"].split(":"))
        end_s = 3600 * hours + 60 * minutes + seconds
    except (KeyError, ValueError):
        end_s = (container.duration or 0) / av.time_base if len(container.streams) == 1 else 0.0
    return end_s - start_s if start_s < end_s < math.inf else 0.0


class FileSound:
    """Continuous audio samples from `start_s` on, with silence where the file has none."""

    def __init__(
        self,
        container: "av.container.InputContainer",
        stream: av.AudioStream,
        offsets_s: Sequence[float],
        start_s: float,
        convert_to: tuple[int, str] | None = None,
    ) -> None:
        """`offsets_s` is `Clock.offsets_s`, which turns the file's timestamps into frame times.

        `convert_to` is a rate and a layout to give in place of the file's own.
        """
        self._container, self._stream, self._offsets_s = container, stream, offsets_s
        codec = stream.codec_context
        rate = codec.sample_rate if codec.sample_rate in _SAMPLE_RATES else _SAMPLE_RATES[-1]
        self.rate, self.layout = convert_to or (rate, "mono" if codec.channels == 1 else "stereo")
        self._channels = 1 if self.layout == "mono" else 2
        self._start_s, self._samples_given = start_s, 0
        self._wait_until_s = -math.inf
        self._in_sync = False
        if start_s > _SEEK_AHEAD_S and not timestamps_may_jump(container):
            with suppress(av.FFmpegError):
                container.seek(round((start_s - offsets_s[-1] - _SEEK_AHEAD_S) * av.time_base))
        self._chunks = self._decoded()
        self._next = next(self._chunks, None)

    def until(self, time_s: float) -> Iterator[np.ndarray]:
        while (wanted := round((time_s - self._start_s) * self.rate) - self._samples_given) > 0:
            samples = self._take(min(wanted, self.rate))
            self._samples_given += samples.shape[1]
            if samples.size:
                yield samples

    def _take(self, most: int) -> np.ndarray:
        silence = np.zeros((self._channels, most), np.float32)
        if self._next is None:
            return silence
        stamp_s, samples = self._next
        now_s = self._start_s + self._samples_given / self.rate
        ahead_s = 0.0
        if stamp_s is not None:
            ahead_s = min((stamp_s + each - now_s for each in self._offsets_s[-2:]), key=abs)
        if ahead_s < -_SOUND_SPLICE_S and now_s < self._wait_until_s:
            return silence
        ahead = 0 if self._in_sync and abs(ahead_s) < _JITTER_S else round(ahead_s * self.rate)
        if ahead > 0:
            self._in_sync = False
            return silence[:, :ahead].copy()
        end = most - ahead
        taken = samples[:, -ahead:end]
        self._in_sync = bool(taken.size)
        if taken.size:
            self._wait_until_s = now_s + _SPLICE_WAIT_S
        if end < samples.shape[1]:
            self._next = None if stamp_s is None else stamp_s + end / self.rate, samples[:, end:]
        else:
            self._next = next(self._chunks, None)
        return taken

    def _decoded(self) -> Iterator[tuple[float | None, np.ndarray]]:
        """Yield resampled chunks with their timestamps. Bad packets are skipped."""
        spec, resampler = None, av.AudioResampler()
        with suppress(av.FFmpegError, IndexError):  # the frames' reader reports a damaged file
            for packet in self._container.demux(self._stream):
                with suppress(av.FFmpegError):
                    for frame in packet.decode():
                        if spec != (spec := (frame.format.name, frame.layout.name, frame.rate)):
                            resampler = av.AudioResampler("fltp", self.layout, self.rate)
                        stamp_s, frame.pts = frame.time, None
                        if parts := [part.to_ndarray() for part in resampler.resample(frame)]:
                            yield stamp_s, np.nan_to_num(np.hstack(parts)).clip(-1, 1)

    def close(self) -> None:
        self._container.close()
