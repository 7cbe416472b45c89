"""Lists of sources, patterns, and standard input."""

import subprocess
from pathlib import Path

import cv2
import pytest

import edgetrack
from edgetrack.settings import load_settings
from edgetrack.sources import open_sources
from edgetrack.sources.listing import expand_source
from support.cli import MAIN, PATIENCE_S, environment, read_jsonl, wait_until
from support.media import difference, make_clip, scene

GATE, YARD = "rtsp://admin:p#ss w@127.0.0.1:9/main?a=1,2", "http://127.0.0.1:9/video"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a.mp4", "site/front door.mp4", "site/b10.mp4", "site/b2.mp4", "site/notes.md"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()


def listed(text, encoding="utf-8"):
    Path("site/all.streams").write_bytes(text.encode(encoding))
    here = f"{Path.cwd()}/"
    return [
        (name, what.removeprefix(here)) for name, what in expand_source(None, "site/all.streams")
    ]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "form",
    [
        *("{}\n", "{}\r\n", "{}\r", "\n  {}\xa0\t\n\n", '"{}"\n', "{};;\n", '"{}",\n'),
        *("# cameras\n{}  # it's the gate\n", "\u202a{}\n"),
    ],
)
def test_the_forms_of_a_list_read_alike(form, encoding):
    lines = [GATE, f"yard={YARD}", "0", "a.mp4", "front door.mp4", r"site\b2.mp4"]
    assert listed("".join(map(form.format, lines)), encoding) == [
        *((None, GATE), ("yard", YARD), (None, "0"), (None, "a.mp4")),
        *((None, "site/front door.mp4"), (None, "site/b2.mp4")),
    ]


def test_what_else_a_line_may_hold():
    pipeline = "rtspsrc location=rtsp://127.0.0.1:9/a ! decodebin"
    text = f"{YARD} {YARD}2 1\nb*.mp4\n{Path('a.mp4').absolute().as_uri()}\n{pipeline}\ncsi://0"
    assert [what for _, what in listed(text)] == [
        *(YARD, f"{YARD}2", "1", "site/b2.mp4", "site/b10.mp4", "a.mp4", pipeline, "csi://0")
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("# none\n", "lists no source"),
        ("a.mp4\n\nabsent.mp4", "line 3: 'absent.mp4' does not exist"),
        ("1,1,10,20,30,40,1,-1,-1,-1", "line 1.*does not exist"),
        (f"{YARD},{GATE}", "not one address"),
        (f"gate,{GATE}", "not one address"),
        (f"{YARD} Front door", "not one address"),
        ("rtsp://admin:p#ss@host:99999/a", "line 1.*no valid host"),
        ("twice.mp4", "both here and beside the list"),
        ("all.streams", "another list"),
        ("a.mp4\n" * 101, "101 sources.*batch"),
        ("a.mp4\0", "not a text file"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unclear_list_is_refused_without_its_passwords(text, words):
    for name in ("twice.mp4", "site/twice.mp4"):
        Path(name).touch()
    with pytest.raises(edgetrack.InputError, match=words) as refusal:
        listed(text)
    assert "p#ss" not in str(refusal.value)


def test_patterns():
    def names(pattern):
        return [Path(what).name for _, what in expand_source(None, pattern)]

    assert names("site/*") == ["b2.mp4", "b10.mp4", "front door.mp4"]
    assert names("**/*.mp4") == ["a.mp4", *names("site/*")]
    Path("[a].mp4").touch()
    assert names("[a].mp4") == ["[a].mp4"]
    with pytest.raises(edgetrack.InputError, match="matches no video or image"):
        names("*.avi")


@pytest.mark.parametrize(("source", "order"), [("left_*.png", [1, 2, 10]), ("l.txt", [10, 1])])
def test_images_are_the_frames_of_one_source(source, order):
    for number in (1, 2, 10):
        cv2.imwrite(f"left_{number}.png", scene(number))
        cv2.imwrite(f"right_{number}.png", scene(0))
    Path("l.txt").write_text("left_10.png\n./left_1.png")
    results = list(edgetrack.track(f"left={source}", detector="motion"))
    assert [(r.source, r.frame) for r in results] == [("left", n + 1) for n in range(len(order))]
    assert all(not difference(r.image, scene(n)) for r, n in zip(results, order, strict=True))


def test_each_listed_source_has_its_own_name_and_the_list_is_never_overwritten():
    make_clip(Path("a.mp4"))
    Path("l.txt").write_text("a.mp4\na.mp4\ngate=a.mp4")
    sources = open_sources(load_settings(flags={"source": "l.txt"}))
    assert [source.close() or source.name for source in sources] == ["a", "a-2", "gate"]
    Path("l.txt").write_text("a.mp4")
    with pytest.raises(edgetrack.InputError, match="is an input"):
        next(edgetrack.track("l.txt", detector="motion", tracks="l.txt"))


PIPED = [*MAIN, "--source", "-", "--detector", "motion", "--fps", "10", "--tracks", "t.jsonl"]


@pytest.mark.parametrize(("name", "options"), [("a.ts", ()), ("a.mjpeg", ("-c:v", "mjpeg"))])
def test_standard_input_loses_no_frame(name, options):
    content = make_clip(Path(name), *options).read_bytes()
    subprocess.run(PIPED, input=content, env=environment(), check=True)
    times = [line["time"] for line in read_jsonl("t.jsonl")]
    assert times == pytest.approx([number / 10 for number in range(20)])


def test_a_silent_pipe_does_not_keep_the_run_from_ending():
    content = make_clip(Path("a.y4m"), "-pix_fmt", "yuv420p", frames=60).read_bytes()
    with subprocess.Popen(PIPED, stdin=subprocess.PIPE, env=environment()) as process:
        process.stdin.write(content)
        process.stdin.flush()
        wait_until(lambda: Path("t.jsonl").exists() and Path("t.jsonl").stat().st_size)
        process.terminate()
        assert process.wait(PATIENCE_S) == 0


def test_standard_input_without_a_video():
    done = subprocess.run(PIPED, input=b"a.mp4\n", env=environment(), capture_output=True)
    assert done.returncode == 2 and b"Standard input holds no video" in done.stderr
