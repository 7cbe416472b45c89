"""The studies' results as tables: a title, a header and rows of text."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from edgetrack.evaluation.simulation.ctrv_study import ERRORS

Table = tuple[str, list[str], list[list[str]]]

_COLUMNS = {
    "mota": ("MOTA", ".3f"),
    "position_rmse_m": ("position, m", ".3f"),
    "velocity_rmse_m_s": ("velocity, m/s", ".2f"),
    "false_positives": ("false", ".0f"),
    "misses": ("missed", ".0f"),
    "switches": ("switches", ".1f"),
    "seconds": ("seconds", ".3f"),
}
SWEEPS = {
    "lidar_false_alarms": "LiDAR false alarms a frame",
    "camera_detection_probability": "the camera's detection probability",
}


def jpda(results: dict[str, Any]) -> Iterator[Table]:
    rows = []
    for name, scores in results["methods"].items():
        published = results["published"].get(name, {})
        cells = (
            f"{scores[key]:{style}}" + (f" ({published[key]:{style}})" if key in published else "")
            for key, (_, style) in _COLUMNS.items()
        )
        rows.append([name, *cells])
    title = f"JPDA study, seed {results['seed']}: RMSE and counts for a sequence (and as published)"
    yield title, ["method", *(header for header, _ in _COLUMNS.values())], rows

    for key, words in SWEEPS.items():
        sweep = results[key]
        rows = [
            [name, *(f"{scores[name]['mota']:.3f}" for scores in sweep.values())]
            for name in next(iter(sweep.values()))
        ]
        yield f"MOTA by {words}", ["method", *sweep], rows

    if further := list(results["further_seeds"].values()):
        rows = [
            [name, *(_spread([run[name][key] for run in further]) for key in list(_COLUMNS)[:2])]
            for name in further[0]
        ]
        title = f"{len(further)} further seeds: mean ± standard deviation (lowest to highest)"
        yield title, ["method", "MOTA", "position RMSE, m"], rows


def ctrv(results: dict[str, Any]) -> Iterator[Table]:
    rows = []
    for name, by_sensors in results["errors"].items():
        for sensors, errors in by_sensors.items():
            cells = [f"{errors[key]:{'.1f' if 'deg' in key else '.2f'}}" for key in ERRORS]
            rows.append([f"{name}, {sensors}", *cells, f"{errors['tracked']:.0%}"])
        ranges = (results["published"][name].get(key, ()) for key in ERRORS)
        cells = ["-".join(f"{end:g}" for end in dict.fromkeys(ends)) for ends in ranges]
        rows.append([f"{name}, published", *cells, ""])
    title = f"CTRV study, seed {results['seed']}: RMSE over {results['runs']} runs"
    yield title, ["class and sensors", *ERRORS.values(), "tracked"], rows

    clear = results["clear"]
    keys = list(clear["fused"])
    rows = [[name, *(f"{clear[name][key]:{_COLUMNS[key][1]}}" for key in keys)] for name in clear]
    yield "CLEAR metrics for a run", ["sensors", *(_COLUMNS[key][0] for key in keys)], rows


def _spread(values: list[float]) -> str:
    return f"{np.mean(values):.3f} ± {np.std(values):.3f} ({min(values):.3f} to {max(values):.3f})"
