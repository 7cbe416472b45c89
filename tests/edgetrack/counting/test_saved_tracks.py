"""`edgetrack count`: saved tracks give the counts and events of the run that saved them."""

import csv
import json
import shutil
import tracemalloc

import numpy as np
import pytest

import edgetrack
from edgetrack.formats import saved_tracks
from support.cli import ROOT, read_jsonl, run_here

STORED = ROOT / "tests/stored"
SHAPES = {
    "lines": [
        {"name": "middle", "points": [[160, 0], [160, 240]]},
        {"name": "cars", "points": [[0, 120], [320, 130]], "classes": ["car", "0"]},
    ],
    "zones": [{"name": "=corner", "points": [[10, 10], [150, 10], [150, 200], [10, 200]]}],
    "ground": {
        "points": [[0, 0], [320, 0], [320, 240], [0, 240]],
        "metres": [[0, 0], [32, 0], [32, 24], [0, 24]],
    },
}
NAMES = ["-person", "car", "bus"]
IMAGE = np.zeros((240, 320, 3), np.uint8)


def street(seed, frames=260):
    """Objects that come, go, vanish for a while and leave the scene empty, and a long break."""
    random = np.random.default_rng(seed)
    starts = np.r_[random.integers(10, 60, 7), random.integers(150, 170, 4)]
    places, speeds = random.uniform(40, 220, (11, 2)), random.uniform(-5, 5, (11, 2))
    for frame in range(frames):
        ages = frame - starts
        seen = (ages >= 0) & (ages < 45) & (random.random(11) > 0.1)
        corners = places + speeds * ages[:, None] + random.normal(0, 0.7, (11, 2))
        rows = np.column_stack(
            [corners, np.add(corners, (24, 40)), np.full(11, 0.9), np.arange(11) % 2]
        )
        yield frame / 10 + 30 * (frame > 140), rows[seen]


def track(folder, seed=0, frames=260, **options):
    files = {"tracks": [folder / f"t.{kind}" for kind in ("jsonl", "csv", "txt")]}
    options = {"names": NAMES, "start_time": "2026-03-02T08:00Z", "fps": 10, **files, **options}
    with edgetrack.Pipeline(detector="external", **options) as pipeline:
        for time_s, rows in street(seed, frames):
            pipeline.process(IMAGE, time_s, rows)


def count(folder, *arguments, counting=SHAPES, status=0):
    (folder / "s.yaml").write_text(json.dumps({"counting": counting}))
    outputs = ["--counts", folder / "again.json", "--events", folder / "again.jsonl"]
    done = run_here("count", *arguments, "--config", folder / "s.yaml", *outputs)
    assert done.returncode == status, done.stderr
    return done.stderr


def counted(folder, name="again"):
    return json.loads((folder / f"{name}.json").read_text()), read_jsonl(folder / f"{name}.jsonl")


def totals(counts):
    return [(line["in"], line["out"]) for line in counts["lines"].values()]


def run_files(folder):
    return {"counting": SHAPES, "counts": folder / "run.json", "events": folder / "run.jsonl"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("options", [{}, {"identities": True}, {"detect_every": 2}], ids=str)
def test_it_equals_the_run(tmp_path, monkeypatch, seed, options):
    monkeypatch.setattr(saved_tracks, "_CHUNK_LINES", 37)
    track(tmp_path, seed, **run_files(tmp_path), **options)
    kinds = {event["type"] for event in counted(tmp_path, "run")[1]}
    assert kinds >= {"line_crossed", "zone_left", "track_ended", "source_returned"}
    for kind in ("jsonl", "csv"):
        count(tmp_path, tmp_path / f"t.{kind}")
        assert counted(tmp_path) == counted(tmp_path, "run")


def test_tracks_saved_without_shapes_count_as_a_run_with_them(tmp_path):
    track(tmp_path, **run_files(tmp_path))
    track(tmp_path)
    count(tmp_path, tmp_path / "t.csv")
    assert counted(tmp_path)[0] == counted(tmp_path, "run")[0]


def test_the_run_s_own_settings_file_overwrites_nothing(tmp_path):
    track(tmp_path)
    before = (tmp_path / "t.csv").read_bytes()
    others = {"lines": [*SHAPES["lines"], SHAPES["lines"][0] | {"name": "x", "source": "other"}]}
    settings = {"tracks": str(tmp_path / "t.csv"), "source": "gone.mp4", "model": "gone.pt"}
    (tmp_path / "s.yaml").write_text(json.dumps(settings | {"counting": others}))
    done = run_here("count", tmp_path / "t.jsonl", "--config", tmp_path / "s.yaml")
    assert (done.returncode, (tmp_path / "t.csv").read_bytes()) == (0, before)
    assert "line middle" in done.stderr
    done = run_here("count", tmp_path / "t.jsonl", "--events", tmp_path / "t.jsonl")
    assert "is an input" in done.stderr


@pytest.mark.parametrize("form", ["semicolons", "utf-16", "sorted by id", "no notes", "mot"])
def test_other_forms_give_the_same_crossings(tmp_path, form):
    track(tmp_path, **run_files(tmp_path))
    with (tmp_path / "t.csv").open() as file:
        header, *rows = csv.reader(file)
    if form == "semicolons":
        rows = [[*(cell.replace(".", ",") for cell in row[:-1]), row[-1]] for row in rows]
    if form == "sorted by id":
        rows.sort(key=lambda row: int(row[2]))
    if form == "no notes":
        header, *rows = (row[:-1] for row in [header, *rows])
    encoding = "utf-16" if form == "utf-16" else "utf-8-sig"
    with (tmp_path / "again.csv").open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=";" if form == "semicolons" else ",").writerows([header, *rows])
    size = ["--set", "camera.width=320", "--set", "camera.height=240", "--fps", "10"]
    count(tmp_path, tmp_path / ("t.txt" if form == "mot" else "again.csv"), *size)
    if form in ("no notes", "mot"):
        assert totals(counted(tmp_path)[0])[0] == totals(counted(tmp_path, "run")[0])[0] != (0, 0)
    else:
        assert counted(tmp_path) == counted(tmp_path, "run")


@pytest.mark.parametrize("stem", ["v1/tracks", "identities-1/t-c0", "saved-tracks-1/tracks"])
def test_stored_files_count(tmp_path, stem):
    starts = []
    for path in sorted(STORED.glob(f"{stem}.*")):
        count(tmp_path, shutil.copy(path, tmp_path), counting={"lines": SHAPES["lines"][:1]})
        starts.append(sum(e["type"] == "track_started" for e in counted(tmp_path)[1]))
    ids = {t["id"] for line in read_jsonl(STORED / f"{stem}.jsonl") for t in line["tracks"]}
    assert set(starts) == {len(ids)}


def test_a_class_that_never_appears_counts_zero_with_a_warning(tmp_path):
    track(tmp_path)
    lines = [SHAPES["lines"][0] | {"name": name, "classes": name} for name in ("bus", "zebra")]
    log = count(tmp_path, tmp_path / "t.csv", counting={"lines": lines})
    assert totals(counted(tmp_path)[0]) == [(0, 0)] * 2
    assert log.count("has no track of the class") == 2


LINE = '{"frame": %d, "time": 0.1, "tracks": [%s]}\n'
TRACK = '{"id": 1, "class": "car", "box": [1, 2, 30, 40]}'


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.jsonl", LINE % (1, TRACK) + "{broken\n", "line 2: this is not a frame"),
        ("a.jsonl", '{"type": "line_crossed", "frame": 1, "time": 0}\n', "line 1: this is not"),
        ("a.jsonl", LINE % (2, TRACK) + LINE % (1, TRACK), "line 2: frame 1 follows frame 2"),
        ("a.jsonl", LINE % (1, f"{TRACK}, {TRACK}"), "line 1: each track needs"),
        ("a.jsonl", LINE % (1, TRACK.replace("30", "NaN")), "line 1: each track needs"),
        ("a.jsonl", LINE % (1, TRACK.replace('"car"', "3")), "line 1: this is not"),
        ("a.jsonl", '{"frame": 1, "time": 0, "tracks": [], "version": 2}', "newer edgetrack"),
        ("a.jsonl", "", "holds no tracks"),
        ("a.txt", "1,-1,5,5,20,20,0.9,-1,-1,-1\n", "line 1: this row has no track ID"),
        ("a.txt", "1,1,5,5,20,20,1\n" * 2, "line 2: this frame has the ID twice"),
        (
            "a.txt",
            "".join(f"{n},1,5,5,20,20,1\n" for n in range(1, 60)) + "60,1,5,x,2,2,1",
            "line 60",
        ),
        ("a.csv", "name,age\nann,3\n", "line 1"),
        ("a.csv", "frame,id,x1,y1,x2,y2,notes\n1,1,5,5,20,20,checked\n", "line 2: the notes"),
        ("a.mp4", "\0\0\0 ftyp", "not a text file"),
    ],
)
def test_a_file_that_is_not_tracks_is_refused_before_any_output(
    tmp_path, monkeypatch, name, text, message
):
    monkeypatch.setattr(saved_tracks, "_CHUNK_LINES", 25)
    (tmp_path / name).write_text(text)
    (tmp_path / "again.jsonl").write_text("earlier")
    assert message in count(tmp_path, tmp_path / name, status=2)
    assert (tmp_path / "again.jsonl").read_text() == "earlier"


def test_with_nothing_to_count_it_says_so(tmp_path):
    done = run_here("count", STORED / "v1/tracks.csv")
    assert (done.returncode, "nothing to count" in done.stderr) == (2, True)


@pytest.mark.parametrize("kind", ["jsonl", "csv"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(saved_tracks, "_CHUNK_LINES", 100)
    monkeypatch.setattr("edgetrack.formats.text._STREAMED_ABOVE", 0)

    def peak(frames):
        path = tmp_path / f"long.{kind}"
        row = "%d,1,1,2,30,40\n" if kind == "csv" else LINE % (0, TRACK)
        row = row.replace('"frame": 0', '"frame": %d')
        path.write_text("".join(row % n for n in range(1, frames)))
        frames = saved_tracks.read_frames(path, saved_tracks.ClassNumbers(), 30)
        next(frames)  # by now the encoding has been checked, in blocks of a fixed size
        tracemalloc.start()
        try:
            assert sum(1 for _ in frames) > 400
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(5000) < 2 * peak(500)
