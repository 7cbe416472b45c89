import subprocess
import sys
from pathlib import Path

import pytest

from engines.cache import find_weights
from fusion import Calibration
from tracker.errors import InputError
from tracker.settings import resolve


@pytest.mark.parametrize(
    "wrong",
    [lambda: resolve("nonesuch"), lambda: Calibration([1], [2]), lambda: find_weights("no.onnx")],
    ids=["tracker", "fusion", "engines"],
)
def test_one_except_clause_catches_every_packages_wrong_input(wrong):
    with pytest.raises(InputError) as caught:
        wrong()
    assert isinstance(caught.value, ValueError)


def test_the_base_loads_no_heavy_library():
    program = "import sys, tracker.errors; print(*{'numpy', 'numba'} & sys.modules.keys())"
    root = Path(__file__).parents[2]
    assert not subprocess.check_output([sys.executable, "-c", program], cwd=root).strip()
