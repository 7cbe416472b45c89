import csv
import json
import re
import subprocess
from collections import Counter
from datetime import datetime

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.outputs.history import History, Query
from edgetrack.outputs.history.tables import duration
from support.browser import chromium
from support.cli import MAIN, read_jsonl, refused, run_here
from support.counting import PETS_LINES
from support.history import NOON, crossing, make_history

JUNCTION = [[430, 200], [620, 200], [640, 340], [420, 340]]
MARKUP = '<img src=x onerror="document.title=1">&'
COUNTING = {
    "lines": [{"name": name, "points": points} for name, points in PETS_LINES.items()],
    "zones": [{"name": MARKUP, "points": JUNCTION}],
    "ground": {
        "points": [[200, 200], [700, 200], [760, 560], [20, 560]],
        "metres": [[0, 18], [17, 18], [14, 0], [2, 0]],
    },
}


@pytest.fixture(scope="module")
def pets(pets_video, tmp_path_factory):
    """The folder of a run across the moment at which Berlin's clocks go forward, and its frames."""
    folder = tmp_path_factory.mktemp("pets")
    results = edgetrack.track(
        pets_video,
        detections=pets_video.parent / "gt/gt.txt",
        counting=COUNTING,
        start_time="2026-03-29T01:59:20+01:00",
        history=folder / "h.db",
        events=folder / "e.jsonl",
        counts=folder / "c.json",
    )
    return folder, [(r.counts.zones[MARKUP]["occupancy"], r.tracks.boxes) for r in results]


def ask(*arguments):
    done = run_here("history", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def rows_of(*arguments):
    return list(csv.DictReader(ask(*arguments, "--csv", "-").splitlines()))


def test_the_events_are_those_of_the_events_file(pets):
    folder, _ = pets
    assert ask(folder / "h.db", "--events") == (folder / "e.jsonl").read_text()
    events = read_jsonl(folder / "e.jsonl")
    later = ask(folder / "h.db", "--events", "--shape", "left", "--from", "2026-03-29T01:00Z")
    expected = [e for e in events if e.get("line") == "left" and e["time"] >= 40]
    assert list(map(json.loads, later.splitlines())) == expected != []


@pytest.mark.parametrize("every", ["7s", "1m", "15m", "1d"])
def test_intervals_add_up_to_the_totals(pets, every):
    folder, _ = pets
    summary, sums = json.loads((folder / "c.json").read_text()), Counter()
    for row in rows_of(folder / "h.db", "--every", every, "--timezone", "Europe/Berlin"):
        sums.update({(row["name"], k): int(row[k] or 0) for k in ("in", "out", "entries", "exits")})
    shapes = summary["lines"] | summary["zones"]
    assert all(shapes[name].get(key, 0) == n for (name, key), n in sums.items() if name)
    assert sums["middle", "in"] == summary["lines"]["middle"]["in"] > 10


def test_occupancy_dwell_and_speeds_agree_with_the_frames_and_events(pets):
    folder, frames = pets
    events = read_jsonl(folder / "e.jsonl")
    rows = rows_of(folder / "h.db", "--every", "10s", "--timezone", "Europe/Berlin")
    zone = [row for row in rows if row["kind"] == "zone"]
    assert [row["start"][11:] for row in zone[3:5]] == ["01:59:50+01:00", "03:00:00+02:00"]
    for place, row in enumerate(zone):
        inside = [number for number, _ in frames[100 * place : 100 * place + 100]]
        assert int(row["max_occupancy"]) == max(inside)
        assert float(row["mean_occupancy"]) == pytest.approx(np.mean(inside), abs=0.001)
        stays = [e["dwell_s"] for e in events if "dwell_s" in e and e["time"] // 10 == place]
        assert float(row["mean_dwell_s"] or 0) == pytest.approx(np.mean(stays or 0), abs=0.001)
    speeds = [e["speed_m_s"] for e in events if e.get("line") == "middle" and e["speed_m_s"]]
    assert f"{3.6 * np.mean(speeds):.1f} km/h" in ask(folder / "h.db", "--shape", "middle")
    spread = History(folder / "h.db").distributions()["video", "line", "middle"]
    expected = np.percentile(speeds, 85, method="inverted_cdf")
    assert spread.percentile(85) == pytest.approx(expected, abs=0.006)


def test_pictures_and_the_heat_map(pets):
    folder, frames = pets
    history = History(folder / "h.db")
    for stored in history.events(Query(types=("line_crossed", "zone_entered")), limit=1000):
        picture = cv2.imdecode(np.frombuffer(history.picture(stored.id), np.uint8), 1)
        assert 60 < max(picture.shape) <= 240
    boxes = np.concatenate([boxes for _, boxes in frames])
    seconds = history.heat_map(Query()).seconds
    assert seconds.sum() == pytest.approx(len(boxes) / 10, rel=0.001)
    left = (boxes[:, 0] + boxes[:, 2]) / 2 < 384
    assert seconds[:, :48].sum() == pytest.approx(left.sum() / 10, rel=0.001)


def test_the_report_stands_alone_and_fits_a_phone(pets, tmp_path):
    folder, _ = pets
    ask(folder / "h.db", "--html", tmp_path / "r.html", "--timezone", "Europe/Berlin")
    assert not re.search(r'<script|(?:href|src)="(?!data:)', (tmp_path / "r.html").read_text())
    middle = json.loads((folder / "c.json").read_text())["lines"]["middle"]
    with chromium() as page:
        page.set_window_size(500, 800)
        page.get((tmp_path / "r.html").as_uri())
        text = page.execute_script("return document.body.innerText")
        assert f"{middle['in']} in, {middle['out']} out" in text
        assert "01:59:20 CET to 03:00:40 CEST" in text
        assert MARKUP in text
        found = "return ['img', '.heat image'].map(s => document.querySelectorAll(s).length)"
        assert page.execute_script(found) == [0, 2]
        assert page.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        assert not page.get_log("browser")


def test_a_long_report_shows_its_gaps_and_the_usual_week(tmp_path):
    day = 86_400
    watched = [(NOON, NOON + 2 * day), (NOON + 3 * day, NOON + 9 * day)]
    entries = [crossing(NOON + n) for n in range(4)] + [crossing(NOON + 7 * day, "out")] * 2
    make_history(tmp_path / "h.db", watched, entries)
    printed = ask(tmp_path / "h.db", "--html", tmp_path / "r.html", "--timezone", "UTC")
    assert re.search(r"door +person +4 +2 +24 h", printed)
    text = (tmp_path / "r.html").read_text()
    assert "Wed 4 Mar 2026 12:00 to Thu 5 Mar 2026 12:00 UTC" in text
    assert "88.8 %" in text
    monday = re.findall(r">(\d*)</td>", re.search(r"<th>Mon</th>(.*?)</tr>", text)[1])
    assert monday == ["0"] * 12 + ["3"] + ["0"] * 11


def test_an_empty_range_says_so(tmp_path):
    long_ago = datetime(2020, 3, 2).timestamp()
    make_history(tmp_path / "h.db", [(long_ago, long_ago + 9)], [crossing(long_ago)])
    done = run_here("history", tmp_path / "h.db", "--from", "today", "--html", tmp_path / "r.html")
    assert done.returncode == 0
    assert "runs from Mon 2 Mar 2020" in done.stderr
    assert "Nothing was watched" in (tmp_path / "r.html").read_text()
    assert "'bus' was seen" in run_here("history", tmp_path / "h.db", "--class", "bus").stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--from", "03/02/2026"], "2026-03-02T08:30"),
        (["--from", "2026-03-02", "--to", "2026-03-02"], "give the next"),
        (["--every", "15"], "15m"),
        (["--timezone", "Europe/Atlantis"], "Unknown time zone"),
        (["--source", "can"], "Did you mean 'cam'"),
        (["--shape", "dor"], "Did you mean 'door'"),
        (["--speed-unit", "knots"], "mph"),
        (["--csv", "h.db"], "the history itself"),
        (["--html", "h.db-wal"], "the history itself"),
        (["--csv", "x", "--html", "x"], "same file"),
        (["--csv", "x", "--html", "."], "folder"),
    ],
)
def test_bad_questions_write_nothing(tmp_path, monkeypatch, arguments, words):
    monkeypatch.chdir(tmp_path)
    before = make_history(tmp_path / "h.db", [(NOON, NOON + 9)]).path.read_bytes()
    refused(run_here("history", "h.db", *arguments), words)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"h.db": before}


def test_a_reader_may_leave_early(tmp_path):
    make_history(tmp_path / "h.db", [], [crossing(NOON)] * 5000)
    command = [*MAIN, "history", tmp_path / "h.db", "--events"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        assert b"line_crossed" in process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_lengths_of_time():
    lengths = (0, 4.26, 59.97, 3599.7, 5400, 200_000)
    assert list(map(duration, lengths)) == [
        "0 s",
        "4.3 s",
        "1 min",
        "60 min",
        "1 h 30 min",
        "2 d 8 h",
    ]
