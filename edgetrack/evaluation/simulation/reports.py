"""The studies' results, as tables of text and as plots."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from edgetrack.evaluation.simulation import ctrv_study, jpda_study
from edgetrack.evaluation.simulation.ctrv_study import ERRORS
from fusion.ctrv.checks import wrapped
from fusion.jpda.tracker import JpdaTracker

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Table = tuple[str, list[str], list[list[str]]]

_TABLE_COLUMNS = {
    "mota": ("MOTA", ".3f"),
    "position_rmse_m": ("position, m", ".3f"),
    "velocity_rmse_m_s": ("velocity, m/s", ".2f"),
    "false_positives": ("false", ".0f"),
    "misses": ("missed", ".0f"),
    "switches": ("switches", ".1f"),
    "seconds": ("seconds", ".3f"),
}
_SWEEPS = {
    "lidar_false_alarms": "LiDAR false alarms a frame",
    "camera_detection_probability": "the camera's detection probability",
}

_COLOURS = ("#4caf62", "#2f7ed8", "#35b8b0", "#f2b63c", "#ec7a45", "#b58ae0")
_METHOD_COLOURS = dict(zip(jpda_study.METHODS, _COLOURS, strict=True))
_CLASS_COLOURS = dict(zip(ctrv_study.CLASSES, ("#2f7ed8", "#4caf62", "#ec7a45"), strict=True))
_GREY, _FAINT = "#8a94a6", "#d5d9e2"


def jpda(results: dict[str, Any]) -> Iterator[Table]:
    methods, published = results["methods"], results["published"]
    rows = [[name, *_cells(scores, published.get(name, {}))] for name, scores in methods.items()]
    title = f"JPDA study, seed {results['seed']}: RMSE and counts for a sequence (and as published)"
    yield title, ["method", *(header for header, _ in _TABLE_COLUMNS.values())], rows

    for key, words in _SWEEPS.items():
        sweep = results[key]
        rows = [
            [name, *(f"{scores[name]['mota']:.3f}" for scores in sweep.values())]
            for name in next(iter(sweep.values()))
        ]
        yield f"MOTA by {words}", ["method", *sweep], rows

    if further := list(results["further_seeds"].values()):
        keys = ("mota", "position_rmse_m")
        rows = [[name, *(_spread(further, name, key) for key in keys)] for name in further[0]]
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

    rows = [[name, *_cells(scores, {})] for name, scores in results["clear"].items()]
    headers = (_TABLE_COLUMNS[key][0] for key in results["clear"]["fused"])
    yield "CLEAR metrics for a run", ["sensors", *headers], rows


def _cells(scores: dict[str, float], published: dict[str, float]) -> Iterator[str]:
    for key, score in scores.items():
        style = _TABLE_COLUMNS[key][1]
        yield f"{score:{style}}" + (f" ({published[key]:{style}})" if key in published else "")


def _spread(runs: list[dict[str, Any]], method: str, key: str) -> str:
    values = [run[method][key] for run in runs]
    return f"{np.mean(values):.3f} ± {np.std(values):.3f} ({min(values):.3f} to {max(values):.3f})"


def save_all(results: dict[str, Any], folder: Path) -> int:
    """Returns how many plots were written."""
    figures = {}
    if jpda := results.get("jpda"):
        scenes = jpda_study.sequences(jpda["seed"])
        figures["jpda-association"] = _plot_association(scenes)
        figures["jpda-trajectories"] = _plot_trajectories(scenes[0])
        figures["jpda-clutter"] = _plot_sweep(jpda, "lidar_false_alarms")
        figures["jpda-camera"] = _plot_sweep(jpda, "camera_detection_probability")
        figures["jpda-times"] = _plot_times(jpda)
    if ctrv := results.get("ctrv"):
        figures["ctrv-scene"] = _plot_junction(ctrv_study.make_scene(ctrv["seed"]))
        figures["ctrv-errors"] = _plot_errors(ctrv)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png")
    return len(figures)


def _figure(title: str, layout: Any, size: tuple[float, float]) -> tuple[Figure, dict[str, Any]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, dpi=120, layout="constrained")
    figure.suptitle(title, x=0.01, ha="left")
    panels = figure.subplot_mosaic(layout)
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _legend(figure: Figure, axes: Any) -> None:
    handles, labels = axes.get_legend_handles_labels()
    once = dict(zip(labels, handles, strict=True))
    columns = 3 if max(map(len, once)) > 20 else len(once)
    figure.legend(once.values(), once, loc="outside lower center", ncols=columns, frameon=False)


def _plot_association(scenes: list[jpda_study.Sequence]) -> Figure:
    """Plot the association probabilities of the most ambiguous frame."""
    most = -1.0
    for number, scene in enumerate(scenes, 1):
        tracker = JpdaTracker()
        for frame, measured in enumerate(zip(scene.lidar, scene.camera, strict=True), 1):
            tracker.update(*measured)
            pairs = dict(tracker.associations)
            probabilities = np.concatenate([p.probabilities[p.ids > 0] for p in pairs.values()])
            if (ambiguity := (probabilities * (1 - probabilities)).sum()) > most:
                most, chosen = ambiguity, (number, frame, pairs, measured)
    number, frame, pairs, measured = chosen
    title = f"Association probabilities on the most doubtful frame ({frame} of sequence {number})"
    figure, panels = _figure(title, [["lidar", "camera"]], (11, 4))
    ids = np.setdiff1d(np.concatenate([found.ids for found in pairs.values()]), [0])
    for (sensor, found), rows in zip(pairs.items(), measured, strict=True):
        matrix, known = np.zeros((len(ids), len(rows) + 1)), found.ids > 0
        cells = np.searchsorted(ids, found.ids[known]), found.measurements[known]
        matrix[cells] = found.probabilities[known]
        matrix[:, -1] = 1 - matrix.sum(axis=1)
        axes = panels[sensor]
        axes.imshow(matrix, cmap="Blues", vmin=0, vmax=1, aspect="auto")
        for row, column in np.argwhere(matrix >= 0.005):
            value, colour = matrix[row, column], "w" if matrix[row, column] > 0.6 else "k"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", c=colour, size=7)
        axes.set_xticks(range(len(rows) + 1), [*map(str, range(len(rows))), "miss"])
        axes.set_yticks(range(len(ids)), map(str, ids))
        axes.set(xlabel=f"{sensor.replace('lidar', 'LiDAR')} measurement", ylabel="track")
    return figure


def _paths_by_id(frames: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    paths = defaultdict(list)
    for ids, rows in frames:
        for track_id, row in zip(ids.tolist(), rows, strict=True):
            paths[track_id].append(row)
    return [np.array(path) for path in paths.values()]


def _plot_trajectories(scene: jpda_study.Sequence) -> Figure:
    names = list(jpda_study.METHODS)
    layout = [names[:3], names[3:]]
    figure, panels = _figure("The first sequence", layout, (13, 7))
    for name, axes in panels.items():
        axes.scatter(*np.vstack(scene.lidar).T, s=2, c=_FAINT, label="LiDAR measurements")
        axes.plot(scene.truth[..., 0], scene.truth[..., 1], c="k", lw=0.8, zorder=3, label="truth")
        for path in _paths_by_id((f.ids, f.positions) for f in jpda_study.track(name, scene)):
            axes.plot(*path.T, c=_METHOD_COLOURS[name], lw=2, label="tracks")
        limits = {"xlim": jpda_study.FIELD_M[:, 0], "ylim": jpda_study.FIELD_M[:, 1]}
        axes.set(title=name, aspect="equal", xlabel="x, m", ylabel="y, m", **limits)
    _legend(figure, panels[names[0]])
    return figure


def _plot_sweep(results: dict[str, Any], key: str) -> Figure:
    labels = {"mota": "MOTA", "position_rmse_m": "position RMSE, m"}
    figure, panels = _figure(f"By {_SWEEPS[key]}", [list(labels)], (10, 4.4))
    sweep = results[key]
    values = [float(value) for value in sweep]
    for score, axes in panels.items():
        for name in next(iter(sweep.values())):
            scores = [table[name][score] for table in sweep.values()]
            axes.plot(values, scores, "o-", c=_METHOD_COLOURS[name], label=name)
        axes.set(xlabel=_SWEEPS[key], ylabel=labels[score], xticks=values)
        axes.grid(color=_FAINT)
    _legend(figure, axes)
    return figure


def _plot_times(results: dict[str, Any]) -> Figure:
    title = "Seconds a sequence (the published times are from another machine)"
    figure, panels = _figure(title, [["times"]], (8.5, 4.4))
    axes, names = panels["times"], list(results["methods"])
    series = (-0.2, "methods", _COLOURS[1], "this run"), (0.2, "published", _GREY, "published")
    for offset, key, colour, label in series:
        places = [names.index(name) + offset for name in results[key]]
        seconds = [scores["seconds"] for scores in results[key].values()]
        axes.bar_label(axes.barh(places, seconds, 0.38, color=colour, label=label), fmt=" %.3g")
    axes.set_yticks(range(len(names)), names)
    axes.set(xscale="log", xlabel="seconds", xlim=(0.003, 10))
    axes.invert_yaxis()
    _legend(figure, axes)
    return figure


def _plot_junction(scene: ctrv_study.Scene) -> Figure:
    labels = {"speed": "speed, m/s", "heading": "heading in the world, °", "turn": "turn rate, °/s"}
    layout = [["map", name] for name in labels]
    figure, panels = _figure("The junction: fused tracks against the truth", layout, (13, 7))
    times = np.arange(ctrv_study.FRAMES) * ctrv_study.STEP_S

    def in_world(frame: int, states: np.ndarray) -> np.ndarray:
        x, y, heading = scene.vehicle[frame, :3]
        turned = (states[:, 0] + 1j * states[:, 1]) * np.exp(1j * heading)
        # From -135° to 225°, so that no road's direction lies on the wrap.
        headings = wrapped(states[:, 2] + heading - np.pi / 4) + np.pi / 4
        motion = states[:, 3], np.degrees(headings), np.degrees(states[:, 4])
        time = np.full(len(states), times[frame])
        return np.column_stack([turned.real + x, turned.imag + y, *motion, time, states[:, 5:]])

    def draw(path: np.ndarray, **style: Any) -> None:
        panels["map"].plot(*path[:, :2].T, **style)
        for column, name in enumerate(labels, 2):
            values = path[:, column].copy()
            values[1:][np.abs(np.diff(values)) > 180] = np.nan  # no line across the wrap
            panels[name].plot(path[:, 5], values, **style)

    tracked = (
        (f.ids, in_world(n, np.column_stack([ctrv_study.states(f), f.classes])))
        for n, f in enumerate(ctrv_study.track(scene, "fused"))
    )
    for path in _paths_by_id(tracked):
        name = ctrv_study.CLASSES[int(path[-1, 6])]
        draw(path, c=_CLASS_COLOURS[name], lw=1.6, label=name)
    for path in np.stack([in_world(n, states) for n, states in enumerate(scene.truth)], axis=1):
        draw(path, c="k", lw=0.7, label="truth")
    panels["map"].plot(*scene.vehicle[:, :2].T, "--", c=_GREY, lw=2, label="our vehicle")
    panels["map"].set(aspect="equal", xlabel="x, m", ylabel="y, m")
    for name, label in labels.items():
        panels[name].set(ylabel=label, xlabel="time, s" if name == "turn" else "")
    _legend(figure, panels["map"])
    return figure


def _plot_errors(results: dict[str, Any]) -> Figure:
    title = "RMSE by class (the published scene and sensors differ from ours)"
    figure, panels = _figure(title, [list(ERRORS)], (13, 4))
    places = np.arange(len(ctrv_study.CLASSES))
    for key, axes in panels.items():
        for index, sensors in enumerate(ctrv_study.SENSORS):
            values = [errors[sensors][key] for errors in results["errors"].values()]
            colour = _COLOURS[(1, 2, 5)[index]]
            axes.bar(places + 0.2 * index - 0.3, values, 0.19, color=colour, label=sensors)
        for place, published in enumerate(results["published"].values()):
            if key in published:
                low, high = published[key]
                style = {"color": _GREY, "label": "published, fused", "yerr": (high - low) / 2}
                axes.bar(place + 0.3, (low + high) / 2, 0.19, **style)
        axes.set_xticks(places, ctrv_study.CLASSES)
        axes.set_ylabel(ERRORS[key])
    _legend(figure, panels["position_m"])
    return figure
