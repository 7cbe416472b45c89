"""Re-identifying people who return, from simulated embeddings."""

import numpy as np
import pytest

from support.sites import SIZE, Camera, tracked
from tracker import SiteTracker, View

FPS = 10


class Scene:
    """People stand at given places in the picture. `common` makes all their embeddings alike."""

    def __init__(self, common=1.0, **settings):
        self.site, self.random = SiteTracker(**settings), np.random.default_rng(0)
        self.looks = common * self.random.normal(size=64) + self.random.normal(size=(50, 64))
        self.time_s, self.embedded, self.merges = 0.0, 0, []
        self.site.set_camera("a", SIZE)
        self.site.set_camera("b", SIZE)

    def show(self, seconds, people, camera="a", boxes=None):
        """`people` maps each of the camera's tracks to a person. Gives the last frame's IDs."""
        if boxes is None:
            boxes = [[30 + 70 * k, 200, 70 + 70 * k, 300, 0.9, 0] for k in range(len(people))]
        rows = np.column_stack([np.reshape(boxes, (-1, 6)), list(people)])
        person_at = dict(zip(rows[:, 0].tolist(), people.values(), strict=True))

        def embed(wanted):
            self.embedded += len(wanted)
            looks = self.looks[[person_at[x] for x in wanted[:, 0].tolist()]]
            return looks + 0.4 * self.random.normal(size=looks.shape)

        for _ in range(round(seconds * FPS)):
            self.time_s += 1 / FPS
            found = self.site.update({camera: View(rows, embed=embed)}, self.time_s)[camera]
            self.merges += self.site.merges
        return found.ids.tolist()


@pytest.mark.parametrize("common", [0, 1, 2])
@pytest.mark.parametrize("camera", ["a", "b"])
def test_a_return_is_recognised_and_a_stranger_is_not_whatever_the_models_scale(common, camera):
    scene = Scene(common)
    assert scene.show(8, {1: 0, 2: 1, 3: 2}) == [1, 2, 3]
    scene.show(20, {})
    assert scene.show(3, {7: 2, 8: 9}, camera) == [3, 5]
    assert scene.merges == [(4, 3)]


def test_a_return_is_found_in_a_large_gallery():
    scene = Scene()
    for first in range(0, 45, 3):
        scene.show(5, {person + 1: person for person in range(first, first + 3)})
    assert len(scene.site.known_ids) == 45
    assert scene.show(3, {100: 4}) == [5]


def test_people_who_come_one_at_a_time():
    scene = Scene()
    assert [scene.show(8, {track: person}) for track, person in enumerate([0, 1, 0], 1)] == [
        [1],
        [2],
        [1],
    ]


def test_one_of_two_who_look_alike_gets_a_new_id():
    scene = Scene()
    scene.looks[1] = scene.looks[0]
    scene.show(8, {track: track - 1 for track in range(1, 9)})
    scene.show(20, {})
    assert scene.show(3, {20: 0, 21: 5}) == [9, 6]


def test_nobody_is_matched_to_a_person_in_the_same_frame():
    scene = Scene()
    scene.show(8, {1: 0, 2: 1, 3: 2})
    assert scene.show(4, {1: 0, 2: 1, 3: 2, 4: 0}) == [1, 2, 3, 4]


def test_a_newcomer_beside_a_lookalike_keeps_one_id():
    scene = Scene()
    scene.show(8, {1: 0, 2: 1, 3: 2})
    ids = {scene.show(1 / FPS, {1: 0, 2: 1, 3: 2, 4: 2})[3] for _ in range(20)}
    assert ids == {4}
    assert not scene.merges


def test_two_tracks_that_swapped_get_their_ids_back():
    scene = Scene()
    scene.show(10, {1: 0, 2: 1, 3: 2})
    assert scene.show(4, {1: 1, 2: 0, 3: 2}) == [2, 1, 3]
    assert not scene.merges


@pytest.mark.parametrize(("away_s", "expected"), [(2, 4), (60, 1)])
def test_a_return_needs_enough_time_to_travel(away_s, expected):
    scene, cameras = Scene(), {"a": Camera(0.0), "b": Camera(0.0, np.array([0.0, 100.0]))}
    for name, camera in cameras.items():
        scene.site.set_camera(name, SIZE, camera.homography)
    places = np.array([(0, -3), (0, 0), (0, 3)])
    scene.show(8, {1: 0, 2: 1, 3: 2}, "a", cameras["a"].boxes(places))
    scene.show(away_s, {})
    assert scene.show(3, {1: 0}, "b", cameras["b"].boxes(np.array([(0, 100)]))) == [expected]


@pytest.mark.parametrize("settings", [{"forget_after_s": 10}, {"gallery_size": 1}])
def test_appearance_is_forgotten(settings):
    scene = Scene(**settings)
    scene.show(8, {1: 0, 2: 1, 3: 2})
    scene.show(1, {2: 1})
    scene.show(12, {})
    assert scene.site.known_ids <= {2}
    assert scene.show(3, {7: 0}) == [4]


def test_embeddings_are_rate_limited():
    scene = Scene(embeddings_per_s=2.5)
    scene.show(20, {track: track for track in range(1, 9)})
    assert 30 < scene.embedded <= 2.5 * 20 + 12


def test_only_clear_detected_boxes_are_embedded():
    site, asked = SiteTracker(), []
    site.set_camera("a", SIZE)
    lefts = {"clear": 300, "at the edge": 0, "overlapping": 100, "overlapped": 115, "carried": 400}
    boxes = tracked(np.array([[x, 200, x + 40, 300, 0.9, 0] for x in lefts.values()]))

    def embed(wanted):
        asked.extend(wanted[:, 0].tolist())
        return np.ones((len(wanted), 4))

    for frame in range(30):
        site.update({"a": View(boxes, embed=embed, carried=np.arange(5) == 4)}, frame / FPS)
    assert set(asked) == {lefts["clear"]}


@pytest.mark.parametrize(
    ("box", "expected"),
    [([300, 220, 320, 270], 4), ([610, 220, 630, 270], 1), ([250, 150, 330, 350], 1)],
    ids=["far away in the middle", "far away at an edge", "as near as before"],
)
def test_whoever_left_by_the_edge_does_not_return_far_away_in_the_middle(box, expected):
    scene = Scene()
    boxes = [[x, 150, x + 80, 350, 0.9, 0] for x in (10, 200, 400)]
    scene.show(8, {1: 0, 2: 1, 3: 2}, boxes=boxes)
    scene.show(20, {})
    assert scene.show(3, {4: 0}, boxes=[[*box, 0.9, 0]]) == [expected]


def test_a_late_match_keeps_the_id_that_was_in_view_longer():
    scene = Scene()
    scene.show(8, {1: 0, 2: 1, 3: 2})
    assert scene.show(1, {4: 3}) == [4]
    scene.show(5, {})
    scene.show(4, {5: 3}, boxes=[[0, 200, 40, 300, 0.9, 0]])  # at the edge, so not embedded
    assert scene.show(2, {5: 3}) == [5]
    assert scene.merges == [(4, 5)]


def test_a_track_does_not_take_the_id_of_someone_who_has_only_changed_in_looks():
    scene = Scene()
    scene.show(10, {1: 0, 2: 1, 3: 2})
    scene.looks[10] = scene.looks[1] + 1.5 * scene.random.normal(size=64)
    assert scene.show(3, {1: 1, 2: 10, 3: 2}) == [1, 2, 3]
