"""Damages a checkpoint at random, and requires a refusal or a graph that runs.

For a longer search: PYTHONPATH=tests python -m support.checkpoint_fuzz SECONDS
"""

import pickle
import pickletools
import random
import sys
import time
import traceback
from collections import Counter
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime

from engines.checkpoint.archive import read_checkpoint
from engines.checkpoint.conversion import to_onnx
from engines.checkpoint.unpickling import UnknownModelError
from engines.errors import EngineError
from support.checkpoints import members, network, save, zipped

ODD = (
    0,
    -1,
    1,
    2,
    3,
    255,
    1 << 31,
    1 << 70,
    0.0,
    -1.5,
    float("nan"),
    1e300,
    None,
    True,
    "",
    "\ud800",
)
ODD_INSTRUCTIONS = [pickle.dumps(value, 2)[2:-1].partition(b"q")[0] for value in ODD]
ODD_INSTRUCTIONS += [b")", b"}", b"]", b"K\x01\x85", b"]Na", b"K\x01K\x02\x86"]
VALUES = (
    "BININT",
    "BINFLOAT",
    "BINUNICODE",
    "NEWTRUE",
    "NEWFALSE",
    "NONE",
    "BINGET",
    "LONG_BINGET",
)


@cache
def _parts(sound):
    contents = members(sound)
    content = contents["data.pkl"]
    codes, _, starts = zip(*pickletools.genops(content), strict=True)
    pieces = [content[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)]
    return contents, pieces, [i for i, code in enumerate(codes) if code.name.startswith(VALUES)]


def _damage(sound, path, rng):
    contents, pieces, values = _parts(sound)
    pieces, how = list(pieces), rng.random()
    if how < 0.15:  # the archive's own tables
        content = bytearray(sound.read_bytes())
        start = rng.choice([content.index(b"PK\x01\x02"), len(content) - 120])
        for _ in range(rng.randint(1, 6)):
            content[rng.randrange(start, len(content))] = rng.choice([0, 255, rng.randrange(256)])
        path.write_bytes(content)
        return
    for _ in range(rng.choice([1, 2, 4, 8])):
        if how < 0.25:
            pieces[rng.randrange(len(pieces))] = rng.choice([rng.choice(pieces), rng.randbytes(2)])
        else:  # one value for another, which leaves the pickle sound
            place = rng.choice(values)
            other = pieces[rng.choice(values[: values.index(place) + 1])]
            pieces[place] = rng.choice([other, rng.choice(ODD_INSTRUCTIONS)])
    zipped(path, contents | {"data.pkl": b"".join(pieces)})


def attempt(sound, folder, seed):
    _damage(sound, path := folder / "damaged.pt", random.Random(seed))
    try:
        graph = to_onnx(read_checkpoint(path))
    except EngineError:
        return "refused"
    except UnknownModelError:
        return "unknown"
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    runtime = onnxruntime.InferenceSession(graph, options)
    assert runtime.run(None, {"images": np.zeros((1, 3, 32, 32), np.float32)})[0].ndim == 3
    return "converted"


def main(seconds):
    outcomes, seed = Counter(), random.randrange(1 << 30)
    with TemporaryDirectory() as scratch:
        sound = save(Path(scratch, "sound.pt"), network().half())
        end = time.process_time() + seconds
        while time.process_time() < end:
            try:
                outcomes[attempt(sound, Path(scratch), seed := seed + 1)] += 1
            except Exception:
                outcomes["failed"] += 1
                print(f"Seed {seed}: {traceback.format_exc(limit=-2)}", flush=True)
    print(dict(outcomes))
    return bool(outcomes["failed"])


if __name__ == "__main__":
    sys.exit(main(float(sys.argv[1])))
