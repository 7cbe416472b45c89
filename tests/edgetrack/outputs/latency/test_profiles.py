"""What `report` reads: profiles as editors save them, and folders that a run left unfinished."""

import json
import random

import pytest

from edgetrack.errors import InputError
from edgetrack.outputs.base import Timing
from edgetrack.outputs.latency.recorder import Recorder, read_profiles
from edgetrack.outputs.latency.report import comparison_page
from support.cli import ROOT
from support.damage import damaged

STORED = (ROOT / "tests/stored/v1/latency.json").read_text()


def read(folder, content):
    (folder / "latency.json").write_bytes(content)
    return read_profiles([folder])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_saved_again_by_an_editor(tmp_path, encoding):
    text = STORED.replace("  ", "\t").replace("\n", "\r\n")
    assert read(tmp_path, text.encode(encoding)) == {tmp_path.name: json.loads(STORED)}


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("fps", '"41,5"'),
        ("fps", "NaN"),
        ("frames", "true"),
        ("frames", "9" * 5000),
        ("version", '"2"'),
        ("backend", '"\\ud800"'),
        ("backend", '"\\u001b[2J"'),
        ("stages", '{"\\ud800": {"p50": 1, "p95": 1}}'),
        ("bottleneck", '{"stage": "\\ud800"}'),
        ("end_to_end", "[" * 100_000),
    ],
    ids=lambda text: text[:12],
)
def test_a_wrong_value_is_refused(tmp_path, key, value):
    text = json.dumps(json.loads(STORED) | {key: "?"}).replace('"?"', value)
    with pytest.raises(InputError, match=r"latency\.json is not a latency profile"):
        read(tmp_path, text.encode())


def test_a_damaged_profile_is_shown_or_refused(tmp_path):
    rng, shown = random.Random(0), 0
    for _ in range(300):
        try:
            profiles = read(tmp_path, damaged(STORED.encode(), rng))
        except InputError:
            continue
        shown += b"end to end" in comparison_page(profiles).encode()
    assert 0 < shown < 300


def test_a_killed_run_is_not_reported_from_an_earlier_one(tmp_path):
    Recorder("earlier", tmp_path).close()
    killed = Recorder("test", tmp_path)
    killed.write_timing(Timing(1, {"track": 1.0}, 1.0, 1.0))
    with pytest.raises(InputError, match=r"was killed.*latency\.csv"):
        read_profiles([tmp_path])
    with pytest.raises(InputError, match=r"made from latency\.json"):
        read_profiles([tmp_path / "latency.csv"])
    killed.close()
