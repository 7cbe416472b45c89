import csv
import random
from collections import Counter
from datetime import datetime

import numpy as np
import pytest

from edgetrack import InputError
from edgetrack.outputs.history import History, Query, as_csv, parse_time, parse_zone
from edgetrack.outputs.history.writer import Entry
from support.history import NOON, crossing, make_history

UTC = parse_zone("UTC")


def lines_of(rows):
    return [row for row in rows if row["kind"] == "line"]


def test_a_gap_has_no_figures_and_a_quiet_period_has_zeros(tmp_path):
    watched = [(NOON, NOON + 1800), (NOON + 3000, NOON + 3600)]
    entries = [crossing(NOON), crossing(NOON + 899.999, "out"), crossing(NOON + 3100, label="dog")]
    history = make_history(tmp_path / "h.db", watched, entries)
    rows = lines_of(history.counts(every="15m", zone=UTC))
    assert [(row["start"][11:], row["in"], row["out"], row["gap_s"]) for row in rows] == [
        ("12:00:00+00:00", 1, 1, 0),
        ("12:15:00+00:00", 0, 0, 0),
        ("12:30:00+00:00", None, None, 900),
        ("12:45:00+00:00", 1, 0, 300),
    ]
    assert history.watched() == {"cam": watched}
    by_class = lines_of(history.counts(by_class=True))
    assert [(row["class"], row["in"]) for row in by_class] == [("dog", 1), ("person", 1)]
    assert lines_of(history.counts(Query(NOON + 1, label="person")))[0]["in"] == 0
    assert history.counts(Query(source="other")) == []


@pytest.mark.parametrize(
    ("zone", "day", "hours"),
    [
        ("Europe/Berlin", "2026-03-29", 23),
        ("Europe/Berlin", "2026-10-25", 25),
        ("America/Santiago", "2026-09-06", 23),  # it has no midnight
        ("America/Santiago", "2026-04-04", 25),
        ("Asia/Kathmandu", "2026-03-29", 24),
    ],
)
def test_intervals_follow_the_clock_on_the_wall(tmp_path, zone, day, hours):
    zone, dice = parse_zone(zone), random.Random(1)
    start = parse_time(day, zone)
    end = start + 3600 * hours
    times = [round(dice.uniform(start - 9000, end + 9000), 3) for _ in range(400)]
    history = make_history(tmp_path / "h.db", [(start - 9000, end + 9000)], map(crossing, times))
    walls = [datetime.fromtimestamp(time, zone) for time in times]
    days = {row["start"][:10]: row for row in lines_of(history.counts(every="1d", zone=zone))}
    assert {d: row["in"] for d, row in days.items()} == Counter(str(w.date()) for w in walls)
    assert days[day]["watched_s"] == 3600 * hours
    by_hour = Counter(w.replace(minute=0, second=0, microsecond=0).isoformat() for w in walls)
    rows = lines_of(history.counts(Query(start, end), "1h", zone))
    assert len(rows) == hours
    assert all(row["in"] == by_hour[row["start"]] for row in rows)
    for every in ("7m", "2h", "6h", "1w"):
        assert sum(row["in"] or 0 for row in lines_of(history.counts(Query(), every, zone))) == 400


def test_pages_hold_every_event_once_and_pictures_belong_to_theirs(tmp_path):
    entries = [crossing(NOON + n // 3, "in" if n % 2 else "out") for n in range(20)]
    entries[5].picture = np.zeros((8, 8, 3), np.uint8)
    history = make_history(tmp_path / "h.db", [], entries)
    seen = history.events(limit=4)
    while page := history.events(limit=4, before=seen[-1].id):
        seen += page
    assert [stored.id for stored in seen] == list(range(20, 0, -1))
    assert [stored.id for stored in seen if stored.has_picture] == [6]
    assert history.picture(6)[:2] == b"\xff\xd8"
    assert history.picture(7) is None is history.picture(10**30)
    assert len(history.events(Query(direction="in", types=("line_crossed",)))) == 10


def test_a_new_type_of_event_needs_no_new_schema(tmp_path):
    event = {"type": "something_new", "source": "cam", "path": [[1, 2]]}
    history = make_history(tmp_path / "h.db", [], [Entry(1000, "run", event)])
    assert history.events(Query(types=("something_new",)))[0].event == event
    assert {(row["in"], row["objects"]) for row in history.counts()} == {(None, None)}


def test_names_stay_text(tmp_path):
    name = "=1+1'); DROP TABLE events; --"
    entries = [crossing(NOON, line=name)]
    history = make_history(tmp_path / "h.db", [(NOON, NOON + 9)], entries, [name])
    (row,) = csv.DictReader(as_csv(history.counts(Query(shape=name))).splitlines())
    assert (row["name"], row["in"]) == (f"'{name}", "1")


def test_drawn_shapes_are_kept(tmp_path):
    history = History(tmp_path / "h.db", create=True)
    assert history.load_shapes() is None is history.extent()
    history.save_shapes({"lines": [1]})
    history.save_shapes({"lines": []})
    assert History(tmp_path / "h.db").load_shapes() == {"lines": []}
    assert [path.name for path in tmp_path.iterdir()] == ["h.db"]


@pytest.mark.parametrize("every", ["0m", "15", "1.5h", "36h", "1s", "soon"])
def test_bad_intervals(tmp_path, every):
    with pytest.raises(InputError, match="interval"):
        make_history(tmp_path / "h.db", [(NOON, NOON + 9)]).counts(Query(0), every)


def test_the_csv_has_the_visitors_and_those_who_prove_to_be_one_count_once(tmp_path):
    def told(after_s, kind, track, **more):
        event = {"type": kind, "source": "cam", "class": "person", "track": track}
        event |= {"run": f"recording {after_s}", "site_run": "a"}
        return Entry(round(1000 * (NOON + after_s)), "a", event | more)

    entries = [told(track, "visit_started", track) for track in (1, 2, 3, 4)]
    entries += [told(130, "visit_ended", 4, duration_s=126.0)]
    entries += [told(190 + n, "identities_merged", 2 - n, merged=3 - n) for n in (0, 1)]
    history = make_history(
        tmp_path / "h.db", [(NOON, NOON + 60), (NOON + 120, NOON + 200)], entries
    )

    def figures(**filters):
        text = history.csv(Query(NOON, NOON + 180, **filters), "1m", parse_zone("UTC"))
        rows = [row for row in csv.DictReader(text.splitlines()) if row["kind"] == "site"]
        return [(row["visitors"], row["visits"], row["max_visit_s"]) for row in rows]

    assert figures() == [("2", "0", ""), ("", "", ""), ("0", "1", "126.0")]
    assert figures(label="car") == figures(source="cam") == []
