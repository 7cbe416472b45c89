from edgetrack.evaluation.kitti.presets.ctrv import PRESET, ego_motion  # noqa: F401
