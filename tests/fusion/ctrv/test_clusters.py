import numpy as np
import pytest
from scipy.cluster.hierarchy import fclusterdata

from fusion.calibration import Calibration
from fusion.ctrv.motion import rotation
from fusion.ctrv.sensors import SMALL, VEHICLE, candidates, cluster, locate


@pytest.mark.parametrize("seed", range(5))
def test_clusters_are_single_linkage(seed):
    places = np.random.default_rng(seed).integers(-60, 60, (300, 2)) / 10
    ours, theirs = cluster(places, 0.55), fclusterdata(places, 0.55, "distance")
    assert 5 < len(set(ours)) < 200
    assert ((ours[:, None] == ours) == (theirs[:, None] == theirs)).all()


def near_faces(centre, heading):
    """The points of a 4.0 by 1.7 m outline that face the origin."""
    along, faces = np.linspace(-1, 1, 60)[:, None], []
    for normal, half in (((2.0, 0), (0, 0.85)), ((0, 0.85), (2.0, 0))):
        for side in (1, -1):
            outward = rotation(heading) @ normal * side
            if outward @ (centre + outward) < 0:
                faces.append(centre + outward + along * (rotation(heading) @ half))
    return np.vstack(faces)


@pytest.mark.parametrize(
    ("centre", "heading"), [((20, 0), 0), ((12, 4), 0), ((4, -5), 0.1), ((15, 0), 1.5)]
)
def test_a_cars_centre_is_found_from_whichever_faces_show(centre, heading):
    places = near_faces(np.array(centre, float), heading)
    found = candidates(places, np.ones(len(places)), np.zeros(len(places), bool), 0.5)
    (car,) = (candidate for candidate in found if candidate.kind == VEHICLE)
    assert np.hypot(*(places.mean(axis=0) - centre)) > 0.5
    np.testing.assert_allclose(car.position, centre, atol=0.1)
    assert car.axis == pytest.approx(heading, abs=0.03)


def test_a_person_is_a_centroid_and_kerbs_walls_and_strays_are_nothing():
    person = np.random.default_rng(0).normal((8, 2), 0.08, (40, 2))
    wall = np.column_stack([np.linspace(0, 30, 300), np.full(300, -6)])
    places = np.vstack([person, wall, [[20, 5]], person + 5])
    heights = np.r_[np.full(341, 1.6), np.full(40, 0.3)]
    (found,) = candidates(places, heights, np.zeros(len(places), bool), 0.5)
    assert found.kind == SMALL
    np.testing.assert_allclose(found.position, person.mean(axis=0))
    assert candidates(places[:0], heights[:0], np.zeros(0, bool), 0.5) == []


def test_a_box_is_placed_by_its_height_with_its_variance_along_the_ray():
    calibration = Calibration([[700, 0, 600], [0, 700, 180], [0, 0, 1]], np.eye(4))
    box = np.array([[730.0, 170, 750, 170 + 700 * 1.7 / 20]])
    positions, noise = locate(box, np.array([[0.4, 0.4, 1.7]]), calibration, (1200, 360))
    np.testing.assert_allclose(positions, [[20.2, -4.04]])
    variances, axes = np.linalg.eigh(noise[0])
    assert variances[1] > 100 * variances[0]
    assert axes[1, 1] / axes[0, 1] == pytest.approx(-0.2)
