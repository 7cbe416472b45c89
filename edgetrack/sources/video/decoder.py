"""Choosing a container's video and setting its decoder up, for files and streams alike."""

import av
from av.stream import Disposition

from edgetrack.sources.base import MAX_PIXELS

_LIMIT = {"max_pixels": str(MAX_PIXELS)}
# For `av.open`, which decodes a first picture to learn about the video. Before PyAV 18 any
# `options` crash it on formats that announce their streams late, such as FLV and MPEG.
PROBE_OPTIONS = _LIMIT if int(av.__version__.split(".")[0]) >= 18 else {}
_STILL_CODECS = {"mjpeg", "png"}


def main_video(container: "av.container.InputContainer") -> av.VideoStream | None:
    """The one that a player would show: not cover art, and not a preview."""

    def rank(video: av.VideoStream) -> tuple[bool, bool, bool, int]:
        if (codec := video.codec_context) is None:
            return False, False, False, 0
        default = bool(video.disposition & Disposition.default)
        return True, codec.name not in _STILL_CODECS, default, codec.width * codec.height

    videos = [v for v in container.streams.video if not v.disposition & Disposition.attached_pic]
    return max(videos, key=rank, default=None)


def prepare_decoder(video: av.VideoStream, threaded_above_pixels: int) -> None:
    video.codec_context.options = dict(_LIMIT)
    if video.width * video.height > threaded_above_pixels:
        video.thread_type = "AUTO"
    else:
        video.thread_count = 1
