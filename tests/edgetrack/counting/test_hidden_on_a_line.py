"""Tracks that wait, hide or are cut short on a line or a zone's edge, through the real tracker."""

import numpy as np
import pytest

from edgetrack.counting.counter import Counter
from edgetrack.result import Result
from edgetrack.settings.live import CountingSettings
from tracker import Tracker, Tracks

SIDE = 4000
IMAGE = np.broadcast_to(np.uint8(0), (SIDE, SIDE, 3))
SEEDS = range(24)


class Way:
    """A seeded object, and a line across its way. The zone lies beyond the line.

    Places are along the way, in box sizes from the line.
    """

    def __init__(self, seed, heading_deg=None, noise=0.015):
        self.rng = rng = np.random.default_rng(seed)
        self.fps, self.noise = rng.choice([5, 10, 15, 30]), noise
        self.size = rng.uniform(40, 200) * np.array([rng.choice([0.4, 1, 2]), 1])
        self.unit, self.speed = np.sqrt(self.size.prod()), rng.uniform(0.4, 1.2)
        turn = np.radians(45 * (seed % 8) if heading_deg is None else heading_deg)
        self.ahead = np.array([np.cos(turn), np.sin(turn)])
        self.anchor = "centre" if seed % 3 == 2 else "bottom"
        self.place, self.boxes = -2.0, []

    def box(self):
        x, y = SIDE / 2 + self.place * self.unit * self.ahead
        width, height = self.size
        y += height / 2 * (self.anchor == "centre")
        box = np.array([x - width / 2, y - height, x + width / 2, y])
        return box + self.rng.normal(0, self.noise, 4) * np.tile(self.size, 2)

    def walk(self, to):
        steps = int(abs(to - self.place) / self.speed * self.fps) + 2
        for place in np.linspace(self.place, to, steps):
            self.place = place
            self.boxes.append(self.box())
        return self

    def wait(self, seconds):
        self.boxes += [self.box() for _ in range(int(seconds * self.fps))]
        return self

    def cut(self, first, last, edge, share, ramp_s=0.0):
        """Move one edge of some frames' boxes inwards, at once or gradually."""
        for frame in range(first, last):
            part = min(1, min(frame - first + 1, last - frame) / max(ramp_s * self.fps, 1))
            self.boxes[frame][edge] += part * share * self.size[edge % 2] * (1 if edge < 2 else -1)
        return self

    def tracked(self):
        tracker = Tracker(frame_rate=self.fps, report_hidden=True)
        for frame, box in enumerate(self.boxes):
            yield tracker.update([] if box is None else [[*box, 0.9, 0]], time=frame / self.fps)

    def given(self, predicted=()):
        """The boxes as one track, whatever a tracker would make of them."""
        for frame, box in enumerate(self.boxes):
            rows = 0 if box is None else 1
            values = np.zeros((rows, 9))
            values[:, :4] = box if rows else 0
            yield Tracks(np.tile([1, 0, -(frame in predicted)], (rows, 1)), values)

    def events(self, tracks=None):
        """The line's directions in order. The zone must tell the same story."""
        left = np.array([self.ahead[1], -self.ahead[0]])
        corners = SIDE / 2 + 1300 * np.array([-left, left, left + self.ahead, self.ahead - left])
        settings = CountingSettings(
            lines=[{"name": "line", "points": corners[:2].tolist()}],
            zones=[{"name": "zone", "points": corners.tolist()}],
            anchor=self.anchor,
        )
        counter, events, names = Counter(settings, "cam", {0: "thing"}), [], {0: "thing"}
        for frame, found in enumerate(tracks or self.given()):
            result = Result("cam", frame + 1, frame / self.fps, IMAGE, None, found, names)
            events += counter.update(result, {1, *found.ids.tolist()}).events
        self.zone = [{"zone_entered": "in", "zone_left": "out"}.get(e["type"]) for e in events]
        self.zone = [direction for direction in self.zone if direction]
        return [event["direction"] for event in events if event["type"] == "line_crossed"]

    def counts(self, tracks=None):
        line = self.events(tracks)
        assert self.zone == line
        return line


@pytest.mark.parametrize("seed", SEEDS)
def test_a_long_wait_on_the_line_with_jitter_and_sway(seed):
    way = Way(seed, noise=0.03).walk(0).wait(3)
    for _ in range(5):
        way.walk(0.09).wait(1).walk(-0.09).wait(1)
    assert way.walk(2).counts(way.tracked()) == ["in"]


@pytest.mark.parametrize("seed", SEEDS)
def test_predicted_boxes_that_run_over_the_line_count_nothing(seed):
    way = Way(seed).walk(-0.3)
    first = len(way.boxes)
    predicted = range(first, len(way.walk(1).boxes))
    way.place = -0.3
    assert way.wait(1).counts(way.given(predicted)) == []
    assert way.walk(2).counts(way.given(predicted)) == ["in"]


@pytest.mark.parametrize("seed", SEEDS)
def test_hidden_while_it_waits_and_while_it_crosses(seed):
    way = Way(seed)
    way.walk(way.rng.uniform(-0.3, 0.3)).wait(1)
    way.boxes += [None] * int(0.8 * way.fps)
    assert way.wait(1).walk(2).counts(way.tracked()) == ["in"]

    way = Way(seed).walk(-0.5)
    way.boxes += [None] * int(3 * way.fps)
    way.place = 0.5
    assert way.walk(2).counts() == ["in"]


@pytest.mark.parametrize("edge", range(4))
@pytest.mark.parametrize("seed", SEEDS)
def test_cut_short_while_it_waits_beside_the_line(seed, edge):
    way = Way(seed)
    way.walk(way.rng.uniform(-0.35, 0.35)).wait(way.rng.uniform(0.2, 2))
    for _ in range(2):
        first, last = len(way.boxes), len(way.wait(way.rng.uniform(1, 5)).boxes)
        way.cut(first, last, edge, way.rng.uniform(0.2, 0.7), way.rng.choice([0, 0.5, 2])).wait(1)
    assert way.walk(2).counts() == ["in"]


@pytest.mark.parametrize(("heading_deg", "start"), [(90, 0.2), (270, -0.6)])
@pytest.mark.parametrize("seed", SEEDS)
def test_cut_short_while_it_walks(seed, heading_deg, start):
    way = Way(seed, heading_deg)
    first, last = len(way.walk(start).boxes), len(way.walk(start + 0.35).boxes)
    way.walk(3).cut(first, last, 3, way.rng.uniform(0.4, 0.6))
    assert way.counts() == ["in"]


@pytest.mark.parametrize("seed", SEEDS)
def test_something_passes_in_front_of_a_track_that_waits(seed):
    way = Way(seed)
    way.walk(way.rng.uniform(-0.2, 0.2)).wait(2)
    for edge in (0, 2):
        first, last = len(way.boxes), len(way.wait(3).boxes)
        way.cut(first, last, edge, 0.6, 1.5)
    assert way.wait(1).walk(2).counts(way.tracked()) == ["in"]


@pytest.mark.parametrize("seed", range(0, 24, 3))
def test_coming_into_full_view_is_no_crossing(seed):
    way = Way(seed, heading_deg=270)
    way.place = -0.2
    last = len(way.wait(2).boxes)
    assert way.wait(2).cut(0, last, 3, 0.65).events() == []
    assert way.walk(2).events() == ["in"]


@pytest.mark.parametrize("seed", SEEDS)
def test_someone_who_turns_back_counts_both_ways(seed):
    way = Way(seed).walk(0).wait(seed % 4).walk(0.6).wait(0.4).walk(-0.6).wait(0.4).walk(2)
    assert way.counts(way.tracked()) == ["in", "out", "in"]


@pytest.mark.parametrize("seed", SEEDS)
def test_someone_who_crouches_for_good_still_crosses(seed):
    way = Way(seed).walk(-1)
    way.size[1] *= 0.6
    assert way.walk(1.2).counts() == ["in"]


@pytest.mark.parametrize("camera_m", [1.2, 1.7, 3, 6])
@pytest.mark.parametrize("seed", range(6))
def test_someone_who_walks_away_and_shrinks_is_not_cut_short(seed, camera_m):
    way = Way(3 * seed, heading_deg=270)
    times_s = np.arange(0, 6 / way.speed, 1 / way.fps)
    away_m = 4 + way.speed * times_s  # the line is at 7 m
    for ranges_m, expected in ((away_m, ["in"]), (away_m[::-1], ["in", "out"])):
        for time_s, range_m in zip(times_s, ranges_m, strict=True):
            half_m = 0.3 * (1 + 0.1 * np.sin(11 * time_s))  # arms swing
            box_m = np.array([1 - half_m, camera_m - 1.7, 1 + half_m, camera_m])
            box = 700 * (box_m + way.rng.normal(0, 0.015, 4)) / range_m
            way.boxes.append(box + SIDE / 2 - np.array([0, 100, 0, 100]) * camera_m)
        assert way.counts() == expected
