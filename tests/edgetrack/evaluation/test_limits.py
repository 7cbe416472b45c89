"""Past a limit, the refusal comes before the memory or the time is spent."""

import resource

import pytest

from edgetrack.errors import InputError
from edgetrack.evaluation.scoring.scorer import Scorer
from support.cli import refused, run_cli
from support.datasets import run_command, write_sequence

ROW = "{},{},1,1,5,5,1,-1,-1,-1\n"


def cap():
    resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
    resource.setrlimit(resource.RLIMIT_CPU, (30, 30))


@pytest.fixture
def sequence(tmp_path):
    """Of no stated length."""
    (write_sequence(tmp_path / "walk") / "seqinfo.ini").write_text("frameRate=10")
    return tmp_path / "walk"


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        (
            "s.yaml",
            lambda: "".join(f"a{n}: &a{n} [{f'*a{n - 1},' * 9 if n else 1}]\n" for n in range(30)),
            "aliases expanded",
        ),
        ("det/det.txt", lambda: "1,1\n" * 7_000_000, "6000000 lines"),
    ],
    ids=["aliases", "lines"],
)
def test_refusals_under_a_cap_on_memory_and_time(sequence, name, make, cause):
    (sequence / "s.yaml").write_text("version: 1")
    (sequence / name).write_text(make())
    options = ["--out", sequence / "out", "--config", sequence / "s.yaml"]
    refused(run_cli("replay", sequence, *options, preexec_fn=cap), name, cause)


@pytest.mark.parametrize(
    ("frame", "cause"), [(1_700_000_000, "not their times"), (4_000_000, "give seqLength")]
)
def test_an_absurd_frame_is_not_tracked_up_to(capsys, sequence, frame, cause):
    (sequence / "det/det.txt").write_text(ROW.format(1, -1) + ROW.format(frame, -1))
    status, _, errors = run_command(capsys, "replay", sequence, "--out", sequence / "out")
    assert (status, cause in errors) == (2, True)


def test_scoring_passes_over_empty_frames(sequence):
    rows = [(1, 1), (2_000_000, 1), (4_000_000, 1)]
    (sequence / "gt/gt.txt").write_text("".join(ROW.format(*row) for row in rows))
    (sequence / "walk.txt").write_text(ROW.format(1, 5) + ROW.format(4_000_000, 6))
    (switch,) = Scorer(sequence).score_folder(sequence, switches=True)["walk"].switches
    assert (switch.frame, switch.old_id, switch.new_id) == (4_000_000, 5, 6)


@pytest.mark.parametrize(("frames", "cause"), [(1, "10000 boxes"), (40, "20004 IDs")])
def test_results_that_would_exhaust_memory_are_refused(sequence, frames, cause):
    text = "".join(ROW.format(1 + n % frames, n) for n in range(20_001))
    with pytest.raises(InputError, match=cause):
        Scorer(sequence).score_text("walk", text)
