import errno
import json
import os
import shutil

import cv2
import numpy as np
import pytest
import yaml

from edgetrack.evaluation import pareto, tuning
from edgetrack.formats.mot import SequenceInfo, read_sequence_info
from edgetrack.outputs.base import Timing
from edgetrack.outputs.latency.recorder import Recorder
from support.datasets import run_command, walkers, write_sequence


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sequence(tmp_path / "data/walk")
    return lambda *arguments: run_command(capsys, *arguments)


def replayed(run, *options):
    status, _, errors = run("replay", "data", "--out", "out", *options)
    assert status == 0, errors
    return np.loadtxt("out/walk.txt", delimiter=",", ndmin=2)


def test_replay_needs_no_ground_truth_and_starts_afresh(run, tmp_path):
    first = replayed(run)
    shutil.rmtree(tmp_path / "data/walk/gt")
    np.testing.assert_array_equal(replayed(run), first)
    assert set(first[:, 1]) == {1, 2, 3}
    assert first[:, 0].max() == 40
    assert (first[:, 7:] == -1).all()


def test_flags_win_over_set_and_the_file(run, tmp_path):
    (tmp_path / "c.yaml").write_text("tracker: {preset: sort, min_hits: 5}")
    options = ["--config", "c.yaml", "--set", "tracker.min_hits=7", "--min-hits", "9"]
    assert [replayed(run, *options[:n])[0, 0] for n in (2, 4, 6)] == [5, 7, 9]


def test_skipped_frames_are_predicted_without_their_detections(run, tmp_path):
    truth = walkers()
    truth[truth[:, 0] % 2 == 0, 2] += 300
    write_sequence(tmp_path / "data/walk", truth)
    rows = replayed(run, "--detect-every", "2")
    np.testing.assert_allclose(np.sort(rows[rows[:, 0] == 40, 2]), [60, 100, 140], atol=3)


@pytest.mark.parametrize("first_frame", [0, 1])
def test_recorded_camera_motion_keeps_ids_through_a_jolt(run, tmp_path, first_frame):
    truth = walkers()
    truth[truth[:, 0] >= 20, 2] += 400
    write_sequence(tmp_path / "data/walk", truth)
    (tmp_path / "data/walk/gmc.txt").write_text(
        "".join(f"{n + first_frame} 1 0 {400 * (n == 19)} 0 1 0\n" for n in range(40))
    )
    assert replayed(run)[:, 1].max() == 3
    assert replayed(run, "--set", "camera_motion=false")[:, 1].max() > 3


def test_pictures_give_appearance(run, tmp_path):
    """Red and blue swap places while unseen, which only their colours can show."""
    folder = tmp_path / "data/walk"
    seen = [*range(1, 11), *range(18, 25)]
    truth = [[f, n, 100 + 6 * (n if f < 15 else 3 - n), 100, 40, 100] for f in seen for n in (1, 2)]
    write_sequence(folder, np.array(truth, float))
    assert "needs pictures" in run("replay", "data", "--out", "out", "--reid", "histogram")[2]
    (folder / "img1").mkdir()
    for frame in range(1, 25):
        image = np.zeros((480, 640, 3), np.uint8)
        image[:, :129], image[:, 129:] = np.roll([(0, 0, 200), (200, 0, 0)], frame >= 15, axis=0)
        cv2.imwrite(str(folder / f"img1/{frame:06}.png"), image)

    def left_ids(*options):
        rows = replayed(run, "--tracker", "deepsort", *options)
        return [min(rows[rows[:, 0] == frame], key=lambda row: row[2])[1] for frame in (10, 24)]

    assert left_ids() == [1, 2]
    assert left_ids("--set", "tracker.appearance=false") == [1, 1]
    (folder / "img1/000024.png").unlink()
    assert "ends after 23 frames" in run("replay", "data", "--out", "o", "--tracker", "deepsort")[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("replay none --out out", "none does not exist"),
        ("replay data --out out --tracker sortt", "'sort'"),
        ("replay data --out out --video a.mp4", "KITTI"),
        ("replay data --out data/walk/seqinfo.ini", "seqinfo.ini"),
        ("replay kitti --out kitti/label_02", "own files"),
        ("compare data --plot a.bmp", ".png"),
        ("compare data --tracker sort,nope", "nope"),
        ("tune data --trials 0", "above 0"),
        ("tune data --hold-out walk", "every sequence"),
        ("tune data --out data/walk/gt/gt.txt", ".yaml"),
        ("report data", "latency.json does not exist"),
        ("report data/walk/seqinfo.ini", "not a latency profile"),
    ],
)
def test_refusals(run, tmp_path, arguments, cause):
    (tmp_path / "kitti/label_02").mkdir(parents=True)
    status, _, errors = run(*arguments.split())
    assert status == 2
    assert cause in errors
    assert not (tmp_path / "out").exists()


def test_one_bad_sequence_stops_replay_before_it_writes(run, tmp_path):
    with (write_sequence(tmp_path / "data/zigzag") / "det/det.txt").open("a") as file:
        file.write("41,-1,1,1,5,5,1,-1,-1,-1\n")
    status, _, errors = run("replay", "data", "--out", "out")
    assert (status, "det.txt, line 121" in errors) == (2, True)
    assert not (tmp_path / "out").exists()


def test_sequence_info_as_people_save_it(tmp_path):
    text = '[sequence]\r\nFrameRate = 29,97 ; NTSC\r\nSEQLENGTH: "12"\r\n;imWidth=5\r\n'
    (tmp_path / "seqinfo.ini").write_bytes(text.encode("utf-16"))
    assert read_sequence_info(tmp_path) == SequenceInfo(29.97, 12, None)
    (tmp_path / "seqinfo.ini").write_text("[Sequence]\nseqLength=1,050\n")
    with pytest.raises(ValueError, match="line 2: seqLength"):
        read_sequence_info(tmp_path)
    (tmp_path / "seqinfo.ini").write_text("frameRate 25\nframeRate=30\n")
    with pytest.raises(ValueError, match="line 2: frameRate is set twice"):
        read_sequence_info(tmp_path)


@pytest.mark.parametrize(
    ("command", "output"),
    [
        ("replay data --out .", "walk.txt"),
        ("compare data --tracker sort", "pareto.png"),
        ("tune data --trials 1", "tuned.yaml"),
    ],
)
def test_a_full_disk_is_named_and_spoils_no_earlier_output(
    run, tmp_path, monkeypatch, command, output
):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / output).write_text("earlier")
    monkeypatch.setattr(os, "fsync", no_space)
    status, _, errors = run(*command.split())
    assert (status, f"{output}: No space left" in errors) == (1, True)
    assert (tmp_path / output).read_text() == "earlier"
    assert {path.name for path in tmp_path.iterdir()} == {"data", output}
    assert ("preset: default" in errors) == command.startswith("tune")


def test_compare_ranks_presets_and_files(run, tmp_path):
    (tmp_path / "late.yaml").write_text("tracker: {preset: sort, min_hits: 21}")
    status, output, _ = run("compare", "data", "--tracker", "late.yaml,centroid", "--json")
    report = json.loads(output)
    assert (status, list(report)) == (0, ["centroid", "late.yaml"])
    assert [result["pedestrian"]["MOTA"] for result in report.values()] == [100, 50]
    assert report["centroid"]["pareto"]
    assert cv2.imread("pareto.png").std() > 5


def test_the_front_holds_exactly_the_unbeaten_points():
    values = np.random.default_rng(0).random((60, 2))
    points = [pareto.Point(str(n), hota, us) for n, (hota, us) in enumerate(values)]
    beaten = {
        p for p in points for q in points if q.hota > p.hota and q.us_per_frame < p.us_per_frame
    }
    assert set(pareto.front(points)) == set(points) - beaten


def test_tuned_settings_give_their_held_out_score_through_config(run, tmp_path):
    for name in ("a", "b"):
        write_sequence(tmp_path / "data" / name, score=0.45)  # too weak for bytetrack to start on
    options = ["--tracker", "bytetrack", "--trials", "12", "--min-hits", "1", "--hold-out", "b"]
    status, output, errors = run("tune", "data", *options)
    assert (status, "Tuning on a, walk; holding out b" in errors) == (0, True)
    before, after = map(float, output.split("held out")[1].split()[:2])
    assert before == 0 and after > 90
    config = yaml.safe_load((tmp_path / "tuned.yaml").read_text())
    assert (config["version"], config["tracker"]["min_hits"]) == (1, 1)
    replayed(run, "--config", "tuned.yaml")
    scores = json.loads(run("eval", "data", "out", "--sequence", "b", "--json")[1])
    assert scores["pedestrian"]["HOTA"] == after


@pytest.mark.parametrize("count", range(1, 8))
def test_held_out_data_is_never_tuned_on(count):
    tuned, held_out = tuning.split(list("abcdefg"[:count]))
    assert tuned.sequences and held_out.sequences
    assert tuned.part[1] <= held_out.part[0] or not {*tuned.sequences} & {*held_out.sequences}


def test_report_sets_profiles_side_by_side(run, tmp_path):
    for name, period_s in (("<a>", 0.1), ("[b]", 0.025)):
        recorder = Recorder("onnx", tmp_path / name / "profile")
        for frame in range(20):
            recorder.write_timing(
                Timing(frame, {"inference": 1000 * period_s}, 5.0, frame * period_s)
            )
        recorder.close()
    status, output, _ = run("report", "<a>/profile", "[b]/profile/latency.json", "--out", "r.html")
    rows = [line.split() for line in output.splitlines()]
    assert status == 0
    assert ["<a>/profile", "[b]/profile"] in rows
    assert ["speed", "1.00x", "4.00x"] in rows
    assert "&lt;a&gt;/profile" in (tmp_path / "r.html").read_text()


def test_report_opens_format_1_and_names_a_newer_one(run, tmp_path):
    times = {"mean": 1.1, "p50": 1.0, "p95": 1.6, "p99": 2.2, "max": 4.0}
    stored = {"version": 1, "frames": 795, "dropped": 0, "fps": 41.0, "backend": "openvino"}
    stored |= {"stages": {"capture": times}, "end_to_end": times}
    (tmp_path / "latency.json").write_text(json.dumps(stored))
    assert "1.00 / 1.60" in run("report", ".")[1]
    (tmp_path / "latency.json").write_text(json.dumps(stored | {"version": 2}))
    assert "newer edgetrack" in run("report", ".")[2]
