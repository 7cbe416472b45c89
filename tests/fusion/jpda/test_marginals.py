from datetime import datetime
from itertools import product

import numpy as np
import pytest

from fusion import JpdaSettings, JpdaTracker, marginals
from fusion.jpda.association import euclidean, gate
from fusion.jpda.filter import Innovation, Lidar
from support.needs import need
from tracker.errors import TrackerError


def brute_force(weights, miss):
    tracks, measurements = weights.shape
    table, sums = np.column_stack([weights, miss]), np.zeros((tracks, measurements + 1))
    for choice in product(range(measurements + 1), repeat=tracks):
        taken = [column for column in choice if column < measurements]
        if len(taken) == len(set(taken)):
            sums[range(tracks), choice] += table[range(tracks), choice].prod()
    return (sums / sums.sum(axis=1, keepdims=True))[:, :-1]


@pytest.mark.parametrize("seed", range(40))
def test_marginals_agree_with_brute_force(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, 6, 2)
    weights = np.exp(random.normal(0, 4, shape)) * (random.random(shape) < random.uniform(0.2, 1))
    miss = random.uniform(0.01, 1, shape[0])
    np.testing.assert_allclose(marginals(weights, miss), brute_force(weights, miss), atol=1e-12)


def test_only_a_component_past_the_limit_falls_back_to_pda():
    weights = np.zeros((5, 5))
    weights[:3, :3] = np.arange(1, 10).reshape(3, 3)  # 34 assignments
    weights[3:, 3:] = [[4, 1], [2, 3]]  # 7
    exact = brute_force(weights, np.full(5, 0.1))
    singly = weights / (0.1 + weights.sum(axis=1, keepdims=True))
    np.testing.assert_allclose(marginals(weights, 0.1, 34), exact)
    np.testing.assert_allclose(marginals(weights, 0.1, 33), np.vstack([singly[:3], exact[3:]]))


def test_extreme_weights_do_not_overflow():
    weights = 1e300 * np.array([[1, 0.5, 0], [0.5, 1, 0.5], [0, 0.5, 1]])
    expected = brute_force(weights / 1e300, np.full(3, 1e-30))
    np.testing.assert_allclose(marginals(weights, 1e-300), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("weights", "miss"), [([[-1]], 1), ([[np.nan]], 1), ([1, 2], 1), ([[1]], 0), ([[1]], [1, 2])]
)
def test_wrong_weights_are_refused(weights, miss):
    with pytest.raises(TrackerError):
        marginals(weights, miss)


def test_a_crowded_gate_keeps_the_nearest():
    random = np.random.default_rng(0)
    expected, measured = random.normal(size=(4, 2)), random.normal(size=(300, 2))
    rows, columns, _ = gate(expected, euclidean(expected), measured, 9.0, np.inf, 7)
    nearest = np.linalg.norm(expected[:, None] - measured, axis=2).argsort(axis=1)[:, :7]
    assert [set(columns[rows == row]) for row in range(4)] == [set(row) for row in nearest]


@pytest.mark.parametrize("seed", range(4))
def test_marginals_and_merged_states_agree_with_stone_soup(seed):
    from importlib.util import find_spec

    need(find_spec("stonesoup"), "needs Stone Soup")
    from stonesoup.dataassociator.probability import JPDA
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.probability import PDAUpdater

    # Three targets side by side; then one frame on which every pairing is plausible.
    random, gates = np.random.default_rng(seed), {"lidar_gate": 1e6, "lidar_coarse_gate_m": 1e6}
    tracker = JpdaTracker(lidar_false_alarms=400, **gates)
    for frame in range(8):
        before = tracker.update([[20 + 0.3 * frame, y] for y in (0, 1.6, 3.2)])
    measured = random.uniform((21.8, 0), (23, 3.2), (4, 2))
    after, pairs = tracker.update(measured), tracker.associations["lidar"]
    assert before.ids.tolist() == after.ids[:3].tolist() == [1, 2, 3]

    push = 1.5 * np.array([[0.005, 0], [0, 0.005], [0.1, 0], [0, 0.1]])
    motion = LinearGaussianTimeInvariantTransitionModel(
        transition_matrix=np.eye(4) + 0.1 * np.eye(4, k=2), covariance_matrix=push @ push.T
    )
    sensor = LinearGaussian(4, (0, 1), 0.25 * np.eye(2))
    updater, start, now = PDAUpdater(sensor), datetime(2026, 1, 1), datetime(2026, 1, 2)
    hypothesiser = PDAHypothesiser(KalmanPredictor(motion), updater, 400 / 9600, 0.9, 1.0)
    states = zip(np.hstack([before.positions, before.velocities]), before.covariances, strict=True)
    tracks = [Track([GaussianState(mean, spread, start)]) for mean, spread in states]
    detections = [Detection(row, now, measurement_model=sensor) for row in measured]
    theirs = JPDA(hypothesiser).associate(set(tracks), set(detections), now)

    assert len(pairs.ids) == 12
    assert ((pairs.probabilities > 0.1) & (pairs.probabilities < 0.9)).any()
    for track_id, row, ours in zip(*vars(pairs).values(), strict=True):
        assert ours == pytest.approx(
            float(theirs[tracks[track_id - 1]][detections[row]].probability), abs=1e-9
        )
    for row, track in enumerate(tracks):
        merged = updater.update(theirs[track], gm_method=True)
        mean = np.hstack([after.positions[row], after.velocities[row]])
        np.testing.assert_allclose(mean, np.ravel(merged.state_vector).astype(float), atol=1e-9)
        np.testing.assert_allclose(after.covariances[row], merged.covar.astype(float), atol=1e-9)


def test_a_track_without_weight_is_left_alone():
    means, covariances = np.ones((2, 4)), np.tile(np.eye(4), (2, 1, 1))
    innovation = Innovation(means, covariances, Lidar(JpdaSettings()))
    innovation.correct(np.array([1]), np.array([[2.0, 2.0]]), np.ones(1))
    assert (means[0] == 1).all() and (covariances[0] == np.eye(4)).all()
    np.testing.assert_allclose(means[1], [1.8, 1.8, 1, 1])
