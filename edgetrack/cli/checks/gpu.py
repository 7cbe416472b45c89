"""Checks of CUDA and TensorRT."""

from edgetrack.board import Jetson
from edgetrack.cli.checks.base import Check, State
from engines import EngineError, machine
from engines.tensorrt import library
from engines.tensorrt.cuda import Cuda, cuda_python_command, open_cuda, too_new_for_the_driver

_TENSORRT_OF_JETPACK = {"6.0": (8, 6), "6.1": (10, 3), "6.2": (10, 3), "7.2": (10, 16)}


def cuda_and_tensorrt(board: Jetson | None) -> list[Check]:
    try:
        cuda = open_cuda()
    except EngineError as error:
        return [_unusable_cuda(board, error), _tensorrt(board, None)]
    driver = machine.driver_version()
    release = f"CUDA {driver[0]}.{driver[1]}, " if driver else ""
    found = f"{release}{cuda.name} (compute {cuda.compute}), through {cuda.library}"
    return [Check("CUDA", "ok", found), _tensorrt(board, cuda)]


def _unusable_cuda(board: Jetson | None, error: EngineError) -> Check:
    driver = machine.driver_version()
    if not driver:
        fix = (
            "sudo apt install nvidia-jetpack; in a container, add: --runtime nvidia"
            if board
            else "Only for an NVIDIA GPU: install its driver until nvidia-smi works."
        )
        return Check("CUDA", _lack(board), "no NVIDIA driver", fix)
    if bindings := too_new_for_the_driver():
        found = f"cuda-python {bindings} is too new for the driver's CUDA {driver[0]}.{driver[1]}"
        fix = cuda_python_command()
        return Check(
            "CUDA", "problem" if machine.installed("tensorrt") else _lack(board), found, fix
        )
    return Check("CUDA", _lack(board), *_cause_and_fix(error))


def _tensorrt(board: Jetson | None, cuda: Cuda | None) -> Check:
    try:
        trt = library.import_tensorrt()
        if cuda:
            with cuda.current():
                library.start(trt, trt.Runtime)
    except EngineError as error:
        return Check("TensorRT", _lack(board), *_cause_and_fix(error))
    jetpack = board.jetpack if board else None
    expected = _TENSORRT_OF_JETPACK.get(jetpack or "")
    if expected and library.version(trt) != expected:
        found = f"{trt.__version__}, but JetPack {jetpack} has {expected[0]}.{expected[1]}"
        fix = "Unless you chose it: pip uninstall -y tensorrt; sudo apt install nvidia-jetpack"
        return Check("TensorRT", "note", found, fix)
    return Check("TensorRT", "ok", trt.__version__)


def _lack(board: Jetson | None) -> State:
    """A desktop still runs without its GPU, only slower; a Jetson is bought for it."""
    return "problem" if board else "note"


def _cause_and_fix(error: EngineError) -> tuple[str, str]:
    """The engines' messages end in one sentence that gives the fix."""
    cause, _, fix = str(error).rpartition(". ")
    return cause, fix.removeprefix("Run: ")
