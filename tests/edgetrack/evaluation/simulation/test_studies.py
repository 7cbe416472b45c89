import json

import cv2
import numpy as np
import pytest

from edgetrack.evaluation.simulation import ctrv_study, jpda_study
from edgetrack.evaluation.simulation.clear import match
from support.cli import refused, run_here


def test_the_sequences_have_the_published_shapes():
    present = [np.isfinite(scene.truth[:, :, 0]) for scene in jpda_study.sequences()]
    assert [mask.shape for mask in present] == [(120, 8), (130, 6), (126, 8), (125, 7), (135, 6)]
    assert [round(mask.sum(axis=1).mean(), 1) for mask in present] == [5.7, 4.7, 6.4, 5.2, 4.4]


def test_the_sensors_follow_the_stated_models():
    """Measured from outside: the measurements near each lone target, and those near none."""
    offsets, angles, stray, behind, pushes = [], [], [], [], []
    for scene in (scene for seed in range(4) for scene in jpda_study.sequences(seed)):
        pushes.append(np.diff(scene.truth[:, :, 2:], axis=0).ravel() / 0.1)
        for truth, lidar, camera in zip(scene.truth, scene.lidar, scene.camera, strict=True):
            targets = truth[np.isfinite(truth[:, 0]), :2] @ (1, 1j)
            apart = (lidar @ (1, 1j))[:, None] - targets
            stray.append((np.abs(apart) > 2).all(axis=1).sum())
            behind.append((np.abs(camera) > 2).sum() / (1 - 2 / np.pi))
            for index, target in enumerate(targets):
                if (np.abs(np.angle(np.delete(targets, index) / target)) > 0.15).all():
                    offsets.append(apart[np.abs(apart[:, index]) < 2, index])
                    off = np.degrees(camera - np.angle(target))
                    angles.append(off[np.abs(off) < 2.5])
    assert np.nanstd(np.concatenate(pushes)) == pytest.approx(1.5, abs=0.03)
    assert np.concatenate(offsets).real.std() == pytest.approx(0.5, abs=0.02)
    assert np.mean([len(near) for near in offsets]) == pytest.approx(0.9, abs=0.02)
    assert np.mean(stray) == pytest.approx(4, abs=0.15)
    assert np.mean(behind) == pytest.approx(6, abs=0.25)
    false = 6 * 5 / 360  # within 2.5 degrees, where they have a variance of 25 / 12
    assert np.mean([len(near) for near in angles]) == pytest.approx(0.75 + false, abs=0.025)
    variance = (0.75 * 0.7**2 + false * 25 / 12) / (0.75 + false)
    assert np.concatenate(angles).var() == pytest.approx(variance, rel=0.07)


@pytest.mark.parametrize("method", ["fusion, nearest neighbour", "camera, JPDA"])
def test_clear_agrees_with_trackeval(method):
    from trackeval.metrics import CLEAR

    scene = jpda_study.sequences()[0]
    frames = jpda_study.track(method, scene)
    ours = match(scene.truth, ((frame.ids, frame.positions) for frame in frames))
    present = [np.flatnonzero(np.isfinite(truth[:, 0])) for truth in scene.truth]
    theirs = CLEAR({"PRINT_CONFIG": False}).eval_sequence(
        {
            "gt_ids": present,
            "tracker_ids": [frame.ids for frame in frames],
            "similarity_scores": [
                (1 - np.linalg.norm(truth[rows, None, :2] - frame.positions, axis=2) / 4).clip(0)
                for truth, rows, frame in zip(scene.truth, present, frames, strict=True)
            ],
            "num_gt_ids": scene.truth.shape[1],
            "num_gt_dets": sum(map(len, present)),
            "num_tracker_dets": sum(map(len, frames)),
            "num_timesteps": len(frames),
        }
    )
    expected = [theirs[key] for key in ("CLR_FN", "CLR_FP", "IDSW", "MOTA")]
    assert [ours.misses, ours.false_positives, ours.switches, ours.mota] == pytest.approx(expected)


def test_at_the_junction_the_vehicle_turns_and_nobody_collides():
    scene = ctrv_study.make_scene(0)
    assert np.degrees(scene.vehicle[-1, 2]) == pytest.approx(90, abs=1)
    places = np.insert(scene.truth[:, :, :2] @ (1, 1j), 0, 0, axis=1)
    apart = np.abs(places[:, :, None] - places[:, None])[:, ~np.eye(7, dtype=bool)]
    assert np.nanmin(apart) > 2


def test_simulate_reaches_its_figures_and_draws_its_plots(tmp_path, monkeypatch):
    monkeypatch.setattr(jpda_study, "LIDAR_FALSE_ALARMS", (8,))
    monkeypatch.setattr(jpda_study, "CAMERA_DETECTION", (0.4,))
    monkeypatch.setattr(ctrv_study, "RUNS", 2)
    done = run_here("simulate", "--seeds", "1", "--out", str(tmp_path))
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stderr
    assert "fusion, nearest neighbour" in done.stdout and "cyclist, published" in done.stdout
    results = json.loads((tmp_path / "results.json").read_text())

    methods = results["jpda"]["methods"]
    fused = methods["fusion, JPDA"]
    assert fused["mota"] >= 0.88 and fused["position_rmse_m"] <= 0.361
    assert methods["fusion, JPDA with existence"]["mota"] >= 0.93
    for baseline in ("LiDAR, nearest neighbour", "fusion, nearest neighbour", "camera, JPDA"):
        assert fused["mota"] > methods[baseline]["mota"]
        assert fused["position_rmse_m"] < methods[baseline]["position_rmse_m"]
    assert results["jpda"]["further_seeds"]["124"]["fusion, JPDA"]["mota"] != fused["mota"]
    nearest, clutter = "LiDAR, nearest neighbour", results["jpda"]["lidar_false_alarms"]["8"]
    assert clutter[nearest]["false_positives"] > methods[nearest]["false_positives"]
    half_blind = results["jpda"]["camera_detection_probability"]["0.4"]["fusion, JPDA"]
    assert half_blind["position_rmse_m"] > fused["position_rmse_m"]

    for name, errors in results["ctrv"]["errors"].items():
        position_m = errors["fused"]["position_m"]
        assert position_m < min(errors[alone]["position_m"] for alone in ("LiDAR", "camera"))
        assert position_m < results["ctrv"]["published"][name]["position_m"][1]
        assert errors["fused"]["tracked"] > 0.95

    plots = [cv2.imread(str(path)) for path in tmp_path.glob("*.png")]
    assert len(plots) == 7 and all(plot.std() > 10 for plot in plots)


def test_wrong_arguments_are_refused_before_the_work(tmp_path):
    refused(run_here("simulate", "jdpa"), "Did you mean 'jpda'")
    refused(run_here("simulate", "--seed", "-1"), "--seed")
    (tmp_path / "file").touch()
    refused(run_here("simulate", "--out", str(tmp_path / "file")), "file")
