import pytest

from edgetrack.errors import InputError
from edgetrack.formats.kitti import read_oxts

RECORD = " ".join(map(str, [49.01, *range(1, 30)]))


def test_the_columns_are_those_that_kitti_describes(shared):
    folder = next(shared.glob("data/kitti-raw/*/*_sync/oxts"))
    names = [line.split(":")[0] for line in (folder / "dataformat.txt").read_text().splitlines()]
    record = dict(zip(names, (folder / "data/0000000010.txt").read_text().split(), strict=False))
    readings = read_oxts(folder)
    assert len(readings) == 154
    assert readings[10].tolist() == [float(record[name]) for name in ("vf", "wu", "vl")]


def test_the_tracking_sets_file_has_a_line_a_frame(tmp_path):
    (path := tmp_path / "0000.txt").write_text(
        f"{RECORD}\n{RECORD.replace(' 8 ', ' nan ')}\n{RECORD}"
    )
    assert {key: row.tolist() for key, row in read_oxts(path).items()} == {
        0: [8, 22, 9],
        2: [8, 22, 9],
    }


def test_a_header_gives_the_columns_order(tmp_path):
    header = ";".join(["lat", "WU", "VL", "VF", *(f"other_{n}" for n in range(26))])
    (path := tmp_path / "0000.txt").write_text(f"{header}\n{RECORD.replace(' ', ';')}", "utf-16")
    assert read_oxts(path)[0].tolist() == [3, 1, 2]


def test_empty_and_missing_frames_are_left_out(tmp_path):
    for name, text in {"0000": RECORD, "0001": "", "0003": RECORD, "notes": "hello"}.items():
        (tmp_path / f"{name}.txt").write_text(text)
    assert list(read_oxts(tmp_path)) == [0, 3]


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("1 2 3", 1),
        (f"{RECORD}\n1 2 3", 2),
        (f"{RECORD}\n{RECORD.replace(' 9 ', ' x ')}", 2),
        (RECORD.replace(" 9 ", " x "), 1),
        ("lost signal", 1),
    ],
)
def test_a_malformed_row_is_refused_with_its_file_and_line(tmp_path, text, line):
    (path := tmp_path / "0000.txt").write_text(text)
    with pytest.raises(InputError, match=rf"0000.txt.*line {line}"):
        read_oxts(path)
