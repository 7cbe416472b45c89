"""Refit the constants of the 2D `default`: python -m benchmarks.refit_2d [--steps N]

Every third sequence of each set is left out of the search and scored after it. Keep the new values
only if those gain too. `--ablate` prints what each constant earns. A step takes about two seconds.
"""

import argparse

import numpy as np

from benchmarks.accuracy import print_table
from benchmarks.data import SHARED
from benchmarks.refit_2d.clips import SETS, backwards, load, score
from benchmarks.refit_2d.hota import hota
from tracker.planar.constants import Constants

NAMES = Constants.dtype.names
PRESENT = {name: getattr(Constants, name) for name in NAMES}
# HOTA jumps by tenths whenever one match changes. Wide probes see the slope through that, and the
# pull towards the present values keeps a constant still unless its slope is consistent.
PROBE, RATE, PULL = 0.12, 0.035, 0.004
NEARLY_NOTHING = 1e-6  # Some constants divide.


def scores(clips, constants):
    """HOTA by set, and their weighted mean."""
    by_set = {
        name: hota([score(clip, constants) for clip in members])
        for name, members in clips.items()
        if members
    }
    return by_set | {"mean": np.average(list(by_set.values()), weights=[SETS[n] for n in by_set])}


def scaled(logs):
    values = {n: PRESENT[n] * factor for n, factor in zip(NAMES, np.exp(logs), strict=True)}
    return {n: float(f"{min(v, 1) if n.endswith('share') else v:.2g}") for n, v in values.items()}


def search(clips, steps, seed):
    """Simultaneous perturbation: each step scores one random change of all, and its opposite."""
    rng, logs, path = np.random.default_rng(seed), np.zeros(len(NAMES)), []
    for _ in range(steps):
        signs = rng.choice([-1, 1], len(NAMES))
        up, down = (scores(clips, scaled(logs + way * PROBE * signs))["mean"] for way in (1, -1))
        logs = (1 - PULL) * logs + RATE * np.clip(up - down, -1, 1) * signs
        path.append(logs)
    return scaled(np.mean(path[steps // 2 :], axis=0))


def refit(clips, steps, seed):
    left_out = {name: members[1::3] for name, members in clips.items()}
    fitted = {name: members[::3] + members[2::3] for name, members in clips.items()}
    found = search(both_ways(fitted), steps, seed)
    rows = (
        [label, which, *(result.get(name, "") for name in (*clips, "mean"))]
        for label, part in (("fitted", fitted), ("left out", left_out))
        for which, constants in (("present", PRESENT), ("refitted", found))
        for result in [scores(both_ways(part), constants)]
    )
    print_table("HOTA", ["Sequences", "Constants", *clips, "mean"], rows)
    changed = ([n, f"{PRESENT[n]:g}", f"{found[n]:g}"] for n in NAMES if found[n] != PRESENT[n])
    print_table("For tracker/planar/constants.py", ["Constant", "Present", "Refitted"], changed)


def ablate(clips):
    clips = both_ways(clips)
    present = scores(clips, {})

    def row(name):
        without = scores(clips, {name: NEARLY_NOTHING})
        losses = [present[key] - without[key] for key in present]
        return [name, losses[-1], max(losses)]

    print_table("HOTA lost at 0", ["Constant", "Mean", "Worst set"], map(row, NAMES))


def both_ways(clips):
    return {name: [*members, *map(backwards, members)] for name, members in clips.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sets", nargs="+", choices=list(SETS), default=list(SETS))
    parser.add_argument("--ablate", action="store_true")
    options = parser.parse_args()
    if not (SHARED / "data").is_dir():
        parser.error("needs the test data: set EDGETRACK_TEST_DATA")
    if options.steps < 1:
        parser.error("--steps must be at least 1")
    clips = {name: load(name) for name in options.sets}
    if options.ablate:
        ablate(clips)
    else:
        refit(clips, options.steps, options.seed)


if __name__ == "__main__":
    main()
