"""The flags that name a setting. The commands, their --help and the ROS node all read this."""

from pathlib import Path
from typing import Any

from engines.runtimes import BACKEND_CHOICES

Flag = tuple[Any, str | None, str]  # the value's type, its placeholder in --help, and the help

# The main command's flags, as its --help lists them.
GROUPS: dict[str, dict[str, Flag]] = {
    "Common options": {
        "source": (
            list[str],
            "S",
            "A video, a camera's number, a URL, csi://0, a GStreamer pipeline, a folder of "
            "images, a KITTI drive, a .streams or .txt list, a pattern such as '*.mp4', - for "
            "standard input, or demo. May repeat; NAME=S names it. The flag may be left out.",
        ),
        "output": (Path, "FILE.mp4", "Write the annotated video."),
        "tracks": (
            list[Path],
            "FILE",
            "Write tracks: .txt (MOT), .csv, .jsonl or .xml (CVAT). May repeat.",
        ),
        "classes": (str, "A,B", "Track only these classes, by name or number."),
        "model": (str, "FILE", "A .pt, .onnx or OpenVINO model. Default: yolov8n.pt."),
        "show": (bool, None, "Default: a window if there is a display."),
        "serve": (str, "[HOST:PORT]", "Serve a live page. Default: 127.0.0.1:8080."),
        "config": (Path, "FILE", "A YAML settings file. Flags win over it."),
    },
    "Input": {
        "start": (str, "SECONDS", "Begin this far into the source."),
        "end": (str, "SECONDS", "Stop this far into the source."),
        "max_frames": (int, "N", "Stop after this many frames."),
        "fps": (float, "X", "The rate of images (default: 30), or of polling a still (5)."),
        "rotate": (
            list[int],
            "DEGREES",
            "Turn clockwise by 90, 180 or 270; once, or for each source.",
        ),
        "join": (bool, None, "The files are consecutive recordings of one camera."),
        "sequence": (str, "N", "The sequence of a KITTI tracking folder."),
    },
    "Detection": {
        "conf": (float, "X", "The lowest detection score. Default: 0.1."),
        "imgsz": (str, "N", "The network's long side, or H,W. Default: 640."),
        "focus": (str, "auto|on|off", "Run the network only where and when it is needed."),
        "detect_every": (int, "N", "Detect on every Nth frame; predict between."),
        "detector": (str, "NAME", "yolo, or motion, which needs no weights."),
        "detections": (
            list[Path],
            "FILE",
            "Recorded boxes (MOT or KITTI) in place of a detector; one for each source.",
        ),
        "model_family": (
            str,
            "NAME",
            "yolo, yolox, rt-detr, d-fine or rf-detr, if the file does not show it.",
        ),
        "backend": (str, "B", f"{BACKEND_CHOICES}."),
        "device": (str, "D", "cpu, cuda, a GPU's number, mps or intel:gpu."),
        "engine": (str, "FILE", "A TensorRT engine."),
    },
    "Tracking": {
        "tracker": (str, "NAME", "A tracker preset, such as sort or bytetrack."),
        "reid": (str, "FILE", "Match by appearance: a model, or 'histogram' for colours."),
        "identities": (bool, None, "One ID for an object across sources and absences."),
        "refine": (bool, None, "Recordings only: use later frames too, for better tracks."),
        "camera_motion": (bool, None, "Estimate and remove the camera's own motion."),
        "cost": (str, "NAME", "iou, euclidean or combined."),
        "max_age": (int, "N", "Missed frames after which a track ends."),
        "min_hits": (int, "N", "Matches that confirm a track."),
        "iou_threshold": (float, "X", "The least overlap of a match."),
    },
    "Counting and events": {
        "counts": (Path, "FILE", "Write the counts of lines and zones: .json or .csv."),
        "events": (Path, "FILE.jsonl", "Write events."),
        "history": (Path, "FILE", "Keep events in a SQLite file, across runs."),
        "movements": (Path, "FILE.csv", "Write counts by the first and last line crossed."),
        "paths": (Path, "FILE.png", "Draw every track's path on one picture."),
        "start_time": (str, "ISO", "The time of day of a file's first frame. Default: its own."),
        "mqtt": (str, "URL", "Publish events: mqtt[s]://HOST/PREFIX."),
    },
    "Alerts": {
        "clips": (Path, "DIR", "Write an mp4 and a picture for each alert."),
        "webhook": (str, "URL", "Post each alert as JSON."),
        "home_assistant": (bool, None, "Announce sensors and alerts over --mqtt."),
    },
    "More outputs": {
        "blur": (str, "A,B", "Hide these classes in every picture."),
        "track_summary": (Path, "FILE.csv", "Write a row for each track: times, distance, speed."),
        "profile": (Path, "DIR", "Write a latency report."),
    },
    "LiDAR": {
        "lidar": (Path, "PATH", "A folder of scans: .bin, .pcd or .npy."),
        "calib": (Path, "FILE", "The calibration; see docs/lidar.md."),
        "depth": (str, "METHOD", "cluster (the default), median or off."),
    },
    "Other options": {"set": (list[str], "KEY=VALUE", "Any setting, such as tracker.max_age=10.")},
}
FLAGS = {name: flag for group in GROUPS.values() for name, flag in group.items()}
DETECTOR = (
    *("model", "model_family", "engine", "backend", "device"),
    *("detector", "classes", "conf", "imgsz"),
)
TRACKER = ("cost", "max_age", "min_hits", "iou_threshold", "detect_every")
# The flags of `edgetrack ros`. Each is also a parameter of the node.
ROS_FLAGS: dict[str, Flag] = {
    "mode": (str, "M", "2d, 3d or camera. Default: 2d."),
    "max_dist_3d": (float, "X", "The farthest 3D match, in metres."),
    "calib": (Path, "FILE", "The LiDAR's pose, in place of tf2."),
    "source_name": (str, "NAME", "The input's name in counts and events. Default: its topic."),
    **{name: FLAGS[name] for name in (*DETECTOR, "blur", "tracker", *TRACKER) if name != "cost"},
    **{name: FLAGS[name] for name in ("counts", "events", "history", "mqtt", "config")},
}
