"""Shapes that change while tracks are counted."""

import numpy as np

from edgetrack.counting.counter import Counter
from edgetrack.counting.shapes import figures_after_edit
from edgetrack.result import Result
from edgetrack.settings.live import ShapesInForce
from tracker import Tracks

GATE = {"name": "gate", "points": [[100, 300], [500, 300]]}
YARD = {"name": "yard", "points": [[200, 200], [400, 200], [400, 400], [200, 400]]}


class Walker:
    """One person, who walks up and down x = 300."""

    def __init__(self, **shapes):
        self.counter = Counter(ShapesInForce(**shapes), "cam", {0: "person"})
        self.frame, self.y, self.events = 0, 150, []

    def redraw(self, **shapes):
        self.counter.settings = ShapesInForce(**shapes)
        return self

    def to(self, y):
        image = np.broadcast_to(np.uint8(0), (480, 640, 3))
        for place in np.linspace(self.y, y, 15):
            self.frame, self.y = self.frame + 1, place
            box = [280, self.y - 100, 320, self.y, 0, 0, 0, 0, 0]
            tracks = Tracks(np.array([[1, 0, 0]]), np.array([box], float))
            result = Result("cam", self.frame, self.frame / 10, image, None, tracks, {0: "person"})
            self.counts = self.counter.update(result, {1})
            self.events += self.counts.events
        return self

    def totals(self):
        return {name: (line["in"], line["out"]) for name, line in self.counts.lines.items()}


def test_a_new_line_counts_a_track_that_is_under_way():
    assert Walker().to(250).redraw(lines=[GATE]).to(400).totals() == {"gate": (1, 0)}


def test_dragging_a_line_over_a_track_or_flipping_it_counts_nothing():
    walker = Walker(lines=[GATE]).to(400)
    lower = GATE | {"points": [[100, 450], [500, 450]]}
    assert walker.redraw(lines=[lower]).to(400).totals() == {"gate": (1, 0)}
    flipped = GATE | {"points": GATE["points"][::-1]}
    assert walker.redraw(lines=[GATE]).to(400).redraw(lines=[flipped]).to(400).totals() == {
        "gate": (1, 0)
    }
    assert walker.to(200).totals() == {"gate": (2, 0)}


def test_totals_outlast_renaming_and_an_undone_deletion():
    walker = Walker(lines=[GATE]).to(400).to(305)
    door = GATE | {"name": "door", "id": "gate"}
    renamed = figures_after_edit(ShapesInForce(lines=[door]), "cam", walker.counts, (640, 480))
    assert renamed["lines"] == {"door": walker.counts.lines["gate"] | {"id": "gate"}}
    assert walker.redraw(lines=[door]).to(200).totals() == {"door": (1, 1)}
    assert walker.redraw().to(400).totals() == {}
    assert walker.redraw(lines=[door]).to(200).totals() == {"door": (1, 2)}


def test_another_line_of_the_same_name_starts_at_zero():
    walker = Walker(lines=[GATE]).to(400).redraw().to(400)
    assert walker.redraw(lines=[GATE | {"id": "new"}]).to(200).totals() == {"gate": (0, 1)}
    assert [event.get("shape_id") for event in walker.events if "line" in event] == [None, "new"]


def test_deleting_a_line_leaves_its_twin_alone():
    twin = GATE | {"name": "twin"}
    walker = Walker(lines=[GATE]).to(400).redraw(lines=[GATE, twin]).to(200)
    assert walker.redraw(lines=[twin]).to(200).totals() == {"twin": (0, 1)}


def test_entries_and_exits_add_up_as_a_zone_is_moved_and_deleted():
    aside = YARD | {"points": [[x + 200, y] for x, y in YARD["points"]]}
    walker = Walker(zones=[YARD]).to(300)
    for zones, occupancy in (([aside], [0]), ([YARD], [1]), ([], []), ([YARD], [1])):
        walker.redraw(zones=zones).to(300)
        assert [zone["occupancy"] for zone in walker.counts.zones.values()] == occupancy
    kinds = [event["type"] for event in walker.events if "zone" in event]
    assert kinds == ["zone_entered", "zone_left", "zone_entered"]  # the deletion was undone
    walker.redraw().to(300)
    (left, ended) = walker.counter.expire(99, set()).events[1:]
    assert (left["type"], left["zone"], ended["type"]) == ("zone_left", "yard", "track_ended")


def test_a_shape_of_another_models_class_counts_nothing_and_says_so(caplog):
    walker = Walker().redraw(lines=[GATE | {"classes": ["forklift"]}]).to(400)
    assert walker.totals() == {"gate": (0, 0)}
    assert "forklift" in caplog.text


def test_before_the_first_frame_the_figures_have_the_keys_of_later_ones():
    walker = Walker(lines=[GATE], zones=[YARD]).to(150)
    coming = figures_after_edit(walker.counter.settings, "cam", None, None)
    assert coming == {"lines": walker.counts.lines, "zones": walker.counts.zones}
