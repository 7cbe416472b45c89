"""ros2 launch "$(edgetrack ros --share)/edgetrack_launch.py" mode:=3d rviz:=true"""

import shutil
from pathlib import Path
from typing import Any

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

# Name: default and description. An empty one is left to the settings file and the node's defaults.
PARAMETERS = {
    "mode": ("2d", "2d, 3d or camera"),
    "config": ("", "A YAML settings file"),
    "tracker": ("", "A tracker preset"),
    "max_age": ("", "Missed messages after which a track ends"),
    "min_hits": ("", "Matches that confirm a track"),
    "iou_threshold": ("", "The least overlap of a 2D match"),
    "max_dist_3d": ("", "The farthest 3D match, in metres"),
    "model": ("", "The detector's weights"),
    "engine": ("", "A TensorRT engine"),
    "calib": ("", "A calibration file, for the LiDAR's pose"),
    "history": ("", "A file that keeps events across runs"),
    "compressed": ("", "Read CompressedImage"),
    "reliable": ("", "Subscribe reliably"),
    "use_sim_time": ("false", "Follow /clock"),
}
# Name: the topic that it remaps.
TOPICS = {
    "detections_2d": "detections_2d",
    "detections_3d": "bevfusion/detections",
    "image": "camera/image_raw",
    "camera_info": "camera/camera_info",
    "points": "points",
}
RVIZ = {"rviz": ("false", "Start RViz"), "frame": ("base_link", "RViz's fixed frame")}


def generate_launch_description() -> Any:
    topics = {name: (topic, "An input topic") for name, topic in TOPICS.items()}
    arguments = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in (PARAMETERS | topics | RVIZ).items()
    ]
    return LaunchDescription([*arguments, OpaqueFunction(function=_nodes)])


def _nodes(context: Any) -> list[Any]:
    def value(name: str) -> str:
        return LaunchConfiguration(name).perform(context)

    nodes = [
        Node(
            executable=shutil.which("edgetrack") or "edgetrack",
            arguments=["ros"],
            parameters=[{name: LaunchConfiguration(name) for name in PARAMETERS if value(name)}],
            remappings=[(topic, value(name)) for name, topic in TOPICS.items()],
            output="screen",
        )
    ]
    if value("rviz").lower() == "true":
        view = ["-d", str(Path(__file__).with_name("edgetrack.rviz")), "-f", value("frame")]
        clock = {"use_sim_time": LaunchConfiguration("use_sim_time")}
        nodes.append(Node(package="rviz2", executable="rviz2", arguments=view, parameters=[clock]))
    return nodes
