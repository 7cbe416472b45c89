"""Exports and downloads are made once and atomically, and their failures are handled."""

import http.server
import io
import shutil
import subprocess
import sys
import threading
import zipfile

import pytest

from engines import export
from engines.cache import WeightsMissingError, cached, find_weights, fingerprint
from engines.checkpoint.archive import peek_names
from engines.checkpoint.conversion import RULES
from engines.errors import EngineError
from engines.selection import open_engine
from support.cli import ROOT


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def builder(body):
    code = f"import os, time\nfrom engines.cache import cached\ndef build(path):\n {body}\n"
    code += "assert cached('entry', build).read_text() == 'whole'"
    return subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE)


def test_concurrent_runs_build_once(cache):
    body = "print('built'); path.write_text('half'); time.sleep(0.5); path.write_text('whole')"
    runs = [builder(body) for _ in range(3)]
    assert b"".join(run.communicate()[0] for run in runs).count(b"built") == 1
    assert [run.returncode for run in runs] == [0, 0, 0]


def test_a_killed_build_leaves_no_entry_and_its_scraps_are_cleared(cache):
    builder("path.write_text('half'); os.kill(os.getpid(), 9)").communicate()
    assert list(cache.glob("entry.partial-*"))
    assert cached("entry", lambda path: path.write_text("whole")).read_text() == "whole"
    assert not list(cache.glob("entry.partial-*"))


def test_other_weights_under_the_same_name_get_another_key(tmp_path):
    (path := tmp_path / "best.pt").write_bytes(b"one")
    first = fingerprint(path)
    path.write_bytes(b"two")
    assert fingerprint(path) != first


def test_release_1_s_export_is_found_again(cache, tmp_path):
    """The name is the one that release 1 gave. Its engines are keyed by the export's content."""
    (tmp_path / "best.pt").write_bytes(b"weights")
    cache.mkdir()
    (cache / "best-aae7c9f71d235e3a.onnx").write_bytes(b"graph")
    assert export.cached_onnx(tmp_path / "best.pt").read_bytes() == b"graph"


@pytest.fixture
def unknown_layers(monkeypatch):
    monkeypatch.delitem(RULES, "SPPF")


@pytest.mark.usefixtures("unknown_layers")
def test_a_failed_export_falls_back_only_for_auto(cache, weights, monkeypatch, caplog):
    monkeypatch.setattr(export, "_EXPORT", "raise RuntimeError('no such operator')")
    assert open_engine(weights, device="cpu").backend == "torch"
    assert "no such operator" in caplog.text
    with pytest.raises(EngineError, match="no such operator"):
        open_engine(weights, "onnx")


@pytest.mark.usefixtures("unknown_layers")
def test_a_cache_that_is_full_or_cannot_be_written(cache, weights, monkeypatch):
    monkeypatch.setattr(export, "_EXPORT", "open('/dev/full', 'wb', 0).write(b'graph')")
    with pytest.raises(EngineError, match=r"No space left.*EDGETRACK_CACHE"):
        open_engine(weights, "onnx")
    assert [path.suffix for path in cache.iterdir() if path.suffix != ".lock"] == []
    (cache / "file").touch()
    monkeypatch.setenv("EDGETRACK_CACHE", str(cache / "file/below"))
    with pytest.raises(EngineError, match=r"cannot be stored.*EDGETRACK_CACHE"):
        open_engine(weights, "onnx")


def test_a_damaged_export_is_made_again(tmp_path, weights, monkeypatch):
    sound = export.cached_onnx(weights)
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path))
    monkeypatch.setattr(export, "_export", lambda _, target: shutil.copyfile(sound, target))
    (tmp_path / sound.name).write_bytes(sound.read_bytes()[:5000])
    assert open_engine(weights).info.names[0] == "person"


def test_names_are_read_without_running_the_checkpoint(tmp_path, weights):
    assert peek_names(weights)[2] == "car"
    with zipfile.ZipFile(tmp_path / "m.pt", "w") as archive:
        archive.writestr("m/data.pkl", f"cos\nmkdir\n(V{tmp_path / 'ran'}\ntR.")
    assert peek_names(tmp_path / "m.pt") is None
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def release(cache, tmp_path, monkeypatch):
    """A loopback server in place of the makers' release pages. Set `reply` to what it sends."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked = self.path
            self.send_response(200)
            if server.stated_length:
                self.send_header("Content-Length", server.stated_length)
            self.end_headers()
            self.wfile.write(server.reply)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.stated_length = None
        threading.Thread(target=server.serve_forever).start()
        for page in ("RELEASE_URL", "YOLOX_URL"):
            monkeypatch.setattr(
                f"engines.cache.{page}", f"http://127.0.0.1:{server.server_port}/{page}"
            )
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("YOLO_OFFLINE")
        monkeypatch.chdir(tmp_path)
        yield server
        server.shutdown()


def test_published_weights_are_downloaded_whole_and_once(release):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr("data.pkl", "weights")
    release.reply = content.getvalue()[:-30]
    with pytest.raises(WeightsMissingError, match="EDGETRACK_MODELS"):
        find_weights("yolov8n.pt")
    release.reply, release.stated_length = content.getvalue(), len(content.getvalue()) + 9
    with pytest.raises(WeightsMissingError, match="9 bytes early"):
        find_weights("yolov8n.pt")
    release.stated_length = len(content.getvalue())
    assert find_weights("yolov8n.pt").read_bytes() == content.getvalue()
    release.reply = b""
    assert find_weights("yolov8n.pt").read_bytes() == content.getvalue()


def test_only_names_that_ultralytics_publishes_are_fetched(cache, tmp_path, monkeypatch):
    from ultralytics.utils.downloads import GITHUB_ASSETS_NAMES

    def fetched(name):
        with pytest.raises(EngineError) as error:
            find_weights(name)
        return isinstance(error.value, WeightsMissingError)

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("EDGETRACK_MODELS", raising=False)
    versions = "v3", "v5", "v8", "v9", "v10", "11", "12", "26"
    endings = "", "u", "6u", "-seg", "-pose", "-obb", "-oiv7", "-grayscale", "-pose-p6"
    sizes = "", "-spp", "-tiny", *"ntsmblxce"
    names = {f"yolo{v}{size}{end}.pt" for v in versions for size in sizes for end in endings}
    assert set(filter(fetched, names)) == names & set(GITHUB_ASSETS_NAMES)


def test_yolox_is_downloaded_from_its_makers(release, shared):
    whole = (shared / "models/yolox_nano.onnx").read_bytes()
    for release.reply in (b"", b"<html>Sign in</html>", whole[:2000], whole[:-6]):
        with pytest.raises(WeightsMissingError, match=r"YOLOX_URL/yolox_nano\.onnx"):
            find_weights("yolox_nano.onnx")
    release.reply = whole
    assert find_weights("yolox_nano.onnx").read_bytes() == whole
    assert release.asked == "/YOLOX_URL/yolox_nano.onnx"
