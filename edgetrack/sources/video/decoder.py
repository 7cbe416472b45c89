"""Opening a container, choosing its video and setting the decoder up, for files and streams."""

import warnings
from typing import Any

import av
from av.stream import Disposition

from edgetrack.sources.base import MAX_PIXELS

_LIMIT = {"max_pixels": str(MAX_PIXELS)}
PYAV_MAJOR = int(av.__version__.split(".")[0])
_STILL_CODECS = {"mjpeg", "png"}


def open_container(file: Any, **arguments: Any) -> "av.container.InputContainer":
    """`av.open` for reading a path, an address or a file object, alike in every supported PyAV."""
    # Opening decodes a first picture to learn about the video. Before PyAV 18 any `options`
    # crash it on formats that announce their streams late, such as FLV and MPEG.
    if PYAV_MAJOR >= 18:
        arguments["options"] = dict(_LIMIT)
    if PYAV_MAJOR < 19:
        arguments["metadata_errors"] = "ignore"  # or a title that is not UTF-8 refuses the file
    if unused := getattr(av.error, "UnusedOptionWarning", None):  # from PyAV 19.1
        # Which options apply shows only once it is open: HTTP may lead on to TLS, for example.
        # `catch_warnings` is not safe among threads, so the filter stays, for this module alone.
        warnings.filterwarnings("ignore", category=unused, module=__name__)
    return av.open(file, "r", **arguments)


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
    codec = video.codec_context
    codec.options = dict(_LIMIT)
    if codec.width * codec.height > threaded_above_pixels:
        codec.thread_type = "AUTO"
    else:
        codec.thread_count = 1
