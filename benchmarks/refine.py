"""HOTA of `default` with and without --refine: python -m benchmarks.refine [--sets NAME ...]"""

import argparse

from benchmarks.accuracy import SETS, our_hota, print_table
from benchmarks.data import SHARED

RECORDED = SETS[:4]  # The others are detected from their videos first, which takes minutes.


def row(name):
    online, refined = our_hota(name), our_hota(name, refine=True)
    return [name, online, refined, f"{refined - online:+.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=RECORDED)
    options = parser.parse_args()
    if not (SHARED / "data").is_dir():
        parser.error("needs the test data: set EDGETRACK_TEST_DATA")
    header = ["Set", "Online", "With `--refine` (not online)", "Change"]
    print_table("HOTA of `default`", header, map(row, options.sets))


if __name__ == "__main__":
    main()
