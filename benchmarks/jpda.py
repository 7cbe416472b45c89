"""The JPDA study's figures, its speed beside Stone Soup, and its cost in dense clutter.

python -m benchmarks.jpda
"""

import logging
import tracemalloc
from datetime import datetime, timedelta
from time import perf_counter

import numpy as np

from edgetrack.evaluation.simulation import jpda_study, reports
from fusion.jpda.tracker import JpdaTracker


def print_markdown(title: str, header: list[str], rows: list[list[str]]) -> None:
    print(f"{title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(cells)} |")
    print()


def stone_soup_seconds(scene: jpda_study.Sequence) -> float:
    """Its JPDA and updates alone, for the LiDAR, with each track started and ended by the truth."""
    from stonesoup.dataassociator.probability import JPDA
    from stonesoup.hypothesiser.probability import PDAHypothesiser
    from stonesoup.models.measurement.linear import LinearGaussian
    from stonesoup.models.transition.linear import (
        CombinedLinearGaussianTransitionModel,
        ConstantVelocity,
    )
    from stonesoup.predictor.kalman import KalmanPredictor
    from stonesoup.types.detection import Detection
    from stonesoup.types.state import GaussianState
    from stonesoup.types.track import Track
    from stonesoup.updater.probability import PDAUpdater

    sensor = LinearGaussian(4, (0, 2), 0.25 * np.eye(2))
    motion = CombinedLinearGaussianTransitionModel([ConstantVelocity(0.225)] * 2)
    updater = PDAUpdater(sensor)
    associator = JPDA(PDAHypothesiser(KalmanPredictor(motion), updater, 4 / 9600, 0.9, 0.99))
    tracks, now, started = {}, datetime(2026, 1, 1), perf_counter()
    for truth, measured in zip(scene.truth, scene.lidar, strict=True):
        tracks = {
            target: tracks.get(target)
            or Track([GaussianState(truth[target, [0, 2, 1, 3]], np.eye(4), now)])
            for target in np.flatnonzero(np.isfinite(truth[:, 0]))
        }
        now += timedelta(seconds=jpda_study.STEP_S)
        detections = {Detection(row, now, measurement_model=sensor) for row in measured}
        for track, hypotheses in associator.associate(
            set(tracks.values()), detections, now
        ).items():
            track.append(updater.update(hypotheses, gm_method=True))
    return perf_counter() - started


def dense_clutter(count: int) -> list[str]:
    """Every measurement lies in one 20 m square, and the tracker is not told."""
    random, tracker = np.random.default_rng(0), JpdaTracker()
    frames = [(random.uniform(0, 20, (count, 2)), random.uniform(0, 1.5, count)) for _ in range(21)]
    seconds = []
    for frame in frames[:-1]:
        started = perf_counter()
        tracker.update(*frame)
        seconds.append(perf_counter() - started)
    tracemalloc.start()
    tracker.update(*frames[-1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [str(count), f"{1000 * max(seconds):.1f}", f"{peak / 1e6:.1f}", str(tracker.fallbacks)]


def main() -> None:
    logging.disable(logging.WARNING)
    for table in reports.jpda(jpda_study.run(jpda_study.PUBLISHED_SEED, 20)):
        print_markdown(*table)

    scene = jpda_study.sequences()[0]
    ours = jpda_study.compare(["LiDAR, JPDA"], [scene] * 5)["LiDAR, JPDA"]["seconds"]
    theirs = stone_soup_seconds(scene)
    rows = [
        ["edgetrack", f"{ours:.3f}", "1"],
        ["Stone Soup", f"{theirs:.2f}", f"{theirs / ours:.0f}"],
    ]
    print_markdown("LiDAR JPDA on the first sequence", ["library", "seconds", "ratio"], rows)

    header = ["measurements a sensor", "slowest frame, ms", "a frame's memory, MB", "PDA fallbacks"]
    rows = [dense_clutter(count) for count in (10, 100, 1000, 10_000)]
    print_markdown("Dense clutter, 20 frames", header, rows)


if __name__ == "__main__":
    main()
