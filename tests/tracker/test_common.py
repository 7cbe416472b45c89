"""The scaffolding that the trackers share."""

import math
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pytest

from tracker.common.boxes import Box, pairwise_iou
from tracker.common.labels import SWITCH_MARGIN, vote
from tracker.common.records import Record, pack


def test_iou_is_the_share_of_pixels_in_both_boxes():
    random = np.random.default_rng(0)
    corners = random.integers(0, 12, (40, 2))
    boxes = np.hstack([corners, corners + random.integers(0, 9, (40, 2))])  # some have no area
    masks = np.zeros((40, 20, 20), bool)
    for mask, (x1, y1, x2, y2) in zip(masks, boxes, strict=True):
        mask[y1:y2, x1:x2] = True
    both = (masks[:25, None] & masks).sum(axis=(2, 3))
    either = (masks[:25, None] | masks).sum(axis=(2, 3))
    boxes = boxes.astype(float)
    np.testing.assert_allclose(pairwise_iou(boxes[:25], boxes), both / np.maximum(either, 1))
    assert not pairwise_iou(np.full((1, 4), np.nan), boxes).any()


@pytest.mark.parametrize(("agreeing", "needed"), [(1, 4), (5, 8), (1000, 13)])
def test_a_label_changes_once_it_is_clearly_outvoted(agreeing, needed):
    label, lead, labels = 2, 0.0, []
    for detected in [2] * agreeing + [7] * 20:
        label, lead = vote(label, lead, detected, 1.0, SWITCH_MARGIN)
        labels.append(label)
    assert labels[agreeing:] == [2] * (needed - 1) + [7] * (21 - needed)


def test_a_records_annotations_give_its_dtype():
    class Scored(Box):
        label: int
        covariance: Annotated[np.ndarray, float, (2, 2)]
        before: Box

    box = [(name, "f8") for name in ("x1", "y1", "x2", "y2")]
    assert Scored.dtype == [*box, ("label", "i8"), ("covariance", "f8", (2, 2)), ("before", box)]


def test_each_packed_field_says_what_none_becomes():
    @dataclass
    class Settings:
        axis: Literal["y", "z"] = "z"
        least: float | None = None
        most: float | None = None
        gate: float | None = 0.0

    class Packed(Record):
        axis: int
        least: float = -math.inf
        most: float = math.inf
        gate: float = math.inf
        rate: float

    assert pack(Settings(), Packed, rate=30).tolist() == [(1, -math.inf, math.inf, 0.0, 30.0)]
