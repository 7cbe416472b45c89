from unittest.mock import patch

import numpy as np
import pytest

from edgetrack.counting.speed import GroundPlane
from edgetrack.settings.live import Ground
from support.counted import Counted

METRES = np.array([(x, y) for y in (10, 15, 22, 30) for x in (-4, 0, 4)], float)


def seen(metres):
    """Through a pinhole 6 m above the ground."""
    return np.column_stack((320 + 500 * metres[:, 0] / metres[:, 1], 120 + 3000 / metres[:, 1]))


def logged(points, metres):
    ground = {"points": points.tolist(), "metres": metres.tolist()}
    with patch("edgetrack.counting.speed.log") as log:
        Counted(ground=ground).see({}).see({})
    return [
        [call.args[0] % call.args[1:] for call in level.call_args_list]
        for level in (log.info, log.warning)
    ]


def test_more_points_average_out_careless_clicks():
    rng, errors = np.random.default_rng(0), []
    for _ in range(20):
        clicked = seen(METRES) + rng.normal(0, 1, METRES.shape)
        planes = (GroundPlane(clicked[rows], METRES[rows]) for rows in ([0, 2, 9, 11], range(12)))
        errors.append([np.abs(each.positions_m(seen(METRES)) - METRES).mean() for each in planes])
    four, twelve = np.mean(errors, axis=0)
    assert twelve < 0.85 * four


@pytest.mark.parametrize("wrong", [None, 0, 4, 11])
def test_the_error_is_reported_and_a_wrong_point_is_named(wrong):
    clicked = seen(METRES) + np.random.default_rng(1).normal(0, 0.7, METRES.shape)
    metres = METRES + np.array([500_000, 5_700_000])
    if wrong is not None:
        metres[wrong, 0] += 2
    [info], warnings = logged(clicked, metres)
    assert "12 ground points fit to 0." in info
    assert [f"ground point {wrong + 1}," in each for each in warnings] == [True] * (
        wrong is not None
    )


def test_five_points_can_disagree_but_not_say_which_is_wrong():
    metres = METRES[[0, 2, 4, 9, 11]]
    assert not logged(seen(metres), metres)[1]
    assert "sixth" in logged(seen(metres), metres + 2 * np.eye(5, 2))[1][0]
    assert logged(seen(metres[[0, 1, 3, 4]]), metres[[0, 1, 3, 4]]) == [[], []]


def test_points_that_span_no_patch_are_refused():
    metres = METRES[[0, 3, 6, 9, 2]]
    with pytest.raises(ValueError, match="on one line"):
        Ground(points=seen(metres).tolist(), metres=metres.tolist())
