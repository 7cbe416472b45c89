"""Small generated clips, and tools to convert and inspect them."""

import json
import shutil
import subprocess
import threading

import numpy as np

from edgetrack.settings import load_settings
from edgetrack.sources import open_source
from support.needs import need


def scene(index, height=96, width=160):
    """A red block moving right over grey, with a blue mark in the top left corner."""
    image = np.full((height, width, 3), 120, np.uint8)
    image[:16, :24] = (220, 40, 40)
    left = 10 + 3 * index % (width - 40)
    image[40:72, left : left + 20] = (40, 40, 220)
    return image


def ffmpeg(*arguments, stdin=None):
    need(shutil.which("ffmpeg"), "needs ffmpeg")
    subprocess.run(["ffmpeg", "-v", "error", "-y", *map(str, arguments)], input=stdin, check=True)


def make_clip(path, *options, frames=20, rate="10", height=96, width=160):
    pixels = b"".join(scene(index, height, width).tobytes() for index in range(frames))
    raw = ["-f", "rawvideo", "-pix_fmt", "bgr24", "-s", f"{width}x{height}", "-r", rate]
    options = options or ("-c:v", "libx264", "-pix_fmt", "yuv420p", "-crf", "10")
    ffmpeg(*raw, "-i", "-", *options, f"file:{path}", stdin=pixels)
    return path


def probe(path):
    """The video stream as FFmpeg's own tool sees it, with the frames that decode counted."""
    need(shutil.which("ffprobe"), "needs ffprobe")
    command = ["ffprobe", "-v", "quiet", "-count_frames", "-show_streams", "-of", "json", str(path)]
    return json.loads(subprocess.check_output(command))["streams"][0]


def read_frames(path, **flags):
    source = open_source(str(path), load_settings(flags=flags))
    try:
        return list(source.frames(threading.Event()))
    finally:
        source.close()


def difference(one, other):
    assert one.shape == other.shape
    return np.abs(one.astype(int) - other).mean()
