"""The record types and the fitted constants of the 3D `default` tracker."""

import math
from typing import Annotated, Any

import numpy as np

from fusion.boxes3d.base import SensorScene, SensorTrack
from fusion.settings import FusedSettings
from tracker.common.boxes import Box
from tracker.common.records import Record, Records

VEHICLE, PERSON = range(2)
STRONG = 5.0  # the LiDAR score, as a logit, from which a box is confident


class Track(SensorTrack):
    facing: float  # the decaying vote that `yaw` points to the front rather than the back
    unseen_s: float
    fit_u: float  # these four: the camera boxes' mean offset from `outline`, relative to its size
    fit_v: float
    fit_width: float
    fit_height: float
    kind: int
    camera: int  # this frame's match among the admitted image boxes, or -1
    hits: int
    lidar_hits: int
    covariance: Annotated[np.ndarray, float, (4, 4)]
    expected: Box  # the predicted camera detection


class Settings(FusedSettings, Record):
    """FusedSettings as the kernels read them. A default here replaces None."""

    min_score: float = -math.inf


def _each(vehicle: float, person: float | None = None) -> Any:
    return vehicle, vehicle if person is None else person


class Model(Record):
    """The constants for vehicles and for people; a single value serves both.

    Noises are standard deviations. `python -m benchmarks.refit_3d` fits the values again.
    """

    # The size of an object that only the camera has seen
    width_m: float = _each(1.6, 0.65)
    length_m: float = _each(3.9, 0.85)
    height_m: float = _each(1.52, 1.75)
    # Motion. A drift is the process noise of one second.
    speed_m_s: float = _each(7.4, 1.5)
    speed_drift_m_s: float = _each(2.0, 0.44)
    sideways: float = _each(0.5, 1.0)  # the share of those two that applies across the heading
    # The LiDAR's noise
    lidar_noise_m: float = _each(0.11, 0.12)
    weak_noise: float = _each(0.2)  # what each logit under STRONG adds, as a share
    # The filter gains of the size, and of the yaw and the height above the ground
    size_gain: float = _each(0.2)
    pose_gain: float = _each(0.5)
    # The camera's noise
    camera_noise: float = _each(0.05, 0.15)  # of the centre, in box widths
    scale_noise: float = _each(0.07)  # of the height, as a share
    # The image box
    width_ratio: float = _each(1.0, 0.75)  # a person does not fill the corners of a box
    fit_gain: float = _each(0.2, 0.15)  # how fast a track learns the camera's offset from its box
    fit_share: float = _each(0.5)  # how much of that offset it reports
    camera_across: float = _each(0.65, 0.5)  # the camera's share in the reported left and right
    camera_down: float = _each(0.65, 0.15)  # and in the top and bottom
    # A LiDAR match's gain, in log-likelihood
    lidar_gain: float = _each(5.0, 2.2)
    lidar_overlap: float = _each(1.5, 2.0)  # for each unit of IoU in the image
    lidar_quality: float = _each(0.25)  # for each logit
    lidar_confirmed: float = _each(1.0)  # the advantage of a track that has an ID
    # A camera match's gain, in IoU
    min_iou: float = _each(0.4, 0.5)
    shift_sigmas: float = _each(1.0)  # how far a box may shift towards a detection, in sigmas
    camera_confirmed: float = _each(0.1)
    camera_with_lidar: float = _each(0.1)  # for a track that the LiDAR has just matched
    camera_stale: float = _each(0.1)  # lost for each second unseen
    merge_iou: float = _each(0.8)  # for a camera-only track to merge with a new LiDAR track
    # Evidence, in log-odds
    prior: float = _each(-2.0)
    max_evidence: float = _each(13.0)
    lidar_slope: float = _each(0.37, 0.94)
    lidar_neutral: float = _each(1.7)  # the logit that leaves the evidence unchanged
    lidar_miss: float = _each(0.52, 1.0)
    camera_hit: float = _each(2.0, 0.5)
    camera_slope: float = _each(0.7, 1.5)
    camera_miss: float = _each(1.75, 1.2)
    birth_evidence: float = _each(0.5)
    hidden_s: float = _each(0.65)  # how long a track is reported without a detection


class Scene(SensorScene):
    silence: Annotated[np.ndarray, int, (2, 3)]  # frames without a box, by sensor and kind
    models: Annotated[Records[Model], Model, 2]  # by kind
    settings: Settings


CONSTANTS = {name: getattr(Model, name) for name in Model.dtype.names or ()}
