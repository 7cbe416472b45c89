"""The trial after a conversion must pass rounding and refuse wrong answers."""

import numpy as np
import pytest

from engines import trial
from engines.export import cached_onnx
from engines.selection import open_engine
from engines.tensorrt.building import in_half_precision

SHAPE = (1, 3, 256, 256)
BOXES = np.arange(84)[:, None] < 4


@pytest.fixture(scope="module")
def answer(weights):
    return open_engine(weights, "onnx").infer(trial._picture(*SHAPE[2:])[None])


def test_sixteen_bits_pass(weights, tmp_path):
    (tmp_path / "half.onnx").write_bytes(in_half_precision(cached_onnx(weights)))
    half, full = (open_engine(path, "onnx") for path in (tmp_path / "half.onnx", weights))
    assert trial.disagreement(half, full, SHAPE) is None


@pytest.mark.parametrize(
    "spoil",
    [
        lambda table: table * BOXES,
        lambda table: np.where(BOXES, table, table / 2),
        lambda table: np.where(BOXES, table + 25, table),
        lambda table: np.where(BOXES, table, np.roll(table * ~BOXES, 1, axis=1)),
        lambda table: table[:, [1, 0, *range(2, 84)]],
    ],
    ids=["no scores", "low scores", "moved boxes", "other classes", "x for y"],
)
def test_a_wrong_answer_is_refused(answer, spoil):
    assert not trial._is_close(spoil(answer), answer, trial._TOLERANCE)


def test_ranked_rows_may_come_in_another_order():
    rng = np.random.default_rng(0)
    right = rng.random((1, 300, 4))
    reordered = rng.permutation(right, axis=1) + rng.normal(0, 0.005, right.shape)
    assert trial._is_close(reordered, right, trial._TOLERANCE)
    assert not trial._is_close(rng.random(right.shape), right, trial._TOLERANCE)
