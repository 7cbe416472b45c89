import numpy as np
import pytest

from tracker import Tracker, TrackerError
from tracker.adapters import from_supervision, from_ultralytics

ROWS = np.array([[10, 20, 50, 120, 0.75, 0], [200, 20, 300, 80, 0.875, 2]])


def test_ultralytics_results():
    results = pytest.importorskip("ultralytics.engine.results")
    import torch

    def result(**parts):
        return results.Results(np.zeros((480, 640, 3), np.uint8), "", {}, **parts)

    detected = result(boxes=torch.tensor(ROWS, dtype=torch.bfloat16))
    for given in (detected, [detected], detected.boxes):
        assert from_ultralytics(given).tolist() == ROWS.tolist()
    assert Tracker().update(detected.boxes.data).detections.tolist() == [1, 0]
    assert from_ultralytics(result(boxes=torch.empty(0, 6))).shape == (0, 6)
    turned = result(obb=torch.tensor([[30, 70, 100, 40, np.pi / 2, 0.75, 0]]))
    assert from_ultralytics(turned) == pytest.approx(ROWS[:1], abs=1e-3)
    with pytest.raises(TrackerError, match="no boxes"):
        from_ultralytics(result(probs=torch.ones(3)))
    with pytest.raises(TrackerError, match="one image"):
        from_ultralytics([detected, detected])


def test_supervision_detections():
    supervision = pytest.importorskip("supervision")
    full = supervision.Detections(
        ROWS[:, :4], confidence=ROWS[:, 4], class_id=ROWS[:, 5].astype(int)
    )
    assert from_supervision(full).tolist() == ROWS.tolist()
    assert from_supervision(supervision.Detections(ROWS[:, :4]))[:, 4:].tolist() == [[1, 0]] * 2
    assert from_supervision(supervision.Detections.empty()).shape == (0, 6)
    with pytest.raises(TrackerError, match="Detections"):
        from_supervision(ROWS)
