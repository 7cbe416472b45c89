import json
import random
from pathlib import Path

import cv2
import numpy as np
import pytest

from detectors.model.family import Letterbox
from engines.errors import EngineError
from engines.selection import open_engine
from engines.tensorrt.plan import parse_plan, read_plan, write_plan
from support.standin import models
from support.standin.fixtures import standin
from support.standin.install import JETPACK_6

PLAN = b"ftrt" + random.Random(0).randbytes(200)


def with_header(text, plan=PLAN):
    return len(text).to_bytes(4, "little") + text + plan


@pytest.fixture
def ours(tmp_path):
    write_plan(tmp_path / "a.engine", PLAN, {"names": {0: "cat"}}, {"precision": "int8"})
    return tmp_path / "a.engine"


def test_round_trip(ours):
    plan = read_plan(ours)
    assert (plan.data, plan.metadata["names"], plan.precision) == (PLAN, {"0": "cat"}, "int8")


@pytest.mark.parametrize("precision", ["int8", "fp16"])
def test_the_advice_for_a_bad_plan_does_not_drop_int8_silently(tmp_path, precision):
    write_plan(path := tmp_path / "a.engine", PLAN, {}, {"precision": precision})
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(EngineError, match="truncated") as refusal:
        read_plan(path)
    assert ("--precision int8 --source" in str(refusal.value)) == (precision == "int8")


def test_a_plan_without_a_header_is_passed_on_whole():
    for content in (PLAN, b"ftrt{" + PLAN):
        assert parse_plan(Path("a"), content).data == content


@pytest.mark.parametrize(
    ("arguments", "precision"),
    [({"half": True}, "fp16"), ({"quantize": 8}, "int8"), ({}, "as built"), ([1], "as built")],
)
def test_precision_from_ultralytics_header(arguments, precision):
    content = with_header(json.dumps({"args": arguments}).encode())
    assert parse_plan(Path("a"), content).precision == precision


def test_every_cut_and_every_changed_byte_of_the_plan_is_noticed(ours):
    content = ours.read_bytes()
    for end in range(len(content)):
        with pytest.raises(EngineError, match=r"(truncated|empty).*edgetrack export"):
            parse_plan(ours, content[:end])
    for place in range(len(content) - len(PLAN), len(content)):
        with pytest.raises(EngineError, match="checksum"):
            parse_plan(ours, content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])


@pytest.mark.parametrize(
    "header",
    [
        b'{"names": ',
        b'{"a": "\xff"}',
        b'{"a": ' + b"[" * 100_000,
        b'{"names": 3}',
        # The rest were found by fuzzing.
        b'{"end2end": "' + b"-" * 3000 + b'1"}',
        b'{"names": "' + b"-" * 9000 + b'1"}',
        b'{"names": {"0": "\\ud800"}}',
        b'{"imgsz": [0, 0]}',
        b'{"stride": 33}',
    ],
    ids=lambda header: repr(header[:20]),
)
def test_a_damaged_header_is_refused(tmp_path, header):
    plan = models.make_plan(models.tiny((1, 3, 32, 32)).SerializeToString(), JETPACK_6)
    (tmp_path / "a.engine").write_bytes(with_header(header, plan))
    with standin(), pytest.raises(EngineError, match="damaged header"):
        open_engine(tmp_path / "a.engine")


@pytest.mark.parametrize("dtype", [np.float32, np.float16])
@pytest.mark.parametrize("size", [(720, 1280), (1280, 958)])
def test_an_engine_gets_opencvs_pixels_from_a_frame_of_twice_its_size(size, dtype):
    image = np.random.default_rng(0).integers(0, 256, (*size, 3), np.uint8)
    box, planes = Letterbox.fit(size, (640, 640)), np.zeros((3, 640, 640), dtype)
    box.fill(image, planes)
    expected, (height, width) = np.full((640, 640, 3), 114, np.float32), box.resized
    expected[box.top :, box.left :][:height, :width] = cv2.resize(image, (width, height))
    np.testing.assert_array_equal(planes, (expected.transpose(2, 0, 1)[::-1] / 255).astype(dtype))
