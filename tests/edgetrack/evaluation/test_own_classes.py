import json

import numpy as np
import pytest

from support.cli import refused, run_here

NAMES = ["car", "Bus", "fire truck"]
ROWS = [(frame, n, 200 * n + 3 * frame, 100, 80, 60) for frame in range(1, 31) for n in (1, 2, 3)]


def write(path, rows, ending, header=""):
    """`ending` gives a row's further cells, from its ID."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = (",".join(map(str, [*row, ending(row[1])])) + "\n" for row in rows)
    path.write_text(header + "".join(lines))


@pytest.fixture(autouse=True)
def road(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "data/road/gt/gt.txt", ROWS, lambda n: f"1,{n},1.0")
    (tmp_path / "data/road/gt/labels.txt").write_text("\n".join([*NAMES, "unused"]))
    write(tmp_path / "out/road.txt", ROWS, lambda n: "1,-1,-1,-1")
    return tmp_path / "data/road/gt"


def scores(*options, key="MOTA"):
    done = run_here("eval", "data", "out", "--json", *options)
    assert done.returncode == 0, done.stderr
    return {name: figures[key] for name, figures in json.loads(done.stdout).items()}


@pytest.mark.parametrize(
    ("ending", "header"),
    [
        (lambda n: "1,-1,-1,-1", ""),
        (lambda n: "0.9", ""),
        (lambda n: "1,0,0,0", ""),
        (lambda n: f"1,{n},1.0", ""),
        (lambda n: f"0.9,{n},-1,-1", ""),
        (lambda n: NAMES[n - 1].upper(), "frame,id,left,top,width,height,class\n"),
    ],
)
def test_a_perfect_result_in_each_form(tmp_path, ending, header):
    (tmp_path / "out/road.txt").unlink()
    write(tmp_path / f"out/road.{'csv' if header else 'txt'}", ROWS, ending, header)
    assert scores(key="HOTA") == dict.fromkeys(NAMES, 100)


@pytest.mark.parametrize(
    ("ending", "names"),
    [
        (lambda n: f"1,{n},1", ["1", "2", "3"]),
        (lambda n: f"1,{n - 1},1", ["0", "1", "2"]),
        (lambda n: f"1,{9 * n},0,0", ["9", "18", "27"]),
        (lambda n: f"1,{NAMES[n - 1]},1", NAMES),
        (lambda n: "1,3,1", ["3"]),
        (lambda n: f"{int(n == 1)},{(1, 7, 8)[n - 1]},1", ["pedestrian"]),
    ],
)
def test_ground_truth_without_a_list_of_names(road, ending, names):
    (road / "labels.txt").unlink()
    write(road / "gt.txt", ROWS, ending)
    assert scores() == dict.fromkeys(names, 100)


def test_each_class_scores_as_it_would_alone(road, tmp_path):
    dice = np.random.default_rng(0)
    noisy = [(f, n + 3 * (f > 9 * n), *(box + dice.normal(0, 9, 4))) for f, n, *box in ROWS]
    write(tmp_path / "out/road.txt", noisy, lambda n: f"1,{(n - 1) % 3 + 1},-1,-1")
    together = {key: scores(key=key) for key in ("HOTA", "MOTA", "IDF1", "IDSW")}
    write(tmp_path / "out/road.txt", noisy, lambda n: "1,-1,-1,-1")
    assert scores(key="HOTA") == together["HOTA"]
    for place, name in enumerate(NAMES):
        write(road / "gt.txt", ROWS[place::3], lambda n: "1,1,1")
        write(tmp_path / "out/road.txt", noisy[place::3], lambda n: "1,-1,-1,-1")
        for key, figures in together.items():
            assert scores("--rules", "mot17", key=key) == {"pedestrian": figures[name]}
        assert together["IDSW"][name] == 1


def test_wrong_classes_and_false_tracks_count_and_ignored_rows_do_not(road, tmp_path):
    write(tmp_path / "out/road.txt", ROWS, lambda n: f"1,{min(n, 2)},1")
    assert scores() == {"car": 100, "Bus": 0, "fire truck": 0}
    write(tmp_path / "out/road.txt", [*ROWS, (5, 9, 0, 900, 9, 9)], lambda n: "1")
    write(road / "gt.txt", ROWS, lambda n: f"{int(n < 3)},{n},1")
    assert scores(key="FP") == {"car": 1, "Bus": 0}


def test_sequences_are_joined_by_their_names_and_ids_may_repeat_across_classes(tmp_path):
    rows = [(frame, 1, *box) for frame, _, *box in ROWS]
    text = "".join(f"{','.join(map(str, row))},1,{n % 3 + 1},1\n" for n, row in enumerate(rows))
    (gt := tmp_path / "data/yard/gt").mkdir(parents=True)
    for path in (gt / "gt.txt", tmp_path / "out/yard.txt"):
        path.write_text(text)
    (gt / "labels.txt").write_bytes('name\r\n"bus",\r\n\r\nvélo \r\ncar\r\n'.encode("utf-16"))
    assert scores() == dict.fromkeys([*NAMES, "vélo"], 100)
    found = {name: list(sequences) for name, sequences in scores(key="sequences").items()}
    assert (found["Bus"], found["vélo"]) == (["road", "yard"], ["yard"])


@pytest.mark.parametrize(
    ("names", "ending", "words"),
    [
        ("car\nbus", "1", "line 3: this class has no name"),
        ("car,bus,truck", "1", "one name on each line"),
        ("car\nCar\nbus", "1", "listed twice"),
        ("\n", "1", "names no class"),
        ("car\nbus\nvan", "1,{},-1,-1", "count from 1"),
        ("car\nbus\nvan", "1,dog,1", "Name them alike"),
    ],
)
def test_what_is_ambiguous_is_refused(road, tmp_path, names, ending, words):
    (road / "labels.txt").write_text(names)
    write(tmp_path / "out/road.txt", ROWS, lambda n: ending.format(n - 1))
    refused(run_here("eval", "data", "out"), words)


def test_compare_scores_each_class(tmp_path):
    write(tmp_path / "data/road/det/det.txt", [(f, -1, *b) for f, _, *b in ROWS], lambda n: 0.9)
    done = run_here("compare", "data", "--tracker", "sort", "--json", "--plot", "p.svg")
    assert all(json.loads(done.stdout)["sort"][name]["MOTA"] > 85 for name in NAMES)
