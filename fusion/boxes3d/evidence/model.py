"""How people and vehicles move, and how far each sensor is to be trusted about them."""

import numpy as np

from fusion.boxes3d.settings import FusedSettings
from tracker.spatial.motion import record

VEHICLE, PERSON = range(2)

# Name: for a vehicle, for a person. Noises are standard deviations.
CONSTANTS = {
    # The size of an object that only the camera has seen
    "width_m": (1.6, 0.65),
    "length_m": (3.9, 0.85),
    "height_m": (1.52, 1.75),
    # Motion. Drifts are what one second adds.
    "speed_m_s": (10.0, 1.5),
    "speed_drift_m_s": (2.0, 0.8),
    "sideways": (0.5, 1.0),  # the share of those two that applies across the heading
    "bearing_drift_rad": (0.005, 0.003),
    "ego_doubt": (0.5, 0.3),  # the share of a change in the camera's own speed that may be error
    # Measurements
    "lidar_noise_m": (0.15, 0.08),
    "weak_noise": (0.2, 0.2),  # what each logit under STRONG adds, as a share
    "size_gain": (0.3, 0.2),
    "yaw_gain": (0.6, 0.4),
    "level_gain": (0.7, 0.6),
    "camera_noise": (0.05, 0.15),  # of the centre, in box widths
    "scale_noise": (0.06, 0.1),
    # The picture
    "slimness": (1.0, 0.72),  # a person does not fill the corners of a box
    "fit_gain": (0.5, 0.25),
    "fit_share": (0.8, 0.5),
    "camera_u": (0.85, 0.4),  # the camera's share in the reported centre, width and height
    "camera_v": (0.85, 0.5),
    "camera_width": (0.85, 0.4),
    "camera_height": (0.85, 0.5),
    # A LiDAR match's gain, in log-likelihood
    "lidar_gain": (5.0, 3.0),
    "lidar_overlap": (3.0, 2.0),
    "lidar_quality": (0.2, 0.3),
    "lidar_known": (2.0, 2.0),
    # A camera match's gain, in IoU
    "min_iou": (0.3, 0.3),
    "slack": (1.0, 1.0),  # how many deviations a box may slide to meet a detection
    "camera_known": (0.2, 0.2),
    "camera_backed": (0.1, 0.1),
    "camera_stale": (0.1, 0.1),
    "merge_iou": (0.5, 0.5),
    # Evidence, in log-odds
    "prior": (-1.0, -1.5),
    "max_evidence": (8.0, 8.0),
    "lidar_slope": (0.5, 0.7),
    "lidar_even": (2.0, 2.0),  # the logit that speaks neither for nor against
    "lidar_miss": (0.7, 1.0),
    "camera_hit": (2.0, 0.5),
    "camera_slope": (0.7, 1.5),
    "camera_miss": (2.0, 1.5),
    "excuse": (0.5, 0.7),  # the share of a miss that is forgiven behind a nearer object
    "agreement": (1.0, 1.5),
    "birth_evidence": (0.5, 0.5),
    "hidden_s": (0.25, 0.45),
}
STRONG = 5.0
MODEL = record(" ".join(CONSTANTS))


def models(settings: FusedSettings) -> np.ndarray:
    """A record for vehicles and one for people."""
    both = np.array(list(zip(*CONSTANTS.values(), strict=True)), MODEL)
    both["speed_drift_m_s"] *= settings.process_noise**0.5
    for name in ("lidar_noise_m", "camera_noise", "scale_noise"):
        both[name] *= settings.measurement_noise**0.5
    both["lidar_even"] -= settings.lidar_bias
    both["camera_hit"] += settings.camera_bias * both["camera_slope"]
    return both
