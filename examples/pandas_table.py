"""Every track on every frame as a pandas table.

Run: pip install pandas && python examples/pandas_table.py [VIDEO]
"""

import sys

import pandas

import edgetrack

source = sys.argv[1] if len(sys.argv) > 1 else "demo"
table = pandas.DataFrame(row for result in edgetrack.track(source) for row in result.records())
if table.empty:
    sys.exit(f"Nothing was tracked in {source}.")

print(
    table.groupby("id").agg(
        kind=("class", "first"),
        frames=("frame", "count"),
        first_s=("time", "min"),
        last_s=("time", "max"),
        score=("score", "mean"),
    )
)
