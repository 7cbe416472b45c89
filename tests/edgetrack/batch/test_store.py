import json
import os
import shutil
from pathlib import Path
from unittest.mock import Mock

import pytest

from edgetrack import InputError, __version__
from edgetrack.batch.driver import Batch
from edgetrack.batch.store import Store, find_videos, stamp
from edgetrack.batch.worker import Outcome, make_recipe
from edgetrack.settings import load_settings
from engines.cache import fingerprint

NAME = Path("clip.mp4")


def publish(store, video, text="tracks"):
    draft = store.new_draft()
    (draft / "tracks.txt").write_text(text)
    store.publish(NAME, draft, {"video": {"stamp": stamp(video), "digest": fingerprint(video)}})


@pytest.fixture
def video(tmp_path):
    (tmp_path / NAME).write_bytes(b"first")
    return tmp_path / NAME


@pytest.fixture
def store(tmp_path):
    with Store(tmp_path / "out", {}) as opened:
        yield opened


def test_a_video_counts_by_its_content(store, video):
    publish(store, video)
    os.utime(video, (1, 1))
    assert store.is_finished(NAME, video)
    before = stamp(video)
    while stamp(video) == before:  # the file system's clock ticks coarsely
        video.write_bytes(b"other")
        os.utime(video, (1, 1))
    assert not store.is_finished(NAME, video)


def test_a_result_that_lost_part_of_a_file_is_not_finished(store, video):
    publish(store, video)
    (store.folder / NAME / "tracks.txt").write_text("tr")
    assert not store.is_finished(NAME, video)


def test_the_users_own_files_are_never_lost(store, video):
    (store.folder / NAME).write_text("mine")
    with pytest.raises(InputError, match="in the way"):
        publish(store, video)
    (store.folder / NAME).rename(notes := store.folder / "notes")
    publish(store, video)
    notes.rename(store.folder / NAME / "notes")
    publish(store, video, "newer")
    assert (store.folder / NAME / "notes").read_text() == "mine"
    assert (store.folder / NAME / "tracks.txt").read_text() == "newer"


@pytest.mark.parametrize("killed", [False, True])
def test_a_stop_between_the_two_renames_loses_nothing(tmp_path, video, monkeypatch, killed):
    def rename(path, to):
        if Path(to).name == NAME.name and (killed or path.parent != store.folder):
            raise KeyboardInterrupt
        os.rename(path, to)

    with Store(tmp_path / "out", {}) as store, monkeypatch.context() as patch:
        publish(store, video)
        (store.folder / NAME / "notes").write_text("mine")
        patch.setattr(Path, "rename", rename)
        with pytest.raises(KeyboardInterrupt):
            publish(store, video, "newer")
    assert (store.folder / NAME).exists() != killed
    with Store(tmp_path / "out", {}) as store:
        assert store.is_finished(NAME, video)
    assert (store.folder / NAME / "notes").read_text() == "mine"
    assert (store.folder / NAME / "tracks.txt").read_text() == "tracks"


@pytest.mark.parametrize("change", [{"files": []}, {"video": {}}, {"video": 1}, {"version": 2}])
def test_a_record_that_is_not_ours_is_refused(store, video, change):
    publish(store, video)
    (store.folder / NAME / "result.json").write_text(json.dumps(store.record(NAME) | change))
    with pytest.raises(InputError, match="in the way"):
        store.is_finished(NAME, video)


def test_an_unreadable_folder_is_left_out_with_a_warning(video, monkeypatch):
    def scandir(path, real=os.scandir):  # file modes would not stop root
        if "lost+found" in str(path):
            raise PermissionError(13, "Permission denied", path)
        return real(path)

    (video.parent / "lost+found").mkdir()
    monkeypatch.setattr(os, "scandir", scandir)
    monkeypatch.setattr("edgetrack.batch.store.log", log := Mock())
    assert find_videos(video.parent, video.parent / "out") == [NAME]
    assert "lost+found" in log.warning.call_args.args[1]


def test_identity_follows_the_models_content_and_the_settings(tmp_path):
    def identity(name, content, formats=("txt",), **flags):
        (tmp_path / name).write_bytes(content)
        settings = load_settings(flags={"model": tmp_path / name, **flags})
        return make_recipe(settings, formats).identity

    first = identity("a.onnx", b"1")
    assert identity("b.onnx", b"1", source="other.mp4", tracks="t.csv") == first
    assert identity("a.onnx", b"2") != first
    assert identity("a.onnx", b"1", max_age=3) != first
    assert identity("a.onnx", b"1", ["txt", "csv"]) != first


def test_no_video_writes_the_outputs_that_a_settings_file_names(tmp_path):
    files = {"movements": "m.csv", "paths": "p.png", "events": "e.jsonl", "profile": "latency"}
    recipe = make_recipe(load_settings(flags={"detector": "motion", **files}), ["txt"])
    settings = recipe.settings_for(tmp_path / NAME, tmp_path)
    assert [name for name in files if getattr(settings, name)] == []


def test_a_video_that_kills_every_worker_is_given_up(store, video):
    jobs = []

    class Deadly:
        size = 1
        start = jobs.append

        def wait(self, timeout_s):
            return [(jobs[-1], Outcome("died", "exit code -11"))]

        def close(self):
            pass

    recipe = make_recipe(load_settings(flags={"detector": "motion"}), ["txt"])
    batch = Batch(video.parent, recipe, store)
    batch.run([NAME], Deadly, force=False)
    assert len({job.draft for job in jobs}) == 3
    assert "died 3 times" in batch.failed[NAME].message
    assert not (store.folder / NAME).exists()


def test_a_result_of_release_1_is_finished_though_settings_have_gained_keys(tmp_path, video):
    stored = Path(__file__).parents[2] / "stored/v1/batch/clip.avi"
    record = json.loads((stored / "result.json").read_text())
    record["video"] = {"stamp": stamp(video), "digest": fingerprint(video)}
    record["made_with"]["edgetrack"] = __version__
    line = {"name": "door", "points": [[0.0, 0.0], [9.0, 9.0]]}  # with fewer keys than today's
    record["made_with"]["settings"]["counting"]["lines"] = [line]
    shutil.copytree(stored, tmp_path / "out" / NAME)
    (tmp_path / "out" / NAME / "result.json").write_text(json.dumps(record))

    def is_finished(**more):
        flags = {"detector": "motion", "counting": {"lines": [line]}, **more}
        identity = make_recipe(load_settings(flags=flags), ["jsonl"]).identity
        return Store(tmp_path / "out", identity).is_finished(NAME, video)

    assert is_finished()
    assert is_finished(history="h.db")
    assert not is_finished(blur="object")
    assert not is_finished(conf=0.3)
    assert not is_finished(max_age=3)
