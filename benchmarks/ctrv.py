"""`ctrv` from raw sensors on KITTI's drive, for speed and error; then its simulated study.

python -m benchmarks.ctrv
"""

from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import SHARED, WEIGHTS
from benchmarks.jpda import print_markdown
from edgetrack.evaluation.simulation import ctrv_study, jpda_study
from edgetrack.evaluation.simulation.clear import rmse
from edgetrack.evaluation.simulation.reports import ctrv
from edgetrack.formats.sensors.calibration import read_calibration
from edgetrack.result import Result
from fusion.ctrv.checks import wrapped
from tracker.common.assignment import assign_dense

DRIVE = "data/kitti-raw/2011_09_26/2011_09_26_drive_0005_sync"
MATCH_M = 2.0
PARKED_M_S = 0.5
MOVING_M_S = 1.0
_EARTH_RADIUS_M = 6378137.0


def gps_poses(drive: Path) -> tuple[np.ndarray, np.ndarray]:
    """Camera-to-world poses from latitude, longitude and yaw, which the tracker never reads."""
    records = np.array([np.loadtxt(path) for path in sorted(drive.glob("oxts/data/*.txt"))])
    latitude, longitude, yaw = np.radians(records[:, 0]), np.radians(records[:, 1]), records[:, 5]
    poses = np.tile(np.eye(4), (len(records), 1, 1))
    poses[:, 0, 0] = poses[:, 1, 1] = np.cos(yaw)
    poses[:, 1, 0], poses[:, 0, 1] = np.sin(yaw), -np.sin(yaw)
    poses[:, 0, 3] = _EARTH_RADIUS_M * np.cos(latitude[0]) * (longitude - longitude[0])
    poses[:, 1, 3] = _EARTH_RADIUS_M * (latitude - latitude[0])
    calibration = read_calibration(drive.parent)
    to_imu = np.linalg.inv(calibration.lidar_to_camera @ calibration.imu_to_lidar)
    return poses @ to_imu, records[:, 8]


def labelled(drive: Path) -> dict[int, list[dict[str, Any]]]:
    """Each frame's labels, with their speeds over the ground."""
    poses, own_speeds = gps_poses(drive)
    objects = defaultdict(list)
    for fields in map(str.split, (drive / "label_02.txt").read_text().splitlines()):
        if fields[2] != "DontCare":
            objects[fields[1], fields[2]].append([fields[0], *fields[13:17]])
    frames = defaultdict(list)
    for (name, kind), rows in objects.items():
        table = np.array(rows, float)
        numbers = table[:, 0].astype(int)
        world = np.einsum("nij,nj->ni", poses[numbers], np.insert(table[:, 1:4], 3, 1, axis=1))
        times = numbers * 0.1035  # this drive's frame period
        parked = np.hypot(*np.polyfit(times, world[:, :2], 1)[0]) < PARKED_M_S
        group = "moving vehicles" if kind in ("Car", "Van") else f"{kind.lower()}s"
        for number, row in zip(numbers.tolist(), table, strict=True):
            near = np.abs(numbers - number) <= 5
            label = {
                "name": name,
                "group": "parked vehicles" if parked and kind in ("Car", "Van") else group,
                "place": row[[1, 3]],
                "heading": -row[4] - np.pi / 2,
                "speed": np.hypot(*np.polyfit(times[near], world[near, :2], 1)[0]),
                "own_speed": own_speeds[number],
            }
            frames[number].append(label)
    return frames


def errors(results: Iterable[Result], drive: Path) -> dict[str, dict[str, Any]]:
    """By group. Each label is matched to a track within 2 m in the ground plane."""
    labels, counts, found = labelled(drive), defaultdict(int), defaultdict(list)
    for result in results:
        truth, motion = labels[result.frame - 1], result.motion
        places = np.reshape([label["place"] for label in truth], (-1, 1, 2))
        apart = np.linalg.norm(places - result.ranges.positions[:, ::2], axis=2)
        chosen = assign_dense(np.where(apart < MATCH_M, apart, np.inf))
        for label, distances, row in zip(truth, apart, chosen, strict=True):
            for group in (label["group"], "all"):
                counts[group] += 1
                if row >= 0:
                    estimate = distances[row], motion.speeds[row], motion.headings[row]
                    known = label["speed"], label["heading"], label["own_speed"], int(label["name"])
                    found[group].append((*estimate, *known, result.tracks.ids[row]))
    table = {}
    for group in sorted(counts, reverse=True):
        columns = np.reshape(found[group], (-1, 8)).T
        distance, speed, heading, true_speed, true_heading, own_speed, names, ids = columns
        moving, driving = (true_speed > MOVING_M_S) & np.isfinite(heading), own_speed > MOVING_M_S
        table[group] = {
            "labels": counts[group],
            "tracked": len(distance) / counts[group],
            "objects": len(set(names)),
            "ids": len(set(ids)),
            "position_m": rmse(distance),
            "speed_m_s": rmse(speed - true_speed),
            "heading_deg": rmse(np.degrees(wrapped(heading - true_heading))[moving]),
            "speeds_while_driving": speed[driving],
            "names_while_driving": names[driving],
            "own_speeds": own_speed[driving],
        }
    return table


def print_errors(table: dict[str, dict[str, Any]]) -> None:
    print("| Labelled objects | Labels | Tracked | Objects / IDs | Position RMSE, m ", end="")
    print("| Speed RMSE, m/s | Heading RMSE while moving, ° |\n" + "|---" * 7 + "|")
    for group, row in table.items():
        cells = [group, str(row["labels"]), f"{row['tracked']:.0%}"]
        cells += [f"{row['objects']} / {row['ids']}", f"{row['position_m']:.2f}"]
        cells += [f"{row['speed_m_s']:.2f}", f"{row['heading_deg']:.1f}".replace("nan", "-")]
        print(f"| {' | '.join(cells)} |")
    parked = table["parked vehicles"]
    speeds, names = parked["speeds_while_driving"], parked["names_while_driving"]
    print(
        f"\nParked vehicles, while ours drives at {parked['own_speeds'].mean():.1f} m/s: median "
        f"{np.median(speeds):.2f} m/s, mean {speeds.mean():.2f} m/s, {(speeds < 1).mean():.0%} of "
        f"{len(speeds)} reports under 1 m/s; the highest median of any one is "
        f"{max(np.median(speeds[names == name]) for name in set(names)):.2f} m/s."
    )


def main() -> None:
    from edgetrack.pipeline.run import Run
    from edgetrack.settings import load_settings

    drive = SHARED / DRIVE
    flags = {"source": [str(drive)], "model": str(WEIGHTS), "show": False}
    rows = []
    for preset in ("default", "ctrv"):
        with Run(load_settings(None, None, flags | {"tracker": preset})) as run:
            results = list(run.results())
        summary = run.recorder.summary()
        stages = (
            summary["stages"].get(name, {}).get("p50") for name in ("lidar", "cluster", "track")
        )
        cells = " | ".join("-" if ms is None else f"{ms:.1f}" for ms in stages)
        rows.append(f"| {preset} | {summary['fps']:.1f} | {summary['fps'] / 10:.1f} | {cells} |")
    print("| Tracker | FPS with YOLO | Times the sensors' 10 Hz | Scan, ms | Clusters, ms ", end="")
    print("| Track, ms |\n" + "|---" * 6 + "|", *rows, "", sep="\n")
    print_errors(errors(results, drive))
    print()
    for table in ctrv(ctrv_study.run(jpda_study.PUBLISHED_SEED)):
        print_markdown(*table)


if __name__ == "__main__":
    main()
