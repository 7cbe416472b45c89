"""A video file's audio, aligned with the times of its frames."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import av
import numpy as np

from edgetrack.sources.base import Sound
from edgetrack.sources.video.decoder import open_container, timestamps_may_jump

log = logging.getLogger(__name__)

_RATES = (8000, 11025, 16000, 22050, 24000, 32000, 44100, 48000)
_JITTER_S = 0.025  # smaller timestamp errors are ignored, to keep the audio continuous
_SPLICE_S = 1.0  # audio this far behind may belong to the next of several joined clips
_SPLICE_WAIT_S = 2.0  # how long to wait for that clip's first picture
_SEEK_AHEAD_S = 2.0


class _FileSound:
    """Continuous audio samples from `start_s` on, with silence where the file has none."""

    def __init__(
        self,
        container: "av.container.InputContainer",
        stream: av.AudioStream,
        offsets_s: Sequence[float],
        start_s: float,
    ) -> None:
        """`offsets_s` is `Clock.offsets_s`, which turns the file's timestamps into frame times."""
        self._container, self._stream, self._offsets_s = container, stream, offsets_s
        codec = stream.codec_context
        self.rate = codec.sample_rate if codec.sample_rate in _RATES else _RATES[-1]
        self.layout = "mono" if codec.channels == 1 else "stereo"
        self._channels = 1 if codec.channels == 1 else 2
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
        if self._next is None:
            return self._silence(most)
        stamp_s, samples = self._next
        now_s = self._start_s + self._samples_given / self.rate
        ahead_s = 0.0
        if stamp_s is not None:
            ahead_s = min((stamp_s + each - now_s for each in self._offsets_s[-2:]), key=abs)
        if ahead_s < -_SPLICE_S and now_s < self._wait_until_s:
            return self._silence(most)
        ahead = 0 if self._in_sync and abs(ahead_s) < _JITTER_S else round(ahead_s * self.rate)
        if ahead > 0:
            self._in_sync = False
            return self._silence(min(most, ahead))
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

    def _silence(self, length: int) -> np.ndarray:
        return np.zeros((self._channels, length), np.float32)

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


def open_sound(path: Path, offsets_s: Sequence[float], start_s: float) -> Sound | None:
    """The file's main sound track, read through a handle of its own."""
    try:
        container = open_container(str(path.absolute()))
    except (av.FFmpegError, OSError):
        log.warning("%s cannot be opened again for its sound, so the video has none.", path)
        return None
    usable = [s for s in container.streams.audio if s.codec_context and s.codec_context.sample_rate]
    if not usable:
        log.warning("The sound of %s cannot be decoded, so the video has none.", path)
        container.close()
        return None
    stream = max(usable, key=lambda each: bool(each.disposition & av.stream.Disposition.default))
    return _FileSound(container, stream, offsets_s, start_s)
