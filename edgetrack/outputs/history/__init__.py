"""Events, pictures and watched periods in a SQLite file, across runs.

    history = History(path)
    today = Query(parse_time("2026-03-02", zone), parse_time("2026-03-03", zone), source="door")
    rows = history.counts(today, every="15m", zone=zone)
    text = history.csv(today, every="15m", zone=zone)
    newest = history.events(today, limit=50)
    older = history.events(today, limit=50, before=newest[-1].id)
    jpeg = history.picture(newest[0].id)

Any thread or process may do this while a run writes. Wrong input and a file that is no history
raise InputError; a locked file or a full disk raises OSError.
"""

from edgetrack.outputs.history.counts import Query, as_csv
from edgetrack.outputs.history.reader import History
from edgetrack.outputs.history.times import parse_time, parse_zone

__all__ = ["History", "Query", "as_csv", "parse_time", "parse_zone"]
