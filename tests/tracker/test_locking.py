"""A function for `embeddings` that uses the tracker. test_every_tracker.py covers threads."""

import copy
import threading
from concurrent.futures import Future

import numpy as np
import pytest

from tracker import Tracker, TrackerError

BOX = [[10, 10, 50, 90, 0.9]]


def directly(call):
    return call()


def on_another_thread(call):
    """A daemon, so that a deadlock fails the test and does not hang it."""
    outcome = Future()

    def run():
        try:
            outcome.set_result(call())
        except TrackerError as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return outcome.result(timeout=30)


def started():
    tracker = Tracker("deepsort", min_hits=1)
    tracker.update(BOX)
    return tracker


@pytest.mark.parametrize("run", [directly, on_another_thread])
def test_it_may_read_the_tracker_but_not_change_it(run):
    tracker, read = started(), []

    def embed(rows):
        read.append(run(lambda: (tracker.alive_ids, list(tracker.traces()))))
        for call in (lambda: tracker.update(BOX), tracker.coast, tracker.reset):
            with pytest.raises(TrackerError, match="in the middle of a frame"):
                run(call)
        return np.ones((len(rows), 4))

    assert tracker.update(BOX, embeddings=embed).ids.tolist() == [1]
    assert read == [({1}, [1])]


def test_its_error_leaves_the_tracker_free():
    tracker = started()
    with pytest.raises(ZeroDivisionError):
        tracker.update(BOX, embeddings=lambda rows: 1 / 0)
    assert on_another_thread(lambda: tracker.update(BOX)).ids.tolist() == [1]


def test_a_tracker_that_refers_to_itself_can_be_copied():
    tracker = started()
    tracker.owner = {"tracker": tracker}
    twin = copy.deepcopy(tracker)
    assert twin.owner["tracker"] is twin
