"""KITTI's tables and camera motion, with headers that put the columns in another order."""

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.evaluation.mot.benchmark import read_warps
from edgetrack.evaluation.scoring.labels import kitti_labels
from edgetrack.formats import kitti
from edgetrack.formats.detections import read_detections
from edgetrack.formats.table import read_table

LABEL = (
    "frame,track_id,type,truncated,occluded,alpha,x1,y1,x2,y2,h,w,l,x,y,z,rotation_y,score",
    "2,7,Car,0,1,-1.7,296.5,161,455,292,2,1.8,4.4,-4.5,1.9,13.4,-2.1,0.7",
)
# The reader, a header, a row, and the values that the row stands for.
FILES = {
    "detections": (
        lambda path: read_detections(path).frames[3][0],
        *LABEL,
        [296.5, 161, 455, 292, 0.7, 0],
    ),
    "labels": (
        lambda path: kitti_labels(read_table(path), 3).boxes[0],
        *LABEL,
        [296.5, 161, 455, 292],
    ),
    "3d": (
        lambda path: kitti.read_boxes_3d(path)[1][0],
        "frame,type,x1,y1,x2,y2,score,height,width,length,x,y,z,ry,alpha",
        "0,2,11,12,13,14,8,6,4,5,1,2,3,0.7,0.1",
        [1, 2, 3, 4, 5, 6, 0.7, 8, 11, 12, 13, 14],
    ),
    "2d": (
        lambda path: kitti.read_boxes_2d(path)[1][0],
        "frame,left,top,right,bottom,conf",
        "0,1,2,3,4,0.5",
        [1, 2, 3, 4, 0.5],
    ),
    "poses": (
        lambda path: kitti.read_poses(path)[0, :, 3],
        "r11,r12,r13,tx,r21,r22,r23,ty,r31,r32,r33,tz",
        "1,0,0,4,0,1,0,5,0,0,1,6",
        [4, 5, 6],
    ),
    "camera motion": (
        lambda path: read_warps(path)[2],
        "frame,a11,a12,tx,a21,a22,ty",
        "2,1,0.1,7,-0.1,1,9",
        [[1, 0.1, 7], [-0.1, 1, 9]],
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_header_may_reorder_the_columns_and_add_others(tmp_path, kind):
    read, header, row, expected = FILES[kind]
    turned = [";".join(line.split(",")[::-1]) for line in (f"{header},note", f"{row},seen")]
    for text in (row, f"{header}\n{row}", "\n".join(turned).replace(".", ",")):
        (tmp_path / "a.txt").write_text(text)
        np.testing.assert_array_equal(read(tmp_path / "a.txt"), expected)


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (kitti.read_boxes_2d, "frame,score,a,b,c,d\n0,0.5,1,2,3,4", "no column 'left'"),
        (read_warps, "frame,a,b,c,d,tx,ty\n1,1,0,0,1,7,9", "no column 'a11'"),
        (read_warps, "1 1 0 7 0 1 9\n1 1 0 5 0 1 9", "appears twice"),
    ],
)
def test_what_would_be_a_guess_is_refused(tmp_path, read, text, cause):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        read(tmp_path / "a.txt")


def test_a_type_that_kitti_does_not_know_is_named(tmp_path, caplog):
    (tmp_path / "a.txt").write_text(LABEL[1].replace("Car", "Cars"))
    assert not len(kitti_labels(read_table(tmp_path / "a.txt"), 3).ids)
    assert "no type 'cars'" in caplog.text
