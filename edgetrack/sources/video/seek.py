"""Winding a video on to a time without decoding it, and still counting the frames before."""

from collections.abc import Iterator

import av

# In these, each packet of a progressive video is one picture.
_CODECS = {"h264", "hevc", "vp9", "av1", "libdav1d", "mjpeg", "prores"}
_REORDERING_S = 2.0  # packets are stored out of turn, but by less than this
_LEAP_S = 10.0
_MAX_HELD_BYTES = 256 << 20


def can_wind(video: av.VideoStream, first: av.VideoFrame) -> bool:
    return video.codec_context.name in _CODECS and not first.interlaced_frame


def wind(packets: Iterator[av.Packet], to_s: float) -> tuple[list[float], list[av.Packet]] | None:
    """The stamps that it passed, and the packets read since the last key frame before `to_s`.

    None if the stamps are missing, restart or leap: then only decoding can tell the time.
    """
    stamps_s: list[float] = []
    held: list[av.Packet] = []
    size = 0
    for packet in packets:
        if packet.pts is None or packet.time_base is None:
            return None
        stamp_s = float(packet.pts * packet.time_base)
        if size > _MAX_HELD_BYTES or (
            stamps_s and not -_REORDERING_S < stamp_s - stamps_s[-1] < _LEAP_S
        ):
            return None
        if packet.is_keyframe and stamp_s <= to_s:
            held, size = [], 0
        held.append(packet)
        size += packet.size
        if not packet.is_discard:  # outside an edit list
            stamps_s.append(stamp_s)
        if stamp_s > to_s + _REORDERING_S:
            break
    return (sorted(stamps_s), held) if len(set(stamps_s)) == len(stamps_s) else None
