"""A source's own encoded packets, from which a clip is made without encoding."""

import io
import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from fractions import Fraction
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import av
import numpy as np

_TICK_S = Fraction(1, 90_000)
_MAX_BYTES = 48 << 20


class Packet(NamedTuple):
    stream: av.VideoStream  # holds the codec's parameters
    data: bytes
    stamp_s: float | None  # when it is shown, on the source's own clock
    is_key: bool
    time_s: float  # on the clock by which packets are asked for

    @classmethod
    def of(cls, packet: av.Packet, stream: av.VideoStream, time_s: float, timed: bool) -> "Packet":
        stamp_s = None if packet.pts is None else float(packet.pts * packet.time_base)
        return cls(stream, bytes(packet), stamp_s if timed else time_s, packet.is_keyframe, time_s)


def browsers_play(video: av.VideoStream) -> bool:
    codec = video.codec_context
    return codec.name == "h264" and codec.pix_fmt in ("yuv420p", "yuvj420p")


def detached(video: av.VideoStream) -> av.VideoStream:
    """A copy of a stream's parameters that outlasts its connection."""
    return av.open(io.BytesIO(), "w", "mp4").add_stream_from_template(video)


class PacketBuffer:
    """The latest packets of a live stream, in groups that each begin with a keyframe."""

    def __init__(self, keep_s: float) -> None:
        self._keep_s, self._bytes = keep_s, 0
        self._groups: deque[list[Packet]] = deque()
        self._lock = threading.Lock()

    def add(self, packet: Packet) -> bool:
        """Whether it was kept. One that follows no keyframe of its own connection is not."""
        with self._lock:
            groups = self._groups
            continues = bool(groups) and groups[-1][0].stream is packet.stream
            if not (continues or packet.is_key):
                return False
            if not continues:
                groups.clear()
                self._bytes = 0
            if packet.is_key:
                groups.append([])
            groups[-1].append(packet)
            self._bytes += len(packet.data)
            while self._bytes > _MAX_BYTES or (
                len(groups) > 1 and groups[1][0].time_s < packet.time_s - self._keep_s
            ):
                self._bytes -= sum(len(each.data) for each in groups.popleft())
            return bool(groups)

    def between(self, from_s: float, to_s: float) -> list[Packet]:
        """Without the newest, which is only a part of a frame if the connection broke in it."""
        with self._lock:
            return list(cut([*chain.from_iterable(self._groups)][:-1], from_s, to_s))


def cut(packets: Iterable[Packet], from_s: float, to_s: float) -> Iterator[Packet]:
    """The packets of this time, from the last keyframe before it."""
    earlier: list[Packet] = []
    started = False
    for packet in packets:
        if packet.time_s > to_s:
            return
        if packet.is_key and packet.time_s <= from_s:
            earlier.clear()
        if started := started or packet.is_key:
            earlier.append(packet)
        if packet.time_s >= from_s:
            yield from earlier
            earlier.clear()


def write_mp4(path: Path, packets: Sequence[Packet]) -> None:
    with av.open(str(path), "w", "mp4", {"movflags": "faststart"}) as container:
        stream = container.add_stream_from_template(packets[0].stream)
        for each, ticks in zip(packets, _ticks(packets).tolist(), strict=True):
            packet = av.Packet(each.data)
            packet.pts, packet.dts, packet.duration = ticks
            packet.time_base, packet.is_keyframe, packet.stream = _TICK_S, each.is_key, stream
            container.mux(packet)


def _ticks(packets: Sequence[Packet]) -> np.ndarray:
    """When each is shown and decoded, and its length. Many sources give only the first of these."""
    stamped = [(n, each.stamp_s) for n, each in enumerate(packets) if each.stamp_s is not None]
    stamps_s = np.interp(range(len(packets)), *np.transpose(stamped or [(0, 0)]))
    order = np.argsort(stamps_s, kind="stable")
    # No two packets may share a time, and none may be decoded after it is shown.
    rising = np.rint((stamps_s[order] - stamps_s.min()) / float(_TICK_S)) + np.arange(len(order))
    shown, lengths = rising[np.argsort(order)], np.diff(rising).tolist() or [1]
    decoded = rising - max(rising - shown)
    return np.column_stack([shown, decoded, [*lengths, lengths[-1]][: len(order)]]).astype(int)
