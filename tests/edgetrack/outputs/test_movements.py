import csv
from collections import Counter

import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.drawing.paths import PathPicture
from edgetrack.events import Journal, Life, Origin, Sighting
from edgetrack.outputs.history import History, Query
from edgetrack.outputs.movements import Movements
from edgetrack.outputs.paths import PathRecorder, PathsFile, simplified
from edgetrack.result import Counts
from support.cli import refused, run_here
from support.history import NOON
from support.walks import LINES, track, write_video, write_walks


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("walks") / "cam.avi")


def routes_in(rows):
    rows = csv.DictReader(rows.splitlines()) if isinstance(rows, str) else rows
    return Counter((row["from"], row["to"]) for row in rows for _ in range(int(row["count"])))


@pytest.mark.parametrize(("seed", "identities"), [(0, False), (1, False), (2, True)])
def test_the_file_and_the_history_have_the_walkers_routes(video, tmp_path, seed, identities):
    true = Counter(filter(None, write_walks(tmp_path / "d.txt", seed)))
    files = {"movements": tmp_path / "m.csv", "history": tmp_path / "h.db"}
    track(video, tmp_path / "d.txt", identities=identities, **files)
    text, history = files["movements"].read_text(), History(files["history"])
    assert text.startswith("from,to,class,count\n")
    assert routes_in(text) == routes_in(history.movements(every="1s")) == true
    for middle in NOON + np.random.default_rng(seed).uniform(1, 19, 4):
        early, late = (history.movements(query) for query in (Query(end=middle), Query(middle)))
        assert routes_in(early + late) == true
    east = Counter({route: count for route, count in true.items() if "east" in route})
    assert routes_in(history.movements(Query(shape="east", label="person"))) == east
    assert not history.movements(Query(label="car"))


@pytest.mark.parametrize(
    ("crossed", "route"),
    [
        ("a+", ("a", "")),
        ("a+ a-", ("a", "a")),
        ("a+ a- a+", ("a", "")),
        ("a+ b+ a+", ("a", "a")),
        ("a+ c+ b-", ("a", "b")),
    ],
)
def test_one_line_is_a_u_turn_only_if_the_track_came_back(crossed, route):
    movements = Movements()
    for time_s, (line, sign) in enumerate(crossed.split()):
        details = {"line": line, "direction": "in" if sign == "+" else "out", "time": time_s}
        movements.add(1, {"type": "line_crossed", **details}, {})
    assert movements.add(1, {"type": "track_ended"}, {}).route == route
    assert not movements.open


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("direction", "route"), [("out", "west east"), ("in", "east west")])
def test_two_lines_crossed_in_one_frame_are_put_in_order(order, direction, route):
    movements, lines = Movements(), {line["name"]: line for line in LINES[::order]}
    for name in lines:
        event = {"type": "line_crossed", "line": name, "direction": direction, "time": 1}
        movements.add(1, event, lines)
    assert list(movements.open[1].route) == route.split()


def test_names_stay_text_and_an_interrupted_run_keeps_those_in_view(video, tmp_path):
    write_walks(tmp_path / "d.txt", 0, [("west", "east")])
    lines = [LINES[0] | {"name": "=1+1"}, LINES[1] | {"name": '<b>,"'}]
    files = {"movements": tmp_path / "m.csv", "history": tmp_path / "h.db"}
    options = {"detections": tmp_path / "d.txt", "counting": {"lines": lines}, **files}

    class Interrupt(edgetrack.Output):
        def write(self, result, picture):
            if result.frame == 88:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(edgetrack.track(video, paths=tmp_path / "p.png", outputs=[Interrupt()], **options))
    expected = {("'=1+1", '<b>,"'): 4, ("'=1+1", ""): 4}
    assert routes_in(files["movements"].read_text()) == expected
    assert cv2.imread(str(tmp_path / "p.png")).shape == (480, 640, 3)
    done = run_here("history", files["history"], "--movements", "-", "--html", tmp_path / "r.html")
    assert routes_in(done.stdout) == expected
    page = (tmp_path / "r.html").read_text()
    assert "<th>to &lt;b&gt;,&quot;</th>" in page
    assert '<b>,"' not in page
    assert 'class="paths"' in page
    same = "--movements", tmp_path / "x.csv", "--csv", tmp_path / "x.csv"
    refused(run_here("history", files["history"], *same), "same file")


def test_too_few_lines_and_wrong_names(video, tmp_path, caplog):
    write_walks(boxes := tmp_path / "d.txt", 0)
    for options, words in (
        ({"movements": tmp_path / "m.csv", "counting": {}}, "needs two lines"),
        ({"movements": tmp_path / "m.json"}, "end the name in .csv"),
        ({"paths": tmp_path / "p.gif"}, "end the name in .png"),
    ):
        with pytest.raises(edgetrack.InputError, match=words):
            track(video, boxes, **options)
    for count in (2, 1):
        track(video, boxes, movements=tmp_path / "m.csv", counting={"lines": LINES[:count]}, end=1)
        assert ("need two lines" in caplog.text) == (count == 1)


def colours_on_lanes(picture):
    """The strong colours where the lanes pass the picture's middle."""
    pixels = picture[:, 310:330].reshape(-1, 3).astype(int)
    strong = pixels[np.ptp(pixels, axis=1) > 120]
    return set(strong.argmax(axis=1).tolist())


@pytest.mark.parametrize("counting", [{}, {"lines": LINES}])
@pytest.mark.parametrize("kinds", [1, 2])
def test_paths_get_a_colour_for_each_movement_or_direction(video, tmp_path, counting, kinds):
    write_walks(tmp_path / "d.txt", 0, [("west", "east"), ("east", "west")][:kinds])
    track(video, tmp_path / "d.txt", paths=tmp_path / "p.png", counting=counting)
    assert len(colours_on_lanes(cv2.imread(str(tmp_path / "p.png")))) == kinds


@pytest.mark.parametrize("blur", [["person"], []])
def test_the_scene_is_blurred_on_request(tmp_path, blur):
    image = np.zeros((480, 640, 3), np.uint8)
    image[:, ::2] = 255
    options = {"detector": "external", "names": ["person"], "paths": tmp_path / "p.png"}
    with edgetrack.Pipeline(blur=blur, **options) as run:
        run.process(image, detections=[[300, 200, 380, 400, 0.9, 0]])
    detail = cv2.imread(str(tmp_path / "p.png"))[250:350, 320:360].std()
    assert (detail < 10) == bool(blur)


def sighted(time_s, x, y):
    seen = Sighting(1, 0, "car", time_s, x, y, (0, 0), (9, 9), False, 2, False, None)
    journal = Journal("cam", Origin(), time_s=time_s, lives={1: Life(0, seen)})
    return Counts({}, {}, [], {}, "km/h", (640, 480), journal)


def test_without_images_the_background_is_plain(tmp_path):
    output = PathsFile(tmp_path / "p.png")
    for step in range(50):
        output.write_counts(sighted(step / 10, 100 + 9 * step, 300))
    output.close()
    picture = cv2.imread(str(tmp_path / "p.png"))
    assert picture.shape == (480, 640, 3)
    assert np.ptp(picture[300, 320]) > 120
    assert len(np.unique(picture[320:].reshape(-1, 3), axis=0)) == 1


@pytest.mark.parametrize("shake_px", [0, 30])
def test_a_long_path_comes_in_small_pieces_that_join_up(shake_px):
    recorder, places = PathRecorder(), np.random.default_rng(0).normal(200, shake_px, (4000, 2))
    pieces = [p for n, at in enumerate(places) for p in recorder.update(sighted(n / 10, *at))]
    pieces += recorder.finish()
    assert max(len(piece.points) for piece in pieces) < (120 if shake_px else 30)
    assert [p.points[0] for p in pieces[1:]] == [p.points[-1] for p in pieces[:-1]] != []


def test_a_simplified_path_keeps_a_halt_and_drops_a_steady_stretch():
    times = np.arange(31.0)
    path = np.column_stack([times, np.interp(times, (0, 10, 20, 30), (0, 0.5, 0.5, 1)), 0 * times])
    assert simplified(path, 24)[:, 0].tolist() == [0, 10, 20, 30]


@pytest.mark.parametrize("size", [(1, 1), (90, 2000), (5000, 40)])
def test_any_size_and_any_number_of_movements_can_be_drawn(size):
    picture = PathPicture(size)
    for number, points in enumerate(np.random.default_rng(0).uniform(-1, 2, (30, 4, 2))):
        picture.add(points, f"{number} {'門' * 99}", 2)
    assert picture.render(None, {"a": LINES[0]}, size).any()
