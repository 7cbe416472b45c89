import contextlib
import random
from types import SimpleNamespace

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.detections import read_detections
from edgetrack.formats.mot import MAX_BOXES_PER_FRAME, format_rows

CLEAN = "1,-1,10.5,20,30,40,0.9,-1,-1,-1\n3,-1,1,2,3,4,0.25,-1,-1,-1\n1,-1,5,6,7,8,0.5,-1,-1,-1\n"
EXPECTED = {1: [[10.5, 20, 40.5, 60, 0.9, 0], [5, 6, 12, 14, 0.5, 0]], 3: [[1, 2, 4, 6, 0.25, 0]]}
HEADER = "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z\n"
KITTI = (
    "0 -1 DontCare -1 -1 -10 1 1 2 2 -1 -1 -1 -1000 -1000 -1000 -10\n"
    "0 0 Van 0 0 -1.7 296.5 161 455 292 2 1.8 4.4 -4.5 1.8 13.4 -2.1\n"
    "2 1 Cyclist 0 0 -1.9 737 161 931 374 1.7 0.8 1.7 1.6 1.6 5.7 -1.6\n"
    "2 0 van 0 0 -1.7 1 2 3 4 2 1.8 4.4 -4.5 1.8 13.4 -2.1\n"
)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "det.txt").write_text(text, encoding="utf-8")
        return read_detections(tmp_path / "det.txt", **options)

    return read


def as_lists(recorded):
    return {frame: rows.tolist() for frame, rows in recorded.frames.items()}


def indexed(text, first=0):
    return "".join(f"{i},{row}\n" for i, row in enumerate(text.split(), start=first))


CORNERS = "1,10.5,20,40.5,60,.9\n3,1,2,4,6,.25\n1,5,6,12,14,.5\n"
FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN.rstrip(),
    "spaces": CLEAN.replace(",", "   "),
    "comma and space": CLEAN.replace(",", ", "),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and spaces": CLEAN.replace(",", " ").replace("-1 ", "-1\t\t"),
    "semicolons, decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "spaces, decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("10.5", '"10,5"')
    .replace("0.9", '"0,9"')
    .replace("0.25", '"0,25"')
    .replace("0.5", '"0,5"'),
    "quotes": "".join('"' + row.replace(",", '","') + '"\n' for row in CLEAN.split()),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "blank rows and comments": "\n# note\n" + CLEAN.replace("\n", "\n,,,,\n  \n// x\n"),
    "title and header": "Detections, camera 2\n\n" + HEADER.upper() + CLEAN,
    "title that starts with a number": "2024 export\n" + CLEAN,
    "header in another language": "Bild,Nr,links,oben,Breite,Höhe,Wert,a,b,c\n" + CLEAN,
    "pandas": "," + HEADER + indexed(CLEAN),
    "R": '"","V1","V2","V3","V4","V5","V6","V7","V8","V9","V10"\n' + indexed(CLEAN, 1),
    "code fence": f"```csv\n{CLEAN}```\n",
    "each row in one cell": "".join(f'"{row}"\n' for row in CLEAN.split()),
    "the last three unnamed": "frame,id,left,top,width,height,score\n" + CLEAN,
    "units under the header": "frame,x1,y1,x2,y2,score\nframes,px,px,px,px,-\n" + CORNERS,
    "groups over the header": "a,b,c,d,e,f\nFrame,X1 [px],Y1 [px],X2 (px),Y2,Conf\n" + CORNERS,
    "savetxt with a header": "# frame,x1,y1,x2,y2,score\n" + CORNERS.replace(",", " "),
    "a sentence about frames": "# frames of camera A\n" + CLEAN.replace(",", " "),
    "no class": "frame,id,left,top,width,height,score,class,y,z\n" + CLEAN,
    "pandas without names": "0,1,2,3,4,5,6,7,8,9\n" + CLEAN,
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "savetxt": "".join(
        " ".join(f"{float(v):.18e}" for v in row.split(",")) + "\n" for row in CLEAN.split()
    ),
    "corners by header": "# score,frame,x1,y1,x2,y2\n"
    ".9,1,10.5,20,40.5,60\n.25,3,1,2,4,6\n.5,1,5,6,12,14",
    "empty last cells": "frame,x1,y1,x2,y2,score,depth\n"
    "1,10.5,20,40.5,60,.9,\n3,1,2,4,6,.25,7.5\n1,5,6,12,14,.5,",
    "header that is too long": "frame,x1,y1,x2,y2,score,note\n"
    "1,10.5,20,40.5,60,.9\n3,1,2,4,6,.25\n1,5,6,12,14,.5",
    "centres by header": "frame,id,cx,cy,w,h,conf\n"
    "1,-1,25.5,40,30,40,.9\n3,-1,2.5,4,3,4,.25\n1,-1,8.5,10,7,8,.5",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    recorded = read(FORMS[form])
    assert as_lists(recorded) == EXPECTED
    assert recorded.names == {0: "person"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\n\n" + CLEAN + "4,-1,1,2", "line 6: found 4 columns"),
        (CLEAN.replace("10.5", "ten"), "line 1: column 3 holds 'ten'"),
        ("x" + CLEAN, "line 1: column 1 holds 'x1'"),
        ("garbage\n" * 2, "line 1: expected a row of numbers"),
        (CLEAN.replace("3,4", ",4"), "line 2: column 5 holds nothing"),
        (CLEAN.replace("3,-1", "0,-1"), "line 2: .*count from 1"),
        (CLEAN.replace("3,-1", "2.5,-1"), "line 2: .*whole number"),
        (CLEAN + HEADER, "line 4"),
        ("1,-1,10,5,20,5,30,5,40,5,0,9,-1,-1,-1\n", "line 1: .*decimal points"),
        ("1;-1;1,250;20;30;40;0.9\n", "line 1: .*thousands"),
        ("frame,x1,y1,x2,y2\n1,1,5,2,5,30,40\n", "line 2: .*the header names 5"),
        ('1,1,"1,036",484,97,109,1\n', "line 1: 1,036 may be a fraction or thousands"),
        ("1;1;1.036;484;97;109;1\n", "line 1: 1.036 may be a fraction or thousands"),
        (CLEAN.replace("3,-1", "#REF!,-1"), "line 2: column 1 holds '#REF!'"),
        (CLEAN.replace("3,-1", "#N/A,-1"), "line 2: column 1 holds '#N/A'"),
        (indexed(CLEAN.replace(",-1,-1,-1", ""), 1), "line 1: .*without the index"),
        (indexed("1,1,9,4,9,9,0,7,0.2\n1,2,9,4,9,9,1,1,1", 1), "line 1: .*without the index"),
        ((HEADER + indexed(CLEAN, 1)).replace(",", " "), "line 2: .*an index too"),
        ("frame,x1,y1,x2,y2,class\n1,0,0,5,5,\ufffd\n", "line 2: .*unknown code page"),
        ("frame,x1,y1,x2,y2,class\n1,0,0,5,5,car\n1,0,0,5,5,\n", "line 3: the class is missing"),
        ("1,2,3\n", "line 1: found 3 columns"),
        ("id,frame,a,b,c,d\n1,1,2,3,4,5\n", "line 2: the header"),
        ("1," * 40_000, "line 1: longer than the limit"),
        ("1,-1,1,1,1,1,1\n" * (MAX_BOXES_PER_FRAME + 1), "over the limit"),
        (KITTI.replace("737", "?"), "line 3: column 7"),
    ],
    ids=lambda value: value[:30],
)
def test_malformed_files_are_refused_with_their_line(read, text, message):
    with pytest.raises(InputError, match=f"det.txt.*{message}"):
        read(text)


@pytest.mark.parametrize("text", ["", "\n\n", HEADER, "# nothing was found\n"])
def test_a_file_without_rows_has_no_detections(read, text):
    assert read(text).frames == {}


@pytest.mark.parametrize("left", ["1,011.5", "1.011,5", "1\u00a0011,5", "1'011.5"])
def test_thousands_separators_before_a_decimal_mark(read, left):
    assert read(f"1;-1;{left};20;30;40;1").frames[1][0, 0] == 1011.5


@pytest.mark.parametrize("left", ["1\u00a0011", "1'011"])
def test_thousands_separators_that_are_no_decimal_marks(read, left):
    assert read(f"1;-1;{left};20;30;40;1").frames[1][0, 0] == 1011


def test_boxes_in_fractions_of_the_picture_get_a_warning(read, caplog):
    read(CLEAN)
    assert not caplog.text
    read("1,-1,0.5,0.5,0.1,0.2,0.9\n2,-1,0.9,0.6,0.1,0.2,0.9")
    assert "Give boxes in pixels" in caplog.text


def test_a_frame_past_the_end_is_refused(read):
    with pytest.raises(InputError, match=r"line 2: .*past the end"):
        read(CLEAN, last_frame=2)


def test_ground_truth_gives_its_targets_only(read):
    assert as_lists(read("1,1,0,0,5,5,0,7,0.2\n1,2,1,1,5,5,1,1,0.3\n")) == {1: [[1, 1, 6, 6, 1, 0]]}


@pytest.mark.parametrize("row", ["1,-1,1,1,5,5", "1,-1,1,1,5,5,-1,-1,-1,-1"])
def test_boxes_without_scores_are_certain(read, row):
    assert as_lists(read(row)) == {1: [[1, 1, 6, 6, 1, 0]]}


@pytest.mark.parametrize(
    ("labels", "names"), [(("car", "dog"), {0: "car", 1: "dog"}), (("2", "16"), {2: "2", 16: "16"})]
)
def test_a_header_with_a_layout_of_its_own_may_name_classes(read, labels, names):
    recorded = read("frame,x1,y1,x2,y2,score,class\n1,0,0,5,5,1,{}\n1,0,0,5,5,1,{}".format(*labels))
    assert recorded.names == names
    assert recorded.frames[1][:, 5].tolist() == list(names)


@pytest.mark.parametrize(("titles", "cells"), [("class", "{}"), ("score,class", "1,{}")])
def test_a_class_after_the_standard_columns_is_neither_lost_nor_a_score(read, titles, cells):
    rows = "".join(f"1,-1,0,0,5,5,{cells.format(label)}\n" for label in (2, 7))
    recorded = read(f"frame,id,left,top,width,height,{titles}\n{rows}")
    assert recorded.frames[1][:, 4:].tolist() == [[1, 2], [1, 7]]


def test_one_class_typed_in_several_ways_is_one_class(read):
    spellings = ("V\xe9lo", "ve\u0301lo", "\uff36\xe9lo", "V\xe9lo.")
    rows = "".join(f"1,0,0,5,5,{spelling}\n" for spelling in spellings)
    assert read(f"frame,x1,y1,x2,y2,class\n{rows}").names == {0: "V\xe9lo"}


def test_kitti_labels(read):
    recorded = read(KITTI)
    assert recorded.names == {0: "Van", 1: "Cyclist"}
    assert as_lists(recorded) == {
        1: [[296.5, 161, 455, 292, 1, 0]],
        3: [[737, 161, 931, 374, 1, 1], [1, 2, 3, 4, 1, 0]],
    }
    assert read(KITTI.replace("\n", " 0.7\n")).frames[1][0, 4] == 0.7


def test_real_detections_agree_with_numpy(shared):
    path = shared / "data/mot17-val/MOT17-04/det/det.txt"
    plain = np.loadtxt(path, delimiter=",")
    ours = np.vstack(list(read_detections(path).frames.values()))
    np.testing.assert_allclose(ours[:, 2:4] - ours[:, :2], plain[:, 4:6])
    np.testing.assert_array_equal(ours[:, [0, 1, 4]], plain[:, [2, 3, 6]])


def test_written_rows_are_motchallenge(read):
    boxes = np.array([[1.004, 2, 11, 22], [5, 5, 5.001, 6]])
    text = format_rows(7, SimpleNamespace(ids=np.array([3, 4]), boxes=boxes, scores=np.ones(2) / 2))
    assert text == (
        "7,3,1.00,2.00,10.00,20.00,0.500,-1,-1,-1\n7,4,5.00,5.00,0.01,1.00,0.500,-1,-1,-1\n"
    )
    np.testing.assert_allclose(read(text).frames[7][:, :4], boxes, atol=0.011)


def test_damaged_files_raise_nothing_but_input_errors(read):
    generator = random.Random(0)
    pieces = [*',;\t "\n#-.e0|\u0663\x0b\x85', "nan", "inf", "1e999", "frame", ""]
    survivors = 0
    for _ in range(600):
        text = list(generator.choice([*FORMS.values(), KITTI]))
        for _ in range(generator.randint(1, 4)):
            text[generator.randrange(len(text))] = generator.choice(pieces)
        with contextlib.suppress(InputError):
            frames = read("".join(text)).frames
            assert all(frame >= 1 and rows.shape[1] == 6 for frame, rows in frames.items())
            survivors += 1
    assert 0 < survivors < 600
