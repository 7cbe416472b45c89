import json
import runpy
import shutil

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.evaluation.scoring.scorer import Scorer
from support.datasets import run_command, walkers, write_rows, write_sequence


@pytest.fixture
def dataset(tmp_path):
    return write_sequence(tmp_path / "data/walk").parent


def agree(capsys, shared, dataset, results):
    """Our `eval` against TrackEval run on the files by an independent script."""
    status, output, _ = run_command(capsys, "eval", dataset, results, "--json", "--switches")
    ours = json.loads(output)
    theirs = runpy.run_path(str(shared / "score.py"))["score"](dataset, results)
    assert status == 0
    assert ours.keys() == theirs.keys()
    for name, figures in theirs.items():
        assert {key: ours[name][key] for key in figures} == figures
        assert len(ours[name]["switches"]) == figures["IDSW"] > 0


def test_agrees_with_trackeval_on_mot17(capsys, shared, tmp_path):
    for name in ("MOT17-02", "MOT17-09"):
        shutil.copytree(shared / "data/mot17-val" / name, tmp_path / "data" / name)
    run_command(capsys, "replay", tmp_path / "data", "--out", tmp_path / "out")
    agree(capsys, shared, tmp_path / "data", tmp_path / "out")


def test_agrees_with_trackeval_on_kitti(capsys, shared, tmp_path):
    source, generator = shared / "data/kitti-tracking", np.random.default_rng(0)
    (tmp_path / "data/label_02").mkdir(parents=True)
    (tmp_path / "out").mkdir()
    chosen = (source / "evaluate_tracking.seqmap.training").read_text().splitlines(True)[5:7]
    (tmp_path / "data/evaluate_tracking.seqmap.training").write_text("".join(chosen))
    for name in (f"{line[:4]}.txt" for line in chosen):
        shutil.copy(source / "label_02" / name, tmp_path / "data/label_02")
        lines = []
        # Every label, vans and ignored regions too, comes back as a noisy car or pedestrian.
        for row, line in enumerate((source / "label_02" / name).read_text().splitlines()):
            fields = line.split()
            fields[1] = (
                2000 + row if fields[1] == "-1" else int(fields[1]) + int(fields[0]) // 40 * 100
            )
            fields[2] = "Car" if fields[2] in ("Car", "Van", "DontCare") else "Pedestrian"
            fields[6:10] = np.array(fields[6:10], float) + generator.normal(0, 3, 4)
            lines.append(" ".join(map(str, fields)) + " 0.9\n")
        (tmp_path / "out" / name).write_text("".join(lines))
    agree(capsys, shared, tmp_path / "data", tmp_path / "out")


def with_a_pram(folder):
    """The third walker is a non-motorised vehicle, the one class on which the rules differ."""
    rows = walkers()
    vehicle = rows[:, 1] == 30
    truth = np.column_stack([rows, ~vehicle, np.where(vehicle, 6, 1)])
    write_rows(write_sequence(folder) / "gt/gt.txt", truth, "1")
    return folder.parent


def by_trackeval(dataset, results, benchmark):
    """TrackEval's own loader and rules on the same files."""
    import trackeval

    (name,) = (path.name for path in dataset.iterdir())
    config = {"GT_FOLDER": str(dataset), "SEQ_INFO": {name: None}, "SKIP_SPLIT_FOL": True}
    config |= {"TRACKERS_FOLDER": str(results.parent), "TRACKERS_TO_EVAL": [results.name]}
    config |= {"TRACKER_SUB_FOLDER": "", "BENCHMARK": benchmark, "PRINT_CONFIG": False}
    files = trackeval.datasets.MotChallenge2DBox(config)
    data = files.get_preprocessed_seq_data(files.get_raw_seq_data(results.name, name), "pedestrian")
    hota = trackeval.metrics.HOTA().eval_sequence(data)["HOTA"].mean()
    clear = trackeval.metrics.CLEAR({"PRINT_CONFIG": False}).eval_sequence(data)
    return {"HOTA": round(100 * hota, 2), "FP": clear["CLR_FP"]}


@pytest.mark.parametrize(
    ("sequence", "option", "benchmark"),
    [
        ("station/walk", [], "MOT17"),
        ("station/walk", ["--rules", "mot20"], "MOT20"),
        ("MOT20-train/walk", [], "MOT20"),
        ("train/MOT20-01", [], "MOT20"),
        ("MOT20-train/MOT20-01", ["--rules", "MOT17"], "MOT17"),
    ],
)
def test_the_option_or_else_the_name_picks_the_rules(capsys, tmp_path, sequence, option, benchmark):
    dataset, results = with_a_pram(tmp_path / sequence), tmp_path / "out"
    write_rows(results / f"{(tmp_path / sequence).name}.txt", walkers(), "1,-1,-1,-1")
    _, output, _ = run_command(capsys, "eval", dataset, results, "--json", *option)
    ours, theirs = json.loads(output)["pedestrian"], by_trackeval(dataset, results, benchmark)
    assert {key: ours[key] for key in theirs} == theirs
    assert ours["FP"] == {"MOT17": 40, "MOT20": 0}[benchmark]


@pytest.mark.parametrize("rules", ["mot17", "mot20"])
def test_compare_and_tune_score_by_the_chosen_rules(capsys, tmp_path, rules):
    dataset = with_a_pram(tmp_path / "station/walk")
    run_command(capsys, "replay", dataset, "--out", tmp_path / "out")
    theirs = by_trackeval(dataset, tmp_path / "out", rules.upper())
    assert (theirs["FP"] == 0) == (rules == "mot20")

    options = (dataset, "--rules", rules, "--tracker", "default")
    _, output, _ = run_command(capsys, "compare", *options, "--json", "--plot", tmp_path / "a.svg")
    assert json.loads(output)["default"]["pedestrian"]["HOTA"] == theirs["HOTA"]

    with_a_pram(dataset / "walk2")
    run_command(capsys, "tune", *options, "--trials", 1, "--out", tmp_path / "tuned.yaml")
    assert f"{theirs['HOTA']:.2f} before" in (tmp_path / "tuned.yaml").read_text()


def test_unknown_rules_and_rules_for_kitti_are_refused(capsys, dataset, tmp_path):
    status, _, errors = run_command(capsys, "eval", dataset, tmp_path, "--rules", "mot21")
    assert (status, "'mot21'. Choose from: mot17, mot20" in errors) == (2, True)
    (tmp_path / "kitti/label_02").mkdir(parents=True)
    status, _, errors = run_command(capsys, "eval", tmp_path / "kitti", ".", "--rules", "mot20")
    assert (status, "Leave out --rules" in errors) == (2, True)


def test_switches_are_listed_with_the_files_own_ids(capsys, dataset, tmp_path):
    rows = walkers()
    rows[(rows[:, 1] == 20) & (rows[:, 0] >= 17), 1] = 9_000_000_000
    write_rows(tmp_path / "out/walk.txt", rows, "1,-1,-1,-1")
    _, output, _ = run_command(capsys, "eval", dataset, tmp_path / "out", "--switches")
    listed = ["walk", "17", "pedestrian", "20", "20", "9000000000"]
    assert "1 ID switches" in output
    assert listed in [line.split() for line in output.splitlines()]


@pytest.mark.parametrize("ending", ["1,1,1", "1,-1,-1,-1", "1,-4.1,-7.5,0", "1,0,1", "1"])
def test_perfect_and_empty_results_with_each_style_of_ground_truth(dataset, ending):
    write_rows(dataset / "walk/gt/gt.txt", walkers(), ending)
    scorer = Scorer(dataset)
    perfect = "".join(",".join(map(str, row)) + "\n" for row in walkers())
    assert scorer.hota([scorer.score_text("walk", perfect)]) == 100
    assert scorer.figures([scorer.score_text("walk", "")])["pedestrian"]["FN"] == 120
    half = "".join(perfect.splitlines(True)[:60])
    parts = [scorer.score_text("walk", half, part=part) for part in ((0, 0.5), (0.5, 1))]
    assert [scorer.hota([part]) for part in parts] == [100, 0]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,1,1,1,5,5,1,-1,-1,-1", "count from 1"),
        ("41,1,1,1,5,5,1,-1,-1,-1", "past the end"),
        ("1,7,1,1,5,5,1,-1,-1,-1", "twice in one frame"),
        ("2,-1,1,1,5,5,1,-1,-1,-1", "look like detections"),
        ("2,1,nan,1,5,5,1,-1,-1,-1", "not a finite number"),
        ("2,1,1,1,5,5,1,3,-1,-1", "holds a class"),
        ("2,1,1,1,1e200,1e200,1,-1,-1,-1", "absurdly large"),
        ("2,1,1,1", "found 4 columns"),
    ],
)
def test_malformed_results_are_refused_with_their_line(dataset, row, cause):
    with pytest.raises(InputError, match=f"walk.txt, line 2: .*{cause}"):
        Scorer(dataset).score_text("walk", f"1,7,1,1,5,5,1,-1,-1,-1\n{row}\n")


def test_a_header_gives_ground_truth_its_targets_and_classes_in_any_order(dataset):
    rows = walkers()
    # The first lane does not count, and the second holds a distractor.
    flags = np.column_stack([np.where(rows[:, 1] == 20, 8, 1), rows[:, 1] != 10])
    path = dataset / "walk/gt/gt.txt"
    write_rows(path, np.column_stack([flags, rows]), "0.5")
    path.write_text("class,counts,frame,id,left,top,width,height,visibility\n" + path.read_text())
    scorer = Scorer(dataset)
    assert scorer.figures([scorer.score_text("walk", "")])["pedestrian"]["FN"] == 40


def test_results_of_several_classes_are_not_scored_as_pedestrians(dataset):
    text = "frame,id,class,x1,y1,x2,y2\n1,1,person,0,0,5,5\n1,2,car,0,0,5,5\n"
    with pytest.raises(InputError, match="line 3: this is a second class"):
        Scorer(dataset).score_text("walk", text)


def test_what_is_missing_is_named(capsys, dataset, tmp_path):
    write_sequence(dataset / "run")
    write_rows(tmp_path / "out/walk.txt", walkers(), "1,-1,-1,-1")
    status, _, errors = run_command(capsys, "eval", dataset, tmp_path / "out")
    assert (status, "lacks run.txt" in errors) == (2, True)
    assert run_command(capsys, "eval", dataset, tmp_path / "out", "--sequence", "walk")[0] == 0
    assert run_command(capsys, "eval", dataset / "walk", tmp_path / "out/walk.txt")[0] == 0
    with pytest.raises(InputError, match="Did you mean 'walk'"):
        Scorer(dataset, ["wolk"])
    (dataset / "run/gt/gt.txt").unlink()
    with pytest.raises(InputError, match="No ground truth for run"):
        Scorer(dataset)
    with pytest.raises(InputError, match="holds no sequence"):
        Scorer(tmp_path / "out")


@pytest.mark.filterwarnings("error")
def test_kitti_without_a_sequence_map_and_with_an_absurd_occlusion(tmp_path):
    row = "{} 1 Car 0 {} 0 10 10 90 90 1 1 1 0 0 9 0\n"
    (tmp_path / "label_02").mkdir()
    (tmp_path / "label_02/0007.txt").write_text(row.format(0, 0) + row.format(1, "1e308"))
    scorer = Scorer(tmp_path, ["7"])
    assert scorer.hota([scorer.score_text("0007", row.format(0, 0))]) == 100
