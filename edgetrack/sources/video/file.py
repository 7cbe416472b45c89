"""A video file or pipe: each frame that decodes, with its timestamp, at the first frame's size."""

import logging
import os
import select
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, dropwhile, pairwise
from pathlib import Path
from uuid import uuid4

import av

from detectors.picture import lazy_image
from edgetrack.errors import InputError
from edgetrack.settings.section import iso_time
from edgetrack.sources import base
from edgetrack.sources.packets import Packet, browsers_play, cut, detached
from edgetrack.sources.pixels import fitted
from edgetrack.sources.video import decoder
from engines.machine import cores

log = logging.getLogger(__name__)

_NOT_VIDEO = {"tty", "bin", "xbin", "adf", "idf"}  # FFmpeg would play any text file as ANSI art
# Up to this size, threaded decoding is slower. On two cores it also competes with inference.
_THREADED_ABOVE_PIXELS = 1280 * 720 if cores() > 2 else 1920 * 1088
_MIN_SEEK_S = 2.0
_DIGEST_BYTES = 1 << 16

_POLL_S = 0.1

# In these codecs, each packet of a progressive video is one picture, so packets can be counted.
_SEEKABLE_CODECS = {"h264", "hevc", "vp9", "av1", "libdav1d", "mjpeg", "prores"}
_REORDERING_S = 2.0  # packets are stored out of display order, but by less than this
_MAX_GAP_S = 10.0
_MAX_BUFFERED_BYTES = 256 << 20


@dataclass
class Extent:
    size: tuple[int, int]
    rate: float
    created_s: float | None
    digest: str
    has_sound: bool
    frames: int
    length_s: float  # from the first frame's start to the last one's end
    first_stamp_s: float | None  # the first frame's timestamp, if the file has any
    tick_s: float  # the timestamps' unit
    lost_before: int = 0  # frames before the first, which decode only after the previous file
    padding_s: float = 0.0  # of empty frames, between an AVI's first frame and its second


class VideoFile(base.Source):
    size: tuple[int, int]
    ended_early = False  # known once all frames were read

    def __init__(self, path: Path, fps: float | None = None) -> None:
        """`fps` is for a file that has no timestamps."""
        self._path, self.name, self.files = path, path.stem, [path]
        self._damaged = False
        self._last_duration_s = 0.0  # a screen recording's last picture may stay for long
        self._container = self._open()
        try:
            self._video = self._choose_video()
            self._start(fps)
            self.clock = decoder.Clock(self.frame_rate, self._container)
            # A pipe cannot be read a second time.
            self.has_sound = bool(self._container.streams.audio) and path.is_file()
            self.created_s = _created_s(self._video.metadata | self._container.metadata)
            if path.is_file():
                with path.open("rb") as file:
                    start = sha256(file.read(_DIGEST_BYTES))
                self.digest = f"{start.hexdigest()} {path.stat().st_size}"
            is_exact = self._first_stamp_s is not None and self.length_s and path.is_file()
            is_stamped = self._container.format.name != "avi"
            self.has_packets = bool(is_exact) and is_stamped and browsers_play(self._video)
        except BaseException:
            self.close()
            raise

    def _open(self) -> "av.container.InputContainer":
        path = self._path
        if path.is_file() and not path.stat().st_size:
            raise InputError(f"{path} is empty. Give a video that plays.")
        try:
            # An absolute path, so that a colon in the name is not taken for a protocol.
            return decoder.open_container(str(path.absolute()))
        except (PermissionError, FileNotFoundError) as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except (av.FFmpegError, OSError) as error:
            raise InputError(
                f"{path} cannot be decoded as a video ({error.strerror}). Check that it plays; an "
                "mp4 that was not finished has no index."
            ) from None

    def _undecodable(self) -> InputError:
        return InputError(
            f"No frame of {self._path} can be decoded. Check that it plays, and that its "
            f"frames are within the limit of {base.MAX_PIXELS // 10**6} megapixels."
        )

    def _choose_video(self) -> av.VideoStream:
        video = decoder.main_video(self._container)
        if video is None or self._container.format.name in _NOT_VIDEO:
            raise InputError(f"{self._path} holds no video. Check that it is whole, and plays.")
        if video.codec_context is None:
            raise InputError(f"{self._path} is in a codec that cannot be decoded. Convert it.")
        decoder.prepare_decoder(self._path, video, _THREADED_ABOVE_PIXELS)
        return video

    def _start(self, fps: float | None) -> None:
        """Decode the first picture, and learn the size, the rate and the length."""
        packets, raw = self._packets(), decoder.is_raw_stream(self._container)
        rate, packets = (fps, packets) if raw else decoder.usual_rate(self._video, packets)
        pictures = self._decoded(packets, stamped=not raw)
        if (first := next(pictures, None)) is None:
            raise self._undecodable()
        self._origin_s = first[1]
        countable = self._video.codec_context.name in _SEEKABLE_CODECS
        self._first_stamp_s = first[1] if countable and not first[0].interlaced_frame else None
        self._pictures = decoder.deinterlaced(chain([first], pictures))
        self._converter = decoder.Converter(self._video, first[0])
        self.size = self._upright_size = self._converter.picture(first[0], self._video).size
        base.check_size(self._path, *self.size)
        stated = float(self._video.codec_context.framerate or 0)  # all that a raw stream has
        self.frame_rate = rate or (stated <= decoder.MAX_FPS and stated) or fps or base.DEFAULT_FPS
        self._duration_s = decoder.duration_s(self._container, self._video)
        if first[1] and self._is_padded_until(first[1]):
            self._duration_s = max(0.0, self._duration_s - first[1] + 1 / self.frame_rate)
        if self._duration_s and decoder.has_rounded_stamps(self._video):
            self._duration_s -= (first[1] or 0) % 1
        self.frame_count = self._video.frames or round(self._duration_s * self.frame_rate) or None
        if self._duration_s and not (raw or decoder.timestamps_may_jump(self._container)):
            self.length_s = self._duration_s

    def _is_padded_until(self, stamp_s: float) -> bool:
        """Whether one of the first frames comes this late. An AVI then has empty frames before."""
        return self._container.format.name == "avi" and stamp_s > max(0.5, 4 / self.frame_rate)

    def frames(self, stop: threading.Event) -> Iterator[base.Frame]:
        skipped_s = self._seek()
        clock, number = self.clock, len(skipped_s)
        for skipped_stamp_s in skipped_s:
            clock.advance(skipped_stamp_s)
        for number, (picture, stamp_s) in enumerate(self._pictures, len(skipped_s) + 1):
            if stop.is_set():
                return
            if (time_s := clock.advance(stamp_s)) >= self.span.start_s:
                upright = self._converter.picture(picture, self._video)
                yield base.Frame(number, time_s, lazy_image(fitted(upright, self._upright_size)))
        missing_s = self._duration_s - clock.time_s - max(self._last_duration_s, clock.step_s)
        self.ended_early = missing_s > max(0.5, 3 * clock.step_s)
        if self._damaged or self.ended_early:
            log.warning("%s is cut short or damaged; %d frames decoded.", self._path, number)

    def packets(self, from_s: float, to_s: float) -> Iterator[Packet]:
        with self._open() as container:
            if (video := decoder.main_video(container)) and video.time_base:
                first_s, tick_s = self._first_stamp_s or 0.0, video.time_base
                kept = detached(video)
                container.seek(int((first_s + max(from_s, 0)) / tick_s), stream=video)
                read = ((p, float((p.pts or 0) * tick_s)) for p in container.demux(video) if p.size)
                timed = (Packet.of(p, kept, stamp_s - first_s, True) for p, stamp_s in read)
                yield from cut(timed, from_s, to_s)

    def measure(self) -> Extent:
        """Count the frames without decoding them. After this, the file gives no frames."""
        video, first_s = self._video, self._origin_s
        facts = self.size, self.frame_rate, self.created_s, self.digest, self.has_sound
        tick_s = 0.0 if first_s is None else float(video.time_base or 0)
        rate = float(video.guessed_rate or self.frame_rate)
        start_s = (video.start_time or 0) * tick_s
        is_regular = abs(video.frames / rate - self._duration_s) <= tick_s
        is_indexed = "mp4" in self._container.format.name and video.frames
        if is_indexed and is_regular and abs(start_s - (first_s or 0)) <= tick_s:
            return Extent(*facts, video.frames, video.frames / rate, first_s, tick_s)

        self._container.close()
        self._container = self._open()
        self._video = self._choose_video()
        clock, (stamps_s, lost) = self.clock, self._read_stamps()
        padding_s, second_s = 0.0, stamps_s[1] if len(stamps_s) > 1 else None
        if second_s and self._is_padded_until(second_s):
            stamps_s = [second_s - 1 / rate, *stamps_s[1:]]
            padding_s = 0.0 if self._is_padded_until(first_s or 0.0) else second_s - 1 / rate
        for stamp_s in stamps_s:
            clock.advance(stamp_s)
        count = max(1, len(stamps_s))
        if abs((count - 1) / rate - clock.time_s) <= min(1.5 * tick_s, 0.5 / rate):
            length_s = count / rate  # more exact than timestamps in milliseconds
        else:
            length_s = max(0.0, clock.time_s) + (self._last_duration_s or clock.step_s)
        if self.length_s and self.length_s - padding_s - length_s > max(0.5, 3 * clock.step_s):
            length_s = self.length_s - padding_s  # it was cut short, and the rest is a gap
        first_s = None if first_s is None else first_s + padding_s
        return Extent(*facts, count, length_s, first_s, tick_s, lost, padding_s)

    def _read_stamps(self) -> tuple[Sequence[float | None], int]:
        """A timestamp for each frame, and how many frames before them are lost to an open GOP."""
        packets = [(packet.pts, packet.dts, packet.is_discard) for packet in self._packets()]
        ticks = [(pts, dts) for pts, dts, is_hidden in packets if not is_hidden]
        if (first_s := self._origin_s) is None or not (tick := self._video.time_base):
            return [None] * len(ticks), 0
        shown_s = [float(pts * tick) for pts, _ in ticks if pts is not None]
        jumps = decoder.timestamps_may_jump(self._container) and any(
            not -_REORDERING_S < later_s - at_s < _MAX_GAP_S for at_s, later_s in pairwise(shown_s)
        )
        if jumps or len(shown_s) < len(ticks) or self._container.format.name == "avi":
            return [None if dts is None else float(dts * tick) for _, dts in ticks], 0
        is_trimmed = not packets or packets[0][2]  # by an edit list, which loses nothing
        lost = 0 if is_trimmed else sum(float((pts or 0) * tick) < first_s for pts, *_ in packets)
        return sorted(stamp_s for stamp_s in shown_s if stamp_s >= first_s), lost

    def _seek(self) -> list[float]:
        """Skip to just before `--start`, if that is exact. Returns the skipped timestamps."""
        first_s = self._first_stamp_s
        if first_s is None or self.span.start_s < _MIN_SEEK_S or not self._path.is_file():
            return []
        to_s, before = first_s + self.span.start_s, (self._container, self._video)
        self._container = self._open()  # so that the first one is untouched if this fails
        self._video = self._choose_video()
        packets = self._packets()
        if skipped := _skip_packets(packets, to_s):
            stamps_s, kept = skipped
            key_s = float((kept[0].pts or 0) * (kept[0].time_base or 0)) if kept else to_s
            # Drop pictures shown before the key frame, since they may depend on an earlier one.
            pictures = self._decoded(chain(kept, packets), stamped=True)
            pictures = dropwhile(lambda each: each[1] is not None and each[1] < key_s, pictures)
            if (first := next(pictures, None)) and first[1] is not None and first[1] <= to_s:
                self._pictures = decoder.deinterlaced(chain([first], pictures))
                before[0].close()
                return [stamp_s for stamp_s in stamps_s if first_s <= stamp_s < first[1]]
        self._container.close()
        (self._container, self._video), self._damaged = before, False
        return []

    def _packets(self) -> Iterator[av.Packet]:
        rounded = decoder.has_rounded_stamps(self._video)
        return decoder.unrounded(self._demuxed()) if rounded else self._demuxed()

    def _demuxed(self) -> Iterator[av.Packet]:
        try:
            for packet in self._container.demux(self._video):
                if packet.size:
                    self._damaged |= packet.is_corrupt
                    self._last_duration_s = float((packet.duration or 0) * (packet.time_base or 0))
                    yield packet
        except av.FFmpegError:
            self._damaged = True
        except IndexError:  # raised by PyAV at the end of a broadcast to which a stream was added
            return

    def _decoded(self, packets: Iterable[av.Packet], stamped: bool) -> Iterator[decoder.Stamped]:
        """Yield every picture that decodes, with its timestamp. Bad packets are skipped."""
        codec, tick_s = self._video.codec_context, self._video.time_base if stamped else None
        # AVI's timestamps follow the storage order, which B-frames make differ from display order.
        use_dts = self._container.format.name == "avi" and codec.has_b_frames
        for packet in chain(packets, [None]):  # None flushes the decoder
            try:
                pictures = codec.decode(packet)
            except av.FFmpegError:
                self._damaged = True
                continue
            for picture in pictures:
                self._damaged |= picture.is_corrupt
                ticks = picture.dts if use_dts else picture.pts
                yield picture, None if ticks is None or tick_s is None else float(ticks * tick_s)

    def sound(self, start_s: float) -> base.Sound | None:
        return open_sound(self._path, self.clock.offsets_s, start_s)

    def close(self) -> None:
        self._container.close()


def open_sound(
    path: Path,
    offsets_s: Sequence[float],
    start_s: float,
    convert_to: tuple[int, str] | None = None,
) -> base.Sound | None:
    """The file's main sound track, read through a handle of its own."""
    try:
        container = decoder.open_container(str(path.absolute()))
    except (av.FFmpegError, OSError):
        log.warning("%s cannot be opened again for its sound, so the video has none.", path)
        return None
    tracks = container.streams.audio
    usable = [s for s in tracks if s.codec_context and s.codec_context.sample_rate]
    if not usable:
        log.warning("The sound of %s cannot be decoded, so the video has none.", path)
        container.close()
        return None
    track = max(usable, key=lambda each: bool(each.disposition & av.stream.Disposition.default))
    return decoder.FileSound(container, track, offsets_s, start_s, convert_to)


def _created_s(metadata: dict[str, str]) -> float | None:
    """The recording's Unix time. Apple's key survives an export; an unset clock writes 1970."""
    for key in ("com.apple.quicktime.creationdate", "creation_time"):
        with suppress(KeyError, ValueError):
            if (created := iso_time(metadata[key])).year > 1970:
                return created.timestamp()
    return None


class _StandardInput:
    """Standard input, with reads that end when `ended` is set even if no data comes."""

    def __init__(self) -> None:
        self.ended = threading.Event()

    def read(self, count: int) -> bytes:
        while not self.ended.is_set():
            if os.name == "nt" or select.select([0], [], [], _POLL_S)[0]:
                return os.read(0, count)
        return b""


class PipedVideo(VideoFile):
    """A video on standard input. No frame is dropped, since the writer blocks until we read."""

    def __init__(self, fps: float | None = None) -> None:
        self._input = _StandardInput()
        super().__init__(Path("standard input"), fps)
        self.name, self.has_sound = "stdin", False
        self.digest = uuid4().hex  # a pipe's content cannot be recognised again

    def _open(self) -> "av.container.InputContainer":
        if os.isatty(0):
            raise InputError(
                "--source - reads a video from a pipe, as in: cat a.mkv | edgetrack ..."
            )
        try:
            # A playlist from the pipe must not name files or addresses.
            options = {"protocol_whitelist": "none"}
            return decoder.open_container(self._input, container_options=options)
        except (av.FFmpegError, OSError):
            raise self._undecodable() from None

    def _undecodable(self) -> InputError:
        return InputError(
            "Standard input holds no video that can be decoded. Send one that plays without "
            "seeking, such as Matroska, MPEG-TS or MJPEG; most mp4 files need their own name."
        )

    def reads(self, path: Path) -> bool:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(0))

    def close(self) -> None:
        """Another thread may still be reading, so leave the container to garbage collection."""
        self._input.ended.set()


def _skip_packets(
    packets: Iterator[av.Packet], to_s: float
) -> tuple[list[float], list[av.Packet]] | None:
    """Read packets up to `to_s` without decoding them.

    Returns their timestamps, and the packets since the last key frame before `to_s`. Returns None
    if timestamps are missing, restart or jump, since only decoding then gives exact times.
    """
    stamps_s: list[float] = []
    kept: list[av.Packet] = []
    size = 0
    for packet in packets:
        if packet.pts is None or packet.time_base is None:
            return None
        stamp_s = float(packet.pts * packet.time_base)
        jumps = stamps_s and not -_REORDERING_S < stamp_s - stamps_s[-1] < _MAX_GAP_S
        if jumps or size > _MAX_BUFFERED_BYTES:
            return None
        if packet.is_keyframe and stamp_s <= to_s:
            kept, size = [], 0
        kept.append(packet)
        size += packet.size
        if not packet.is_discard:  # an edit list hides the discarded ones
            stamps_s.append(stamp_s)
        if stamp_s > to_s + _REORDERING_S:
            break
    return (sorted(stamps_s), kept) if len(set(stamps_s)) == len(stamps_s) else None
