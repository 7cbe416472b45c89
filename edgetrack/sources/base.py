"""A frame, and what every source of frames offers."""

import math
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from detectors.picture import ImageField, Picture, TurnedPicture, lazy_image
from edgetrack.errors import InputError
from edgetrack.events import Origin

if TYPE_CHECKING:
    from edgetrack.sources.packets import Packet
    from fusion.calibration import Calibration

DEFAULT_FPS = 30.0
MAX_PIXELS = 8192 * 8192
NO_IMAGE = np.empty((0, 0, 3), np.uint8)  # of a frame that comes as boxes alone
# A gap between pushed frames is a break, and not a slow sender, if it is both long and unusual.
_BREAK_S, _BREAK_PERIODS = 5.0, 4


class Sound(Protocol):
    rate: int  # samples per second
    layout: str  # "mono" or "stereo"

    def until(self, time_s: float) -> Iterator[np.ndarray]:
        """The next samples up to `time_s`, as float32 with a row for each channel."""

    def close(self) -> None: ...


class RecordedScans(Protocol):
    calib: Path

    def scan_for(self, frame: int, time_s: float) -> Path | None:
        """The scan of a frame, given its number (from 1) and its time from the first frame."""

    def reads(self, path: Path) -> bool:
        """Whether `path` is one of the scans or of the calibration's files."""


@dataclass
class Frame:
    number: int  # from 1
    time: float  # the source's, in seconds from its first frame
    image: np.ndarray  # BGR bytes. Given as a `Picture`, it is made when first read.
    picture: Picture = field(init=False, repr=False)
    # perf_counter() at capture. A source that waits for its frames sets this, and times its own
    # "capture" stage; for the others the loop does both.
    captured: float = 0.0
    stages: dict[str, float] = field(default_factory=dict)  # milliseconds
    breaks: int = field(default=0, kw_only=True)  # how often a live source has stalled or left
    source: str = field(default="", kw_only=True)  # its name
    # The LiDAR's scan: its file, or rows that begin x, y, z in the LiDAR's axes.
    scan: Path | np.ndarray | None = field(default=None, kw_only=True)

    @contextmanager
    def timer(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.stages[stage] = self.stages.get(stage, 0.0) + 1000 * (perf_counter() - started)


Frame.image = ImageField()  # type: ignore[assignment]


class Span(NamedTuple):
    """The part of a source that is wanted, in its own time. The end is not included."""

    start_s: float = 0.0
    end_s: float = math.inf


class Source(ABC):
    name: str  # safe to show and to store: never a password
    frame_rate: float = DEFAULT_FPS
    size: tuple[int, int] | None = None  # height and width of the first frame, if known
    rotation = 0  # degrees clockwise. `size` and `frames_in_span` are turned, `frames` is not.
    frame_count: int | None = None  # an estimate, for the progress bar only
    length_s: float | None = None  # where it can be trusted
    span = Span()  # `frames` may leave out what comes before it
    live = False  # frames come whether or not they are read, so only the newest is kept
    # Set while the camera is idle or overloaded: frames that no other frame needs may go undecoded.
    may_skip = False
    generated = False  # the demo
    has_pictures = True
    has_sound = False
    has_packets = False  # `packets` gives what a browser can play
    from_page = False  # it is a camera that was added on the page
    evenly_timed = False  # its frames have no times of their own, and none is missing
    warps: Mapping[int, np.ndarray] | None = None  # the camera's recorded motion, by frame number
    cuts: frozenset[int] | None = None  # the frames that begin another scene, if they are known
    connected = True  # False while a camera is away
    problem: str | None = None  # why it is away; safe to show
    reconnections = 0
    created_s: float | None = None  # a recording's own time of day, in seconds since 1970
    path: Path | None = None  # of a recording
    files: Sequence[Path] = ()  # that it reads
    homography: np.ndarray | None = None  # from its pixels to the ground, if it comes with one
    digest = ""  # distinguishes a recording from others of the same name and length
    origin = Origin()  # set when it joins a run
    calibration: "Calibration | None" = None  # with one, tracks get depth from the frames' scans
    lidar: "RecordedScans | None" = None  # where recorded scans are
    # Called between detection and tracking, for a live LiDAR whose scans come after the images.
    add_late_scan: Callable[[Frame], None] | None = None

    @property
    def period_s(self) -> float:
        """The usual time between frames."""
        return 1 / self.frame_rate

    @abstractmethod
    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        """The frames in order. Runs in a thread of its own; any long wait ends on `stop`."""

    def frames_in_span(self, stop: threading.Event) -> Iterator[Frame]:
        """The frames from `--start` to `--end`, numbered and timed as in the whole source."""
        found = False
        for frame in self.frames(stop):
            if frame.time >= self.span.end_s:
                break
            if frame.time >= self.span.start_s or not self.span.start_s:
                found, frame.source, frame.picture = True, self.name, self.turned(frame.picture)
                yield frame
        if self.span.start_s and not (found or stop.is_set()):
            raise self.nothing_in_span()

    def rotate(self, degrees: int) -> None:
        self.rotation = degrees
        self.size = self.size[::-1] if self.size and degrees % 180 else self.size

    def turned(self, picture: Picture) -> Picture:
        turn = self.rotation % 180 != 0, self.rotation in (90, 180), self.rotation in (180, 270)
        return TurnedPicture(picture, *turn) if self.rotation and picture else picture

    def nothing_in_span(self) -> InputError:
        start_s, end_s = self.span
        until = f" to --end {end_s:g}" if end_s < math.inf else " on"
        length = f" It lasts {self.length_s:g} s." if self.length_s else ""
        return InputError(f"{self.name} has no frame from --start {start_s:g}{until}.{length}")

    @property
    def count_in_span(self) -> int | None:
        """An estimate, as `frame_count` is."""
        start, end = (time_s * self.frame_rate for time_s in self.span)
        end = min(end, self.frame_count or math.inf)
        return max(math.ceil(end - 1e-3) - math.ceil(start - 1e-3), 1) if end < math.inf else None

    def sound(self, start_s: float) -> "Sound | None":
        """The sound, if it `has_sound`, from the time of a frame that was already read."""
        return None

    def keep_packets(self, seconds: float) -> None:  # noqa: B027 - only a stream must
        """From now on, `packets` may be asked for this much of the latest time."""

    def packets(self, from_s: float, to_s: float) -> "Iterable[Packet]":
        """The encoded packets of this time, from the keyframe before. Any thread may read them."""
        return ()

    def reads(self, path: Path) -> bool:
        """Whether writing to `path` would damage this source."""
        return any(same_file(path, file) for file in self.files)

    def close(self) -> None:  # noqa: B027 - not every source holds something
        """Release the file or device."""


def check_size(name: object, height: int, width: int) -> None:
    if height * width > MAX_PIXELS:
        raise InputError(
            f"{name} has frames of {width}x{height}, over the limit of {MAX_PIXELS // 10**6} "
            "megapixels. Scale it down first."
        )


def same_file(one: Path, other: Path) -> bool:
    """True through links and other spellings of a path, and for files that do not exist yet."""
    try:
        return one.samefile(other)
    except OSError:
        return one.resolve() == other.resolve()


def slug(name: str) -> str:
    """A source's name as part of a file's name."""
    return re.sub(r"[^\w.-]+", "_", name).strip("._")[:80] or "source"


class PushedSource(Source):
    """A source whose frames are handed over one by one, by a Python program or by ROS."""

    live = True

    def __init__(self, name: str, fps: float | None, has_pictures: bool = True) -> None:
        self.name, self.frame_rate, self.has_pictures = name, fps or DEFAULT_FPS, has_pictures
        self.count = self._breaks = 0
        self._timed = 0, 0.0  # the number and time of the latest frame that came with a time
        self._time_s = self._period_s = self._next_period_s = 0.0

    @property
    def period_s(self) -> float:
        """As measured, because a sender states no rate."""
        return self._period_s or super().period_s

    def frame(self, image: np.ndarray = NO_IMAGE, time_s: float | None = None) -> Frame:
        """The next frame. Without a time, it follows the last at the nominal rate."""
        if time_s is None:
            time_s = self._timed[1] + (self.count - self._timed[0]) / self.frame_rate
        else:
            self._timed = self.count, time_s
        if self.count and (gap_s := time_s - self._time_s) > 0:
            self._period_s = usual_s = self._next_period_s or min(gap_s, _BREAK_S)
            self._breaks += gap_s > max(_BREAK_S, _BREAK_PERIODS * usual_s)
            # One break changes it little, but it soon follows a sender that stays slow.
            self._next_period_s = min(gap_s, 4 * usual_s)
        self.count, self._time_s = self.count + 1, time_s
        image = lazy_image(self.turned(Picture(image)))
        return Frame(
            self.count, time_s, image, perf_counter(), breaks=self._breaks, source=self.name
        )

    def frames(self, stop: threading.Event) -> Iterator[Frame]:
        return iter(())
