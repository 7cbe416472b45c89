from itertools import permutations

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from tracker import TrackerError
from tracker.common.assignment import assign, assign_dense
from tracker.common.boxes import MOST_PAIRS, overlapping


def gated(rng, rows, columns):
    costs = rng.normal(size=(rows, columns)).round(rng.choice([0, 1, 6]))  # rounding makes ties
    return np.where(rng.random(costs.shape) < rng.uniform(0.1, 1), costs, np.inf)


def total(costs, chosen, unmatched_cost):
    taken = [column for column in chosen if column >= 0]
    assert len(set(taken)) == len(taken)
    return sum(costs[row, c] if c >= 0 else unmatched_cost for row, c in enumerate(chosen))


@pytest.mark.parametrize("unmatched_cost", [0.0, 0.7, np.inf])
def test_agrees_with_brute_force(unmatched_cost):
    rng, penalty = np.random.default_rng(0), min(unmatched_cost, 1000.0)
    for _ in range(150):
        costs = gated(rng, *rng.integers(0, 5, 2))
        rows, columns = costs.shape
        options = set(permutations([*range(columns)] + [-1] * rows, rows))
        best = min(total(costs, option, penalty) for option in options)
        assert total(costs, assign_dense(costs, unmatched_cost), penalty) == pytest.approx(best)


@pytest.mark.parametrize("unmatched_cost", [-0.5, np.inf])
def test_agrees_with_scipy_on_large_problems(unmatched_cost):
    rng, penalty = np.random.default_rng(1), min(unmatched_cost, 1000.0)
    for _ in range(40):
        costs = gated(rng, *rng.integers(20, 90, 2))
        padded = np.hstack([costs, np.full((len(costs), len(costs)), penalty)])
        best = padded[linear_sum_assignment(padded)].sum()
        found = total(costs, assign_dense(costs, unmatched_cost), penalty)
        assert found == pytest.approx(best, abs=1e-6)


def test_a_gated_pair_displaces_nothing():
    assert assign([0, 0, 1], [0, 1, 0], [0.1, 0.2, np.nan], (2, 2)).tolist() == [0, -1]


@pytest.mark.parametrize("pairs", [([2], [0], [1.0]), ([0], [-1], [1.0]), ([0, 1], [0], [1.0])])
def test_bad_pairs_are_refused(pairs):
    with pytest.raises(TrackerError):
        assign(*pairs, (2, 2))


def test_overlapping_finds_exactly_the_touching_rectangles():
    rng = np.random.default_rng(2)

    def rectangles():
        count = rng.integers(0, 120)
        corner = rng.normal(0, rng.choice([5, 300, 1e8]), (count, 2)).round()
        return np.hstack([corner, corner + rng.lognormal(3, 1.5, (count, 2)).round()])

    for _ in range(200):
        a, b = rectangles(), rectangles()
        touch = ((a[:, None, :2] <= b[None, :, 2:]) & (a[:, None, 2:] >= b[None, :, :2])).all(2)
        assert sorted(overlapping(a, b).tolist()) == np.argwhere(touch).tolist()


def test_a_pile_of_rectangles_gives_a_bounded_list_with_each_ones_nearest():
    corners = np.random.default_rng(0).uniform(0, 10, (2000, 2))
    boxes = np.hstack([corners, corners + 100])
    pairs = overlapping(boxes, boxes[::-1].copy())
    assert len(pairs) <= MOST_PAIRS
    assert (pairs.sum(axis=1) == len(boxes) - 1).sum() == len(boxes)


def test_an_assignment_too_hard_to_finish_is_still_one_to_one():
    chosen = assign_dense(np.ones((1000, 1000)))  # Every search passes all the rows before it.
    assert sorted(chosen) == list(range(1000))
