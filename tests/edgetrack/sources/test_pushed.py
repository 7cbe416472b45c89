import pytest

from edgetrack.sources.base import PushedSource


@pytest.mark.parametrize(
    ("stamps_s", "breaks"),
    [
        ([0, 0.1, 0.2, 4, 4.1], 0),
        ([0, 10, 20, 30, 40], 0),  # a slow publisher
        ([0, 0.1, 60, 120, 120.1], 2),
        ([0, 600], 1),
        ([0, 0.1, *range(10, 200, 10)], 3),  # one that slows for good
    ],
)
def test_only_a_long_and_unusual_gap_is_a_break(stamps_s, breaks):
    source = PushedSource("topic", 10)
    assert [source.frame(time_s=stamp_s) for stamp_s in stamps_s][-1].breaks == breaks


def test_frames_without_a_time_follow_the_last_at_the_nominal_rate():
    source = PushedSource("frames", 10)
    times = [source.frame(time_s=time_s).time for time_s in (None, None, 3.0, None, None)]
    assert times == pytest.approx([0, 0.1, 3, 3.1, 3.2])
