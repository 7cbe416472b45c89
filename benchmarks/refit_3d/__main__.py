"""The constants of the 3D `default`: python -m benchmarks.refit_3d [left-out|refit|worth]

left-out  fits from round values on two of three folds, and scores the third (the default)
refit     goes on from the shipped values on every sequence, and prints those that changed
worth     prints what each term is worth: how far the fit's measure falls without it
"""

import argparse

import numpy as np

from benchmarks.refit_3d.start import SHARES, START, WITHOUT
from benchmarks.refit_3d.trials import CONDITIONS, combined, score, sequences
from fusion.boxes3d.evidence.model import CONSTANTS

FOLDS = (
    ["0001", "0012", "0013", "0014"],
    ["0006", "0008", "0015", "0016"],
    ["0010", "0018", "0019"],
)
LEAST_GAIN = 0.04  # of HOTA: a change that gains less is noise


def steps(name, pair):
    """Four other values, for vehicles and for people at once."""
    for count in (-3, -1, 1, 3) if name in SHARES else (-2, -1, 1, 2):
        if name in SHARES:
            values = np.clip(np.add(pair, count * SHARES[name]), 0.05, 1)
        else:
            values = np.multiply(pair, 1.35**count)
        yield tuple(float(f"{value:.2g}") for value in values)


def gains(constants, name, pair, names):
    """For vehicles and for people, who hardly affect each other's tracks."""
    gain = score(constants | {name: pair}, names) - score(constants, names)
    return gain if isinstance(START[name], tuple) else np.full(2, gain.mean())


def fit(constants, names, rounds):
    """Try steps in every constant; then take the best ones in turn, each only if it still gains."""
    for _ in range(rounds):
        best = []
        for name in START:
            pairs = list(steps(name, constants[name]))
            found = np.array([gains(constants, name, pair, names) for pair in pairs])
            pair = np.array(pairs)[found.argmax(axis=0), (0, 1)]
            best.append((found.max(), name, np.where(found.max(axis=0) > 0, pair, constants[name])))
        for most, name, pair in sorted(best, key=lambda entry: -entry[0]):
            if most > LEAST_GAIN:
                taken = gains(constants, name, tuple(pair.tolist()), names) > LEAST_GAIN
                constants = constants | {
                    name: tuple(np.where(taken, pair, constants[name]).tolist())
                }
    return constants


def print_row(label, parts):
    cells = ("{:.2f}, {:.2f}".format(*combined(parts, condition)) for condition in CONDITIONS)
    print(f"| {label} | {' | '.join(cells)} |", flush=True)


def print_heading():
    print(
        f"| Car and pedestrian HOTA | {' | '.join(CONDITIONS)} |\n|---{'|---' * len(CONDITIONS)}|"
    )


def left_out(names, rounds):
    start = CONSTANTS | {name: tuple(np.broadcast_to(v, 2).tolist()) for name, v in START.items()}
    print_heading()
    print_row("as shipped", [(CONSTANTS, names)])
    print_row("before fitting", [(start, names)])
    parts = []
    for fold in FOLDS:
        parts.append((fit(start, [name for name in names if name not in fold], rounds), fold))
        print_row(f"left out: {', '.join(fold)}", parts[-1:])
    print_row("the left-out folds together", parts)


def refit(names, rounds):
    fitted = fit(dict(CONSTANTS), names, rounds)
    print_heading()
    print_row("as shipped", [(CONSTANTS, names)])
    print_row("refitted", [(fitted, names)])
    print("\nFor fusion/boxes3d/evidence/model.py:")
    for name, pair in fitted.items():
        if pair != CONSTANTS[name]:
            print(f"    {name}: float = _each({', '.join(map(str, dict.fromkeys(pair)))})")


def worth(names, _):
    print("| Without | Cars | Pedestrians |\n|---|---|---|")
    for name, value in WITHOUT.items():
        change = score(CONSTANTS | {name: (value, value)}, names) - score(CONSTANTS, names)
        print("| `{}` | {:+.2f} | {:+.2f} |".format(name, *change), flush=True)


def main():
    parts = {"left-out": left_out, "refit": refit, "worth": worth}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts, default="left-out")
    parser.add_argument("--rounds", type=int, default=1, help="of the search; minutes each")
    arguments = parser.parse_args()
    parts[arguments.part](list(sequences()), arguments.rounds)


if __name__ == "__main__":
    main()
