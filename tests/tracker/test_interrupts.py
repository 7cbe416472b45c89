"""Ctrl-C at the two moments when numba runs Python code that cannot raise."""

import subprocess
import sys

import numpy as np

from tracker.common.boxes import pairwise_iou

# Presses Ctrl-C whenever LLVM asks for a cached kernel's code.
WHILE_LOADING = """
import signal, sys
import numpy as np
from tracker.common.boxes import pairwise_iou

def press(frame, event, _):
    if event == "call" and frame.f_code.co_name == "_object_getbuffer_hook":
        signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
box = np.array([[0.0, 0, 1, 1]])
try:
    sys.setprofile(press)
    pairwise_iou(box, box)
except KeyboardInterrupt:
    sys.setprofile(None)
    print("interrupted", pairwise_iou(box, box))
"""
BOX = np.array([[0.0, 0, 1, 1]])


def test_ctrl_c_while_a_cached_kernel_loads_is_an_ordinary_interrupt():
    pairwise_iou(BOX, BOX)  # fills the cache
    done = subprocess.run([sys.executable, "-c", WHILE_LOADING], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "interrupted [[1.]]\n"), done.stderr


def test_a_kernel_returns_an_array_without_running_python():
    pairwise_iou(BOX, BOX)
    called = []
    sys.setprofile(lambda frame, event, _: event == "call" and called.append(frame.f_code.co_name))
    try:
        pairwise_iou(BOX, BOX)
    finally:
        sys.setprofile(None)
    assert set(called) <= {"pairwise_iou"}  # numba reports the kernel itself
