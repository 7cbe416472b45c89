"""Checkpoints that would run code, and damaged ones. Each payload would only make a folder."""

import os
import pickle
import random
import re
import struct
import subprocess
import sys
import zipfile
from functools import partial

import numpy as np
import pytest
import torch
from torch.nn.utils import prune

from engines.checkpoint.archive import read_checkpoint
from engines.checkpoint.conversion import to_onnx
from engines.errors import EngineError
from engines.selection import open_engine
from support import checkpoint_fuzz
from support.checkpoints import members, network, save, zipped
from support.cli import ROOT, refused, run_cli


class Call:
    def __init__(self, function, *arguments):
        self.reduced = function, arguments

    def __reduce__(self):
        return self.reduced


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EDGETRACK_CACHE", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    yield
    assert not (tmp_path / "ran").exists()


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return save(tmp_path_factory.mktemp("sound") / "m.pt", network().half())


def text(words):
    return b"X" + struct.pack("<I", len(words)) + words.encode()


def pickled(path, instructions):
    return zipped(path, {"data.pkl": b"\x80\x02" + instructions + b"."})


@pytest.mark.parametrize("backend", ["auto", "torch", "onnx"])
@pytest.mark.parametrize("zip_format", [True, False])
def test_a_payload_beside_a_model_is_refused_on_every_path(tmp_path, backend, zip_format):
    model, options = network(), {"_use_new_zipfile_serialization": zip_format}
    model.model[0].act = torch.nn.Mish()  # would go to Ultralytics
    path = save(tmp_path / "m.pt", model, options, note=Call(os.mkdir, str(tmp_path / "ran")))
    with pytest.raises(EngineError, match=r"m\.pt is refused.*names 'posix\.mkdir'"):
        open_engine(path, backend)


@pytest.mark.parametrize(
    "words", [["--classes", "0"], ["--backend", "torch"], ["export", "--format", "onnx"]], ids=str
)
def test_the_status_is_2(tmp_path, words):
    path = save(tmp_path / "m.pt", None, note=Call(os.mkdir, str(tmp_path / "ran")))
    refused(run_cli(*words, "--model", path), "posix.mkdir", "Nothing in it has run")


MODEL = b"cultralytics.nn.tasks\nDetectionModel\n"
CONV = b"cultralytics.nn.modules.conv\nConv\n"
GETATTR = b"c__builtin__\ngetattr\n"


@pytest.mark.parametrize(
    ("instructions", "words"),
    [
        (b"c__builtin__\neval\n", "names 'builtins.eval'"),
        (b"csubprocess\nPopen\n)\x81", "names 'subprocess.Popen'"),
        (b"ctorch\nload\n", "names 'torch.load'"),
        (b"ctorch.storage\n_load_from_bytes\n", "names"),
        (b"cultralytics.nn.tasks\ntorch_load\n", "names"),
        (b"cultralytics.nn.__main__\nConv\n", "names"),
        (text("torch.nn.modules") + text("module.torch.Thing") + b"\x93", "names"),
        (b"(" + text("ran") + b"ios\nmkdir\n", "names 'os.mkdir'"),
        (MODEL + b"}\x85R", "calls ultralytics.nn.tasks.DetectionModel"),  # it evaluates its design
        (MODEL + b"}\x85\x81", "calls"),
        (CONV + b")\x81}" + text("forward") + MODEL + b"sb", "keeps"),
        (CONV + b"}b", "alters"),
        (CONV + b")\x81)R", "own making"),
        (GETATTR + CONV + text("__init__") + b"\x86R", "calls builtins.getattr"),
        (b"ccollections\ndefaultdict\n" + GETATTR + b"\x85R", "keeps builtins.getattr"),
        (b"cdill._dill\n_load_type\n" + text("CodeType") + b"\x85R", "calls"),
        (b"cnumpy\nndarray\n)R", "calls"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_goes_beyond_the_allow_list(tmp_path, instructions, words):
    with pytest.raises(EngineError, match=f"could run code: it .*{words}"):
        read_checkpoint(pickled(tmp_path / "m.pt", instructions))


def test_ultralytics_gets_only_the_pickle_that_was_checked(tmp_path, sound):
    """torch ignores the case of names in an archive, and Python does not."""
    payload = pickle.dumps(Call(os.mkdir, str(tmp_path / "ran")), 2)
    path = zipped(tmp_path / "m.pt", {"DATA.pkl": payload} | members(sound) | {"Data.pkl": payload})
    assert open_engine(path, "torch").info.names[0] == "thing 0"


def test_layers_of_one_s_own_run_once_their_package_is_trusted(tmp_path, monkeypatch):
    (tmp_path / "own_layers.py").write_text("import torch\nclass Same(torch.nn.Identity): pass")
    monkeypatch.syspath_prepend(tmp_path)
    model = network()
    model.model[0].act = __import__("own_layers").Same()
    path = save(tmp_path / "m.pt", model)
    with pytest.raises(EngineError, match=r"own_layers\.Same.*EDGETRACK_TRUSTED_LAYERS"):
        open_engine(path, "torch")
    monkeypatch.setenv("EDGETRACK_TRUSTED_LAYERS", "own_layers,posix")
    assert open_engine(path, "torch").info.names[0] == "thing 0"
    with pytest.raises(EngineError, match=r"calls posix\.mkdir"):
        open_engine(save(path, model, note=Call(os.mkdir, "ran")), "torch")


def test_weights_that_are_not_numbers(tmp_path):
    model = network()
    model.model[1].bn.running_var[0] = float("nan")
    with pytest.raises(EngineError, match="not finite"):
        open_engine(save(tmp_path / "m.pt", model))


def tensor(count, size, stride):
    storage = b"(" + text("storage") + b"ctorch\nHalfStorage\n" + text("0") + text("cpu")
    count, size, stride = (pickle.dumps(n, 2)[2:-1] for n in (count, size, stride))
    rebuild = b"ctorch._utils\n_rebuild_tensor_v2\n("
    return b"\x80\x02" + rebuild + storage + count + b"tQK\0" + size + b"\x85" + stride + b"\x85tR."


def test_great_claims_are_refused_under_a_memory_cap(tmp_path, sound):
    content, expected = sound.read_bytes(), {}

    def case(name, contents, words, compression=zipfile.ZIP_STORED):
        expected[zipped(tmp_path / name, {"data/0": bytes(8)} | contents, compression)] = words

    case("storage.pt", {"data.pkl": tensor(1 << 40, 4, 1)}, "claim more data")
    case("view.pt", {"data.pkl": tensor(4, 1 << 40, 1)}, "claims more data")
    case("repeated.pt", {"data.pkl": tensor(4, 1 << 40, 0)}, "claim more data")
    swollen = {"data.pkl": tensor(1 << 23, 4, 1), "data/0": bytes(1 << 24)}
    case("swollen.pt", swollen, "claim more data", zipfile.ZIP_DEFLATED)
    case("text.pt", {"data.pkl": b"\x80\x04\x8e" + struct.pack("<Q", 1 << 40)}, "damaged")
    # Python's own unpickler takes 32 GB for the first of these, and for ever for the second.
    case("memo.pt", {"data.pkl": b"\x80\x02Nr\xff\xff\xff\x7f."}, "no model")
    case("hash.pt", {"data.pkl": b"\x80\x02})" + b"q\0h\0\x86" * 99 + b"Ns."}, "no model")
    for kept in (3, len(content) // 2, len(content) - 1):
        (path := tmp_path / f"{kept}.pt").write_bytes(content[:kept])
        expected[path] = "truncated"
    model = network()
    for _ in range(25):  # 33 million layers, in a few kilobytes
        model.model[0].act = torch.nn.Sequential(*[model.model[0].act] * 2)
    expected[save(tmp_path / "layers.pt", model)] = "claim more data"

    program = """
import resource, sys
from pathlib import Path
from engines.checkpoint.conversion import to_onnx
from engines.checkpoint.unpickling import UnknownModelError
from engines.checkpoint.archive import read_checkpoint
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (100 << 20),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        to_onnx(read_checkpoint(Path(path)))
    except (ValueError, UnknownModelError) as error:
        print(error)
"""
    said = subprocess.check_output([sys.executable, "-c", program, *expected], cwd=ROOT, text=True)
    for words, line in zip(expected.values(), said.splitlines(), strict=True):
        assert words in line


def test_a_damaged_weight_is_found_by_its_checksum(tmp_path, sound):
    content = sound.read_bytes()
    place = content.index(members(sound)["data/0"])
    (tmp_path / "m.pt").write_bytes(content[:place] + b"oops" + content[place + 4 :])
    with pytest.raises(EngineError, match="damaged"):
        to_onnx(read_checkpoint(tmp_path / "m.pt"))


def test_random_damage_is_refused_or_gives_a_graph_that_runs(tmp_path, sound):
    outcomes = {checkpoint_fuzz.attempt(sound, tmp_path, seed) for seed in range(60)}
    assert outcomes == {"refused", "unknown", "converted"}


def extras():
    objects = np.random.default_rng(0), random.Random(0), partial(max, 1), re.compile("a"), Call
    return {"augmentations": [*objects, Call(os.mkdir, "ran"), Call(partial(os.mkdir), "ran")]}


@pytest.mark.parametrize("zip_format", [True, False])
@pytest.mark.parametrize("fused", [True, False])
def test_other_libraries_objects_beside_the_layers_are_passed_over(tmp_path, zip_format, fused):
    model, options = network(), {"_use_new_zipfile_serialization": zip_format}
    model = model.fuse(verbose=False) if fused else model
    plain = to_onnx(read_checkpoint(save(tmp_path / "m.pt", model, options)))
    path = save(tmp_path / "m.pt", model, options, note=extras())
    checkpoint = read_checkpoint(path, with_extras=True)
    assert to_onnx(checkpoint) == plain
    assert open_engine(path, "onnx").info.names[0] == "thing 0"
    for by_ultralytics in (partial(open_engine, path, "torch"), partial(checkpoint.write, path)):
        with pytest.raises(EngineError, match="could run code"):
            by_ultralytics()


@pytest.mark.parametrize("change", ["pruned", "forward"])
def test_a_layer_that_another_library_changed_is_refused(tmp_path, change):
    model = network()
    if change == "pruned":
        prune.l1_unstructured(model.model[0].conv, "weight", 0.5)
    else:
        model.model[0].forward = partial(torch.neg)
    with pytest.raises(EngineError, match="could run code"):
        open_engine(save(tmp_path / "m.pt", model), "onnx")
