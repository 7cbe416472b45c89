"""This checkout beside another on PETS, with and without focus: the frame rate, and whether the
tracks are the same. The two take turns, so that a drift in the machine's speed affects both.
"""

import argparse
import os
import sys
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.data import ROOT, VIDEO, WEIGHTS
from benchmarks.pipeline import add_isa_option, measure, use_isa


def run(checkout: Path, options: list[str], folder: Path) -> tuple[float, bytes]:
    command = [sys.executable, checkout / "main.py", "--source", VIDEO, "--model", WEIGHTS]
    command += ["--no-show", "--tracks", "tracks.jsonl", "--tracks", "tracks.csv", *options]
    return measure(command, '"frame"', folder, checkout).fps, (folder / "tracks.csv").read_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--frames", type=int, default=300)
    add_isa_option(parser)
    arguments = parser.parse_args()
    use_isa(arguments.isa)
    checkouts = [ROOT, arguments.other.absolute()]

    print("| focus | FPS | the other's | ratio (range) | same tracks |\n" + "|---" * 5 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.symlink("/dev/stdout", folder / "tracks.jsonl")
        for focus in ("auto", "off"):
            options = ["--focus", focus, "--max-frames", str(arguments.frames)]
            rounds = []
            for number in range(arguments.rounds):
                order = checkouts[::-1] if number % 2 else checkouts
                rounds.append({each: run(each, options, folder) for each in order})
            ours, theirs = ([each[checkout][0] for each in rounds] for checkout in checkouts)
            ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
            same = len({tracks for each in rounds for _, tracks in each.values()}) == 1
            print(
                f"| {focus} | {median(ours):.1f} | {median(theirs):.1f} | {median(ratios):.3f} "
                f"({min(ratios):.2f}-{max(ratios):.2f}) | {'yes' if same else 'no'} |"
            )


if __name__ == "__main__":
    main()
