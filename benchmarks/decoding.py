"""A source's processor time for a 1080p frame, as a multiple of bare decoding in the same run.

The readers take turns frame by frame, so that other load on the machine falls on all alike.
"""

import argparse
import threading
from collections.abc import Callable, Iterator
from time import process_time

import av
import cv2

from benchmarks.data import SHARED
from detectors.picture import Picture
from edgetrack.settings import load_settings
from edgetrack.sources import open_sources

SMALL = (320, 180)
USES: dict[str, Callable[[Picture], object]] = {
    "the source alone": lambda picture: None,
    "and a small grey copy": lambda picture: cv2.resize(picture.grey(), SMALL),
    "and all of it in BGR at 640": lambda p: p.region((0, 0, *p.size[::-1]), (360, 640)),
    "and a small grey copy by way of BGR": lambda picture: cv2.resize(
        cv2.cvtColor(picture.image(), cv2.COLOR_BGR2GRAY), SMALL
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("video", nargs="?", default=str(SHARED / "data/video/MOT16-09/video.mp4"))
    parser.add_argument("--frames", type=int, default=200)
    arguments = parser.parse_args()

    def read(use: Callable[[Picture], object]) -> Iterator[object]:
        (source,) = open_sources(load_settings(flags={"source": arguments.video}))
        return (use(frame.picture) for frame in source.frames_in_span(threading.Event()))

    with av.open(arguments.video) as bare:
        bare.streams.video[0].codec_context.thread_count = 1
        readers: dict[str, Iterator[object]] = {"bare decoding": bare.decode(video=0)}
        readers |= {name: read(use) for name, use in USES.items()}
        spent_s = dict.fromkeys(readers, 0.0)
        for _ in range(arguments.frames):
            for name, reader in readers.items():
                started = process_time()
                next(reader, None)
                spent_s[name] += process_time() - started
    for name, seconds in spent_s.items():
        print(f"{name:40}{seconds / spent_s['bare decoding']:5.2f}")


if __name__ == "__main__":
    main()
