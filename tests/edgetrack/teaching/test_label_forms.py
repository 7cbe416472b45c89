"""The same labels in each form give the same lesson, and wrong ones are refused with their line."""

from contextlib import closing

import cv2
import numpy as np
import pytest

from edgetrack.cli.labels import read_lesson
from edgetrack.errors import InputError
from edgetrack.settings import load_settings
from edgetrack.sources import open_source

NAMES, FRAMES = ["ring", "slab"], (10, 30)


def lesson_of(source, labels, names=()):
    with closing(open_source(str(source), load_settings())) as opened:
        return read_lesson(opened, labels, names)


def mot(folder, truth):
    rows = (
        f"{n},-1,{x},{y},32,32,1,{NAMES.index(name) + 1},1\n"
        for n in FRAMES
        for x, y, *_, name in truth(n)
    )
    (folder / "gt.txt").write_text("".join(rows))
    return folder / "gt.txt", NAMES


def cvat(folder, truth, layout):
    box = '<box {} xtl="{}" ytl="{}" xbr="{}" ybr="{}"/>'.format
    if layout == "images":
        by_frame = {n: "".join(box(f'label="{b[4]}"', *b) for b in truth(n)) for n in FRAMES}
        parts = [f'<image id="{n - 1}" name="frame">{text}</image>' for n, text in by_frame.items()]
    else:
        gone = box('frame="40" outside="1"', 1, 1, 9, 9)
        own = [(b[4], box(f'frame="{n - 1}" outside="0"', *b)) for n in FRAMES for b in truth(n)]
        parts = [f'<track id="7" label="{name}">{text}{gone}</track>' for name, text in own]
    (folder / "a.xml").write_text(f"<annotations>{''.join(parts)}</annotations>")
    return folder / "a.xml", ()


def yolo(folder, truth, stem):
    (folder / "labels").mkdir()
    (folder / "data.yaml").write_text("names: {0: ring, 1: slab}")
    for n in FRAMES:
        rows = (
            f"{NAMES.index(name)} {(x + 16) / 192} {(y + 16) / 128} {32 / 192} {32 / 128}\n"
            for x, y, *_, name in truth(n)
        )
        (folder / f"labels/{stem(n)}.txt").write_text("".join(rows))
    return folder / "labels", ()


FORMS = {
    "MOT": mot,
    "CVAT's images": lambda *given: cvat(*given, "images"),
    "CVAT's tracks": lambda *given: cvat(*given, "tracks"),
    "YOLO by Ultralytics": lambda *given: yolo(*given, lambda n: f"shapes_{n}"),
    "YOLO by CVAT": lambda *given: yolo(*given, lambda n: f"frame_{n - 1:06}"),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_true_boxes_and_follows_them(form, scene, tmp_path):
    clip, truth = scene
    lesson = lesson_of(clip, *FORMS[form](tmp_path, truth))
    assert (lesson.names, tuple(lesson.frames)) == (NAMES, FRAMES)
    for number, examples in lesson.frames.items():
        for step, example in zip((0, -4, -8, 4, 8), examples, strict=True):
            expected = np.array([(*b[:4], NAMES.index(b[4])) for b in truth(number + step)])
            known = example.boxes[:, 4] >= 0
            assert known.sum() >= 2
            assert example.boxes[known] == pytest.approx(expected[known], abs=2.5 if step else 1e-6)


def test_yolo_labels_go_with_images_by_name_and_an_empty_file_is_an_empty_frame(tmp_path):
    for name, width in (("b", 100), ("a", 50), ("c", 80)):
        cv2.imwrite(str(tmp_path / f"{name}.png"), np.zeros((40, width, 3), np.uint8))
    (tmp_path / "b.txt").write_text("0 0.5 0.5 0.2 0.5")
    (tmp_path / "c.txt").write_text("")
    names, frames = lesson_of(tmp_path, tmp_path, ["cup"])
    assert names == ["cup"]
    assert {n: each[0].boxes.tolist() for n, each in frames.items()} == {
        2: [[40, 10, 60, 30, 0]],
        3: [],
    }


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("l.csv", "1,1,5,5,9,9\n2,1,500,5,9,9", "line 2: this box .* outside the picture of 192x"),
        ("l.csv", "1,1,5,5,9,9\n2,1,5,5,0,9", "line 2: this box has no size"),
        ("l.csv", "1,1,5,5,9,9\n61,1,5,5,9,9", "line 2: shapes has no frame 61"),
        ("l.csv", "1,1,5,5,9,9\n" * 501, "line 501: .* limit of 500"),
        ("l.csv", "1,1,5,5,9,9,1,1,1\n1,2,5,5,9,9,1,3,1", "line 2: .* beyond the names ring, slab"),
        ("l.csv", "", "no boxes"),
        ("l.json", '{"images": [1, 2]}', "l.json"),
        ("l.xml", "<annotations>\n<image id='0'><box/>", "line 2: this is not CVAT's"),
        ("l.xml", "<annotations>\n\n<polygon/></annotations>", "line 3: only upright boxes"),
        ("y/a_1.txt", "0 .5 .5 .1 .1\n0 50 50 10 10", "line 2: .* not pixels"),
        ("y/notes.txt", "0 .5 .5 .1 .1", "named after no image or frame"),
    ],
    ids=lambda value: value[:20],
)
def test_wrong_labels_are_refused(name, text, words, scene, tmp_path):
    (tmp_path / "y").mkdir()
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=words):
        lesson_of(scene[0], tmp_path / name.partition("/")[0], NAMES)
