import numpy as np
import pytest

from detectors.focus import targets
from detectors.focus.canvas import Region, merged, overlaps, pack
from detectors.focus.change import GreyFrame
from detectors.focus.planner import Search
from detectors.picture import Picture
from support.focus import RedFinder, ground, with_objects

SHAPES = [(128, 128), (256, 288), (480, 640)]


@pytest.mark.parametrize("seed", range(20))
def test_packed_regions_stay_apart_and_keep_what_was_asked_for(seed):
    random = np.random.default_rng(seed)
    corners = random.integers(0, 500, (random.integers(1, 12), 2))
    asked = np.hstack([corners, corners + random.integers(1, 120, corners.shape)])
    regions = merged([Region(*box, random.uniform(0.3, 1.2)) for box in asked.tolist()])
    layout = pack(regions, SHAPES).filled((620, 620))
    assert (overlaps(layout.places, layout.places)[0] > 0).sum() == len(regions)
    assert (layout.places >= 0).all()
    assert (layout.places[:, 2:] <= layout.shape[::-1]).all()
    assert layout.regions.clip(0, 620).tolist() == layout.regions.tolist()
    assert (overlaps(asked, layout.regions)[1].max(axis=1) > 0.999).all()


def test_regions_that_fit_no_canvas_are_not_packed():
    assert pack([Region(0, 0, 400, 400, 1.0)], SHAPES[:2]) is None


def test_boxes_come_back_once_and_those_cut_off_are_set_apart():
    image = with_objects(ground(), [[100, 100, 30, 70], [185, 100, 30, 70], [610, 0, 30, 70]])
    regions = [Region(80, 80, 200, 190, 1.0), Region(90, 90, 150, 180, 0.8)]
    layout = pack([*regions, Region(590, 0, 640, 90, 1.2)], SHAPES)
    whole, cut = layout.read(RedFinder().boxes_in(layout.draw(Picture(image))), (480, 640))
    found = whole[np.argsort(whole[:, 0]), :4]
    np.testing.assert_allclose(found, [[100, 100, 130, 170], [610, 0, 640, 70]], atol=1.5)
    np.testing.assert_allclose(cut[:, :4], [[185, 100, 200, 170]], atol=1.5)


@pytest.mark.parametrize("height", [30, 80, 300])
def test_flow_finds_a_shift_and_fails_where_the_object_has_gone(height):
    width, shift = height // 2, np.array([height // 15, -height // 30])
    before = GreyFrame.of(Picture(with_objects(ground(), [[200, 100, width, height]])))
    after = GreyFrame.of(
        Picture(with_objects(ground(), [[200 + shift[0], 100 + shift[1], width, height]]))
    )
    box = np.array([[200.0, 100, 200 + width, 100 + height]])
    moved, holds = targets.carry(before, after, box, box)
    assert holds.all()
    np.testing.assert_allclose(moved, box + np.tile(shift, 2), atol=height / 60)
    assert not targets.carry(
        before, GreyFrame.of(Picture(np.zeros((*after.full.shape, 3), np.uint8))), box, box
    )[1].any()


@pytest.mark.parametrize("frame", [(2160, 3840), (1080, 1920), (3000, 700)])
def test_tiles_cover_the_frame_in_turn(frame):
    whole = RedFinder().input_size(*frame)
    search, seen = Search(frame, whole, 640 / max(frame)), np.zeros(frame, bool)
    for _ in range(30):
        tile = search.next_tile()
        (x1, y1, x2, y2), place = tile.regions[0], tile.places[0]
        seen[y1:y2, x1:x2] = True
        assert tile.shape == whole
        assert place[2] / (x2 - x1) > 0.54
    assert seen.all()
