"""Putting a recording's pieces in order, and on one clock with their gaps and overlaps.

The evidence is, from best to worst: timestamps that run on from file to file, times in the names,
and creation times. A piece for which there is none follows the one before it directly.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from statistics import median
from typing import Literal, NamedTuple

from edgetrack.errors import InputError
from edgetrack.sources.joined.names import (
    order_keys,
    series_of,
    skips_a_number,
    sorted_by_name,
    time_in_name,
)
from edgetrack.sources.video.file import Extent, VideoFile

log = logging.getLogger(__name__)

# "listed": as the user wrote it. "typed": likewise, but a shell may have expanded a pattern.
Order = Literal["listed", "typed", "unknown"]

_JITTER_S = 0.25  # between a recorder's clock and its frames
_STAMP_ROUNDING_S = 0.0021  # an mp4 states its start in milliseconds
_MIN_RUN_ON_S = 1.0  # timestamps that restart do so within this of one another
_CURE = "List one camera's files in their order in a .txt file, and give that as the source."


@dataclass(kw_only=True)
class Piece(Extent):
    path: Path
    damaged_before: int = 0  # how many unreadable files lie between the last piece and this one
    start_s: float = 0.0  # of its first frame, on the joined clock
    repeated: int = 0  # its first frames, which earlier pieces hold too
    frames_before: int = 0
    after_gap: bool = False

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s

    @property
    def new_from_s(self) -> float:
        return self.start_s + self.repeated / self.rate


class _Times(NamedTuple):
    """One reading of when the pieces began, in seconds since 1970."""

    starts_s: Sequence[float | None]
    resolution_s: float
    origin: str


def arrange(
    paths: Sequence[Path], order: Order, fps: float | None
) -> tuple[list[Piece], float | None, str]:
    """The pieces to play, the time of day of the first frame, and where that time comes from."""
    pieces = _read_pieces(paths if order == "listed" else sorted_by_name(paths), fps)
    if order != "listed":
        pieces = _ordered(pieces, order)
    readings = [*_named_times(pieces), *_creation_times(pieces)]
    usable = [times for times in readings if all(s > 0 for s, _ in _steps(pieces, times))]
    if readings and not usable:
        log.warning("The files' own times do not follow the list's order, so they are ignored.")
    times = min(usable, key=lambda each: _misfit(pieces, each), default=None)
    placed = _place(pieces, times or _Times([None] * len(pieces), 0, ""))
    for piece, start_s in zip(pieces, times.starts_s if times else (), strict=False):
        if times and start_s is not None:
            return placed, start_s - piece.start_s, times.origin
    return placed, pieces[0].created_s, "the first file's creation time"


def _read_pieces(paths: Sequence[Path], fps: float | None) -> list[Piece]:
    pieces, errors, damaged = [], [], 0
    for path in paths:
        try:
            with closing(VideoFile(path, fps)) as video:
                pieces.append(Piece(**vars(video.measure()), path=path, damaged_before=damaged))
            damaged = 0
        except InputError as error:
            errors.append(error)
            damaged += 1
    if not pieces:
        raise InputError(f"None of the {len(paths)} files to join can be read. {errors[0]}")
    for each in errors:
        log.warning("A damaged piece is skipped: %s", each)
    return pieces


def _ordered(pieces: list[Piece], order: Order) -> list[Piece]:
    """By their names, checked against their times, or else by their times alone."""
    by_path = {piece.path: piece for piece in pieces}
    pieces = [by_path[path] for path in sorted_by_name([*by_path])]  # now without damaged strays
    keys = order_keys([piece.path for piece in pieces])
    ties = [place for place, (a, b) in enumerate(pairwise(keys or ())) if a == b]
    ties += [place for place, pair in enumerate(pairwise(pieces)) if _in_repeated_hour(*pair)]
    is_dated = all(time_in_name(piece.path) for piece in pieces)
    clocks = {
        "timestamps": [piece.first_stamp_s for piece in pieces],
        "creation times": [piece.created_s for piece in pieces],
    }
    for clock, starts_s in clocks.items():
        if not (by_time := _sorted_by(pieces, starts_s, seamless=clock == "timestamps")):
            continue
        if keys is None or ties or by_time == pieces:
            return by_time
        if not is_dated:  # a time in the name outranks that of a later export
            one, other = next((a, b) for a, b in zip(pieces, by_time, strict=True) if a is not b)
            raise InputError(
                f"--join: {one.path} comes before {other.path} by name, but after it by their "
                f"{clock}. {_CURE}"
            )
    if len(pieces) == 1 or (keys and not ties):
        return pieces
    if order == "typed" and not keys:
        log.warning("Nothing shows the order of the files, so they are joined as they were given.")
        return pieces
    unlike = (n for n, (a, b) in enumerate(pairwise(pieces)) if not order_keys([a.path, b.path]))
    place = ties[0] if ties else next(unlike, 0)
    raise InputError(
        f"--join: the order of {pieces[place].path} and {pieces[place + 1].path} is ambiguous: "
        f"neither their names nor their times show which comes first. {_CURE}"
    )


def _in_repeated_hour(one: Piece, later: Piece) -> bool:
    """Whether their names overlap in the hour that comes twice when the clocks go back."""
    if not ((time := time_in_name(one.path)) and (next_time := time_in_name(later.path))):
        return False
    start_s = time.moment.timestamp()
    is_repeated = time.moment.replace(fold=1).timestamp() > start_s
    return is_repeated and next_time.moment.timestamp() - start_s < one.length_s * 0.6


def _sorted_by(
    pieces: list[Piece], starts_s: Sequence[float | None], seamless: bool
) -> list[Piece] | None:
    """None unless the times lie about as far apart as the pieces are long, unlike a copy's."""
    timed = [(s, piece) for s, piece in zip(starts_s, pieces, strict=True) if s is not None]
    timed.sort(key=lambda each: each[0])
    if len(timed) < len(pieces) or any(
        later_s - start_s < min(one.length_s, other.length_s) / 2
        for (start_s, one), (later_s, other) in pairwise(timed)
    ):
        return None
    result = [piece for _, piece in timed]
    return result if not seamless or any(_is_seamless(*pair) for pair in pairwise(result)) else None


def _named_times(pieces: list[Piece]) -> Iterator[_Times]:
    named = [time for piece in pieces if (time := time_in_name(piece.path))]
    if len(named) < len(pieces):
        return
    first, resolution_s = named[0].moment, max(time.resolution_s for time in named)
    starts_s = _without_repeats([time.moment.timestamp() for time in named])
    since_midnight_s = 3600 * first.hour + 60 * first.minute + first.second
    if since_midnight_s <= resolution_s and len(named) > 1:
        step_s = (named[1].moment.timestamp() - first.timestamp()) or None
        if step_s == resolution_s and abs(pieces[0].length_s - resolution_s) > resolution_s / 10:
            return  # a date and a counter, as in 20260302_0001
    if first.tzinfo:
        yield _Times(starts_s, resolution_s, "the names")
        return
    zone = first.astimezone().tzinfo
    origin = f"the names, read in this machine's time zone ({zone})"
    yield _Times(starts_s, resolution_s, origin)
    # Many cameras do not change their clocks for the summer.
    fixed_s = [time.moment.replace(tzinfo=time.moment.tzinfo or zone).timestamp() for time in named]
    yield _Times(_without_repeats(fixed_s), resolution_s, origin)


def _creation_times(pieces: list[Piece]) -> Iterator[_Times]:
    """As the pieces' starts and as their ends, unless they look like the times of a copy."""
    created_s = _without_repeats([piece.created_s for piece in pieces])
    resolution_s = 0 if any(time_s and time_s % 1 for time_s in created_s) else 1
    from_ends_s = [s and s - piece.length_s for s, piece in zip(created_s, pieces, strict=True)]
    as_starts = _Times(created_s, resolution_s, "the creation times")
    as_ends = _Times(from_ends_s, resolution_s, "the creation times, which mark the files' ends")
    for times in (as_starts, as_ends):
        shares = [abs(apart_s) / length_s for apart_s, length_s in _steps(pieces, times)]
        if shares and median(shares) > (0.49 if times is as_starts else 0.9):
            yield times


def _without_repeats(times_s: Sequence[float | None]) -> list[float | None]:
    """Chapters may all bear their recording's time, which is the start of only the first."""
    return [None if now == before else now for before, now in pairwise([None, *times_s])]


def _steps(pieces: list[Piece], times: _Times) -> list[tuple[float, float]]:
    """From each piece with a time to the next: the time that passed, and the video's length."""
    played_s = accumulate((piece.length_s for piece in pieces), initial=0.0)
    timed = [(s, at_s) for s, at_s in zip(times.starts_s, played_s, strict=False) if s is not None]
    return [(later[0] - one[0], later[1] - one[1]) for one, later in pairwise(timed)]


def _misfit(pieces: list[Piece], times: _Times) -> tuple[bool, int, int]:
    """The best reading is to the second, and leaves the fewest overlaps and gaps."""
    errors_s = [apart_s - length_s for apart_s, length_s in _steps(pieces, times)]
    large_s = [error_s for error_s in errors_s if abs(error_s) > times.resolution_s + _JITTER_S]
    return times.resolution_s > 1, len(large_s), sum(error_s < 0 for error_s in large_s)


def _tolerance_s(pieces: list[Piece], times: _Times) -> float:
    """How far a piece's time may be from where it would follow directly."""
    if times.resolution_s > 1:
        return times.resolution_s - 1  # so that a missing piece of one minute shows
    errors_s = [apart_s - length_s for apart_s, length_s in _steps(pieces, times)]
    if times.resolution_s and len(errors_s) > 1:
        # Rounding goes both ways. A second at nearly every cut is real, as with many dash cams.
        for sign in (1, -1):
            if sum(0.9 < sign * error_s < 1.5 for error_s in errors_s) > 0.7 * len(errors_s):
                return 0.9
    return times.resolution_s + _JITTER_S


def _stamps_apart_s(one: Piece, later: Piece) -> float:
    first_s, later_s = one.first_stamp_s, later.first_stamp_s
    return 0.0 if first_s is None or later_s is None else later_s - first_s


def _is_seamless(one: Piece, later: Piece) -> bool:
    apart_s = _stamps_apart_s(one, later)
    gap_s = apart_s - one.length_s - later.lost_before / later.rate
    return apart_s > one.length_s / 2 and abs(gap_s) < _JITTER_S + 1 / one.rate


def _place(pieces: list[Piece], times: _Times) -> list[Piece]:
    """Give each piece its start and frame numbers. Returns those that hold new frames."""
    tolerance_s, usual_s = _tolerance_s(pieces, times), median(p.length_s for p in pieces)
    pairs = list(pairwise(pieces))
    stamps_run_on = any(_is_seamless(*pair) for pair in pairs) or all(
        _stamps_apart_s(*pair) > _MIN_RUN_ON_S for pair in pairs
    )
    # The time of day at the clock's zero. Comparing with it keeps small errors from adding up.
    placed, zero_s = pieces[:1], times.starts_s[0]
    for piece, time_s in zip(pieces[1:], times.starts_s[1:], strict=True):
        last, apart_s = placed[-1], _stamps_apart_s(placed[-1], piece)
        next_s = last.end_s + piece.lost_before / piece.rate
        by_stamps_s = last.start_s + apart_s if stamps_run_on and apart_s > _MIN_RUN_ON_S else None
        if _is_seamless(last, piece):
            is_rounded = abs(last.start_s + apart_s - next_s) < _STAMP_ROUNDING_S
            piece.start_s = next_s if is_rounded else last.start_s + apart_s
        elif time_s is not None and zero_s is not None:
            guesses_s = (s for s in (by_stamps_s, next_s) if s is not None)
            shown_s = last.end_s + round((time_s - zero_s - last.end_s) * last.rate) / last.rate
            piece.start_s = next((s for s in guesses_s if abs(s - shown_s) <= tolerance_s), shown_s)
        elif by_stamps_s is not None:
            piece.start_s = by_stamps_s
        else:
            piece.start_s = next_s + piece.damaged_before * usual_s
            if piece.damaged_before:
                log.warning("The gap before %s is estimated from the others' lengths.", piece.path)
            elif skips_a_number(last.path, piece.path):
                message = "A file may be missing before %s. No time shows it, so there is no gap."
                log.warning(message, piece.path)
        if zero_s is None and time_s is not None:
            zero_s = time_s - piece.start_s
        if _attach(last, piece):
            placed.append(piece)
    return placed


def _attach(last: Piece, piece: Piece) -> bool:
    """Note the gap or overlap between two placed pieces. False if `piece` holds nothing new."""
    gap_s = piece.start_s - last.end_s
    piece.frames_before = last.frames_before + last.frames - last.repeated
    piece.frames_before += piece.lost_before
    piece.repeated = max(0, round(-gap_s * piece.rate))
    piece.after_gap = gap_s > _JITTER_S + (1 + piece.lost_before) / last.rate
    if -gap_s > piece.length_s / 2 and series_of(last.path) != series_of(piece.path):
        raise InputError(
            f"--join: {last.path} and {piece.path} were recorded at the same time, as by two "
            "cameras. Give each camera's files a name and a pattern: --source NAME=PATTERN."
        )
    if piece.repeated >= piece.frames:
        log.warning("%s is skipped, since %s covers its time.", piece.path, last.path)
        return False
    return True
