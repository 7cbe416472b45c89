"""What the folder of test data must hold. A test on fewer sequences could pass by accident."""

_SEQUENCE = ("seqinfo.ini", "gt/gt.txt")
_DETECTED = (*_SEQUENCE, "det/det.txt")
_KITTI = ("calib", "label_02", "poses", "det_2d/Car", "det_3d/Car")
_KITTI += ("det_2d/Pedestrian", "det_3d/Pedestrian")
_DRIVE = "data/kitti-raw/2011_09_26/2011_09_26_drive_0005_sync"

# A folder, the patterns in it, and how many files each pattern matches.
CONTENTS = [
    (".", ("score.py", "score_depth.py", "score_site.py"), 1),
    ("models", ("yolov8n.pt", "yolo11n.pt", "yolox_nano.onnx", "osnet_x0_25_msmt17.onnx"), 1),
    ("data/mot17-val/*", (*_DETECTED, "gmc.txt"), 7),
    ("data/mot17-val-frcnn/*", _DETECTED, 7),
    ("data/dancetrack-val/*", _DETECTED, 13),
    ("data/aicity-*/*", _DETECTED, 2),
    ("data/pets09/PETS09-S2L1", (*_SEQUENCE, "video.avi"), 1),
    ("data/video/*", (*_SEQUENCE, "video.mp4"), 3),
    ("data/sites/*/*", (*_DETECTED, "homography.txt"), 16),
    ("data/sites/pets09/*", ("video.mp4",), 2),
    ("data/kitti-tracking", ("evaluate_tracking.seqmap.training",), 1),
    ("data/kitti-tracking", [f"{part}/*.txt" for part in _KITTI], 11),
    ("data/kitti-raw/2011_09_26", ("calib_*.txt",), 3),
    (_DRIVE, ("image_02/data/*.jpg", "velodyne_points/data/*.bin", "oxts/data/*.txt"), 154),
    (_DRIVE, ("*/timestamps.txt",), 3),
    (_DRIVE, ("label_02.txt", "oxts/dataformat.txt"), 1),
]


def missing_files(folder):
    """A line for each pattern that matches too few files. An empty file counts as missing."""
    lines = []
    for place, patterns, count in CONTENTS:
        for pattern in (f"{place}/{pattern}" for pattern in patterns):
            found = sum(path.is_file() and path.stat().st_size > 0 for path in folder.glob(pattern))
            if found < count:
                lines.append(f"{pattern}: {found} of {count} files")
    return lines
