"""How people and vehicles move, and how far each sensor is to be trusted about them."""

import numpy as np

from fusion.boxes3d.settings import FusedSettings
from tracker.common.compiled import record

VEHICLE, PERSON = range(2)

# Name: for a vehicle, for a person. Noises are standard deviations.
CONSTANTS = {
    # The size of an object that only the camera has seen
    "width_m": (1.6, 0.65),
    "length_m": (3.9, 0.85),
    "height_m": (1.52, 1.75),
    # Motion. Drifts are what one second adds.
    "speed_m_s": (7.4, 2.0),
    "speed_drift_m_s": (2.0, 0.8),
    "sideways": (0.5, 1.0),  # the share of those two that applies across the heading
    "bearing_drift_rad": (0.005, 0.003),
    "ego_doubt": (0.5, 0.3),  # the share of a change in the camera's own speed that may be error
    # The LiDAR's noise
    "lidar_noise_m": (0.11, 0.08),
    "weak_noise": (0.2, 0.2),  # what each logit under STRONG adds, as a share
    # The share of a new measurement in the size, the yaw and the height above the ground
    "size_gain": (0.2, 0.2),
    "yaw_gain": (0.6, 0.4),
    "level_gain": (0.6, 0.5),
    # The camera's noise
    "camera_noise": (0.05, 0.15),  # of the centre, in box widths
    "scale_noise": (0.06, 0.074),  # of the height, as a share
    # The picture
    "slimness": (1.0, 0.72),  # a person does not fill the corners of a box
    "fit_gain": (0.5, 0.25),  # how fast a track learns how the camera's boxes differ from its own
    "fit_share": (0.6, 0.4),  # how much of that difference it reports
    "camera_u": (0.65, 0.4),  # the camera's share in the reported centre, width and height
    "camera_v": (0.85, 0.2),
    "camera_width": (0.65, 0.4),
    "camera_height": (0.65, 0.1),
    # A LiDAR match's gain, in log-likelihood
    "lidar_gain": (5.0, 3.0),
    "lidar_overlap": (1.5, 2.0),  # for each unit of IoU in the image
    "lidar_quality": (0.2, 0.3),  # for each logit
    "lidar_known": (3.0, 1.0),  # for a track that has an ID
    # A camera match's gain, in IoU
    "min_iou": (0.4, 0.5),
    "slack": (1.0, 1.0),  # how many deviations a box may slide to meet a detection
    "camera_known": (0.1, 0.1),
    "camera_backed": (0.0, 0.1),  # for a track that the LiDAR has just matched
    "camera_stale": (0.1, 0.1),  # lost for each second unseen
    "merge_iou": (0.5, 0.5),  # to take over a newcomer's 3D box
    # Evidence, in log-odds
    "prior": (-1.7, -2.2),
    "max_evidence": (15.0, 11.0),
    "lidar_slope": (0.37, 0.94),
    "lidar_even": (1.4, 2.0),  # the logit that speaks neither for nor against
    "lidar_miss": (0.52, 1.0),
    "camera_hit": (2.0, 0.5),
    "camera_slope": (0.7, 1.5),
    "camera_miss": (2.0, 1.5),
    "excuse": (0.5, 0.7),  # the share of a miss that is forgiven behind a nearer object
    "agreement": (1.0, 1.5),  # for each unit of IoU between the two sensors' boxes
    "birth_evidence": (0.5, 0.5),
    "hidden_s": (0.55, 0.65),  # how long a track is reported without a detection
}
STRONG = 5.0  # a LiDAR logit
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
