"""`replay --refine`, and the commands that refuse it."""

from importlib.util import find_spec

import numpy as np
import pytest

from edgetrack.evaluation.mot.benchmark import MotBenchmark
from edgetrack.evaluation.scoring.scorer import Scorer
from edgetrack.settings import load_settings
from support.cli import refused, run_here
from support.needs import need


@pytest.fixture
def dataset(tmp_path):
    """One walker, whom the detector misses on frames 41 to 50."""
    folder = tmp_path / "data" / "walk"
    for name, frames in (("det", [*range(1, 41), *range(51, 101)]), ("gt", range(1, 101))):
        (folder / name).mkdir(parents=True)
        rows = "".join(f"{n},1,{100 + 3 * n},100,40,100,1,1,1\n" for n in frames)
        (folder / name / f"{name}.txt").write_text(rows)
    (folder / "seqinfo.ini").write_text("[Sequence]\nframeRate=20\nseqLength=100\n")
    return folder.parent


@pytest.mark.parametrize(("flags", "rows"), [((), 90), (("--refine",), 100)])
def test_only_refining_fills_the_gap(dataset, tmp_path, flags, rows):
    done = run_here("replay", dataset, "--out", tmp_path / "out", *flags)
    assert done.returncode == 0, done.stderr
    assert len(np.loadtxt(tmp_path / "out" / "walk.txt", delimiter=",")) == rows


def test_a_kitti_folder_is_refused(tmp_path):
    (tmp_path / "kitti" / "det_3d").mkdir(parents=True)
    done = run_here("replay", tmp_path / "kitti", "--out", tmp_path / "out", "--refine")
    refused(done, "--refine", "KITTI")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("command", ["compare", "tune"])
def test_commands_for_online_trackers_refuse_it(dataset, tmp_path, monkeypatch, command):
    need(find_spec("trackeval") and find_spec("matplotlib"), "needs TrackEval and Matplotlib")
    monkeypatch.chdir(tmp_path)
    refused(run_here(command, dataset, "--set", "refine=true"), "online trackers")


def test_hota_with_a_weak_detector(shared):
    need(find_spec("trackeval"), "needs TrackEval")
    folder, settings = shared / "data" / "mot17-val-frcnn", load_settings(flags={"refine": True})
    benchmark, scorer = MotBenchmark(folder), Scorer(folder)
    scored = [
        scorer.score_text(name, benchmark.replay(name, settings).text, hota_only=True)
        for name in scorer.sequences
    ]
    assert scorer.hota(scored) >= 55.5  # 53.3 online
