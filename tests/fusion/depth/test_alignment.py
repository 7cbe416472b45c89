import cv2
import numpy as np
import pytest

from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.formats.sensors.point_cloud import read_cloud
from fusion.depth.alignment import AlignmentCheck


@pytest.fixture(scope="module")
def recording(shared):
    drive = next(shared.glob("data/kitti-raw/*/*_sync"))
    images, scans = (
        sorted(drive.glob(f"{part}/data/*"))[::16] for part in ("image_02", "velodyne_points")
    )
    pictures = [cv2.imread(str(path)) for path in images]
    return read_calibration(drive.parent), pictures, [read_cloud(path).points for path in scans]


def judged(calibration, images, scans):
    check = AlignmentCheck(calibration)
    for image, points in zip(images, scans, strict=True):
        check.add(image, points)
    return check.result()


def test_the_true_calibration_passes_whatever_the_order_of_the_points(recording):
    calibration, images, scans = recording
    found = judged(calibration, images, map(np.random.default_rng(0).permutation, scans))
    assert found.conclusive and not found.misaligned


@pytest.mark.parametrize("turn", [*np.eye(3), *-np.eye(3), np.array([1.5, -2, 1])], ids=str)
def test_a_turn_is_found(recording, turn):
    calibration, images, scans = recording
    found = judged(calibration.turned(turn), images, scans)
    assert found.misaligned and np.linalg.norm(found.turn_deg + turn) < 0.4


def test_no_turn_is_offered_without_evidence(recording):
    calibration, images, scans = recording
    assert not judged(calibration, images, scans[::-1]).conclusive
    assert not judged(calibration, [0 * image for image in images], scans).conclusive
    assert not judged(
        calibration, images[:2], [np.full((9, 3), np.nan), np.empty((0, 3))]
    ).conclusive
