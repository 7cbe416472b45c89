from dataclasses import fields
from pathlib import Path

import pytest

from edgetrack import InputError
from edgetrack.settings import Settings, load_settings
from support.cli import ROOT
from tracker import TrackerSettings


def load(tmp_path, text, *assignments, encoding="utf-8", **flags):
    (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
    return load_settings(tmp_path / "s.yaml", assignments, flags)


def test_flags_win_over_set_and_that_over_the_file(tmp_path):
    text = "conf: 0.2\nimgsz: 320\nmax_frames: 7\ntracker: {preset: sort, max_age: 4, min_hits: 2}"
    settings = load(tmp_path, text, "conf=0.3", "imgsz=480,640", "tracker.max_age=9", conf=0.4)
    assert (settings.conf, settings.imgsz, settings.max_frames) == (0.4, (480, 640), 7)
    assert settings.tracker.preset == "sort"
    assert settings.tracker.overrides == {"max_age": 9, "min_hits": 2}


def test_a_flag_that_picks_the_detector_displaces_the_files_choice(tmp_path):
    assert load(tmp_path, "engine: a.engine", detector="motion").engine is None
    assert load(tmp_path, "engine: a.engine", model="b.pt").engine is None
    assert load(tmp_path, "engine: a.engine", conf=0.5).engine == "a.engine"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = "\r\nOutput: café.mp4\r\n\r\nMax-Frames: 5\r\nTracker: SORT\r\nconf: 1e-2\r\ncamera:\r\n"
    settings = load(tmp_path, text, encoding=encoding)
    assert (settings.output, settings.max_frames, settings.conf) == (Path("café.mp4"), 5, 0.01)
    assert settings.tracker.preset == "sort"


def test_yaml_does_not_turn_words_or_padded_numbers_into_something_else(tmp_path):
    settings = load(tmp_path, "source: 0010\nclasses: [no, 2]\nmax_frames: 010\nshow: no")
    assert (settings.source, settings.classes) == (["0010"], ["no", "2"])
    assert (settings.max_frames, settings.show) == (10, False)


def test_names_that_look_like_numbers_stay_as_written(tmp_path):
    settings = load(tmp_path, "source: [1.10, 1e3, 1:30]\nprofile: 2024\nmax_frames: 1e3")
    assert (settings.source, settings.profile) == (["1.10", "1e3", "1:30"], Path("2024"))
    assert settings.max_frames == 1000
    assert load_settings(assignments=["output=take #2.mp4"]).output == Path("take #2.mp4")


def test_text_pasted_from_a_web_page(tmp_path):
    line = "{Name: Cafe\u0301\xa0door, POINTS: [[0, 0], [5, 5]]}"
    text = f"```yaml\ncounting:\n\xa0\xa0lines:\xa0[{line}]\n```\n"
    assert load(tmp_path, text).counting.lines[0].name == "Caf\xe9 door"


def test_another_code_page_is_harmless_in_a_comment_and_refused_in_a_value(tmp_path):
    assert load(tmp_path, "# Вход\nconf: 0.5", encoding="cp1251").conf == 0.5
    with pytest.raises(InputError, match=r"line 2.*Save the file as UTF-8"):
        load(tmp_path, "conf: 0.5\noutput: Вход.mp4", encoding="cp1251")


def test_a_preset_left_empty_is_the_default(tmp_path):
    assert load(tmp_path, "tracker:\n  preset:\n  min_hits: 2").tracker.preset == "default"


def test_the_trackers_settings_may_be_quoted_or_in_capitals(tmp_path):
    settings = load(tmp_path, "tracker: {max_age: '10', cost: IoU, report_hidden: No}")
    assert settings.tracker.overrides == {"max_age": 10, "cost": "iou", "report_hidden": False}


def test_the_trackers_settings_need_no_section():
    settings = load_settings(assignments=["report_hidden=false", "tracker.min_hits=4"])
    assert settings.tracker.overrides == {"report_hidden": False, "min_hits": 4}
    assert not {field.name for field in fields(TrackerSettings)} & set(Settings.model_fields)


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))
DEEP_ALIASES = "a0: &a0 x\n" + "".join(f"a{n + 1}: &a{n + 1} {{b: *a{n}}}\n" for n in range(20))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("confidence: 0.3", "s.yaml: Unknown setting 'confidence'"),
        ("camera: {widht: 3}", "Did you mean 'camera.width'"),
        ("backend: openvin", "Did you mean 'openvino'"),
        ("conf: 0,3", "Bad value for conf .'0,3'"),
        ("conf: 2", "less than or equal to 1"),
        ("imgsz: big", "Bad value for imgsz "),
        ("conf: 0.1\nconf: 0.2", "line 2.*set twice"),
        ("max-frames: 1\nmax_frames: 2", "'max_frames' is set twice"),
        ("max_age: 1\ntracker: {max_age: 2}", "'tracker.max_age' is set twice"),
        ("source: a\nmodel:", "model has no value"),
        ("max_frames: true", "give a number"),
        ('output: "C:\\temp\\a.mp4"', "line 1.*single quotes"),
        ('output: "C:\\Users\\me.mp4"', "line 1.*single quotes"),
        ('profile: "a\\0b"', "zero byte"),
        ('profile: "\\ud800"', "Bad value for profile"),
        ("conf: 0.1\n---\nconf: 0.2", "line 2.*second document"),
        ("camera:\n\twidth: 3", "line 2.*not tabs"),
        ("- a\n- b", "holds no settings"),
        ("version: 2", "upgrade edgetrack"),
        ("engine: a.engine\ndetector: motion", "only one"),
        ("conf: !!python/object/apply:os.getcwd []", "not valid YAML"),
        ("a: &a [*a]", "over the limit"),
        pytest.param("a: " + "[" * 5000, "over the limit", id="nesting"),
        pytest.param(BOMB, "over the limit", id="aliases"),
        pytest.param(DEEP_ALIASES, "over the limit", id="nesting by aliases"),
        pytest.param(f"a: &a {'x' * 9999}\nb: [{'*a,' * 200}]", "over the limit", id="long text"),
        pytest.param(f"? {'tracker.' * 5000}a\n: 1", "Unknown setting", id="nesting by dots"),
        pytest.param("#" * 2_000_000, "limit", id="size"),
    ],
)
def test_refusals_name_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text)


def test_the_default_example_states_the_defaults():
    assert load_settings(ROOT / "config/default.yaml") == Settings()


@pytest.mark.parametrize("path", sorted((ROOT / "config").glob("*.yaml")), ids=lambda p: p.name)
def test_every_example_loads(path):
    assert load_settings(path).version == 1
