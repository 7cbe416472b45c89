"""MOTChallenge's seqinfo.ini: a sequence's frame rate, length and picture size."""

import re
from dataclasses import dataclass
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.frames import MAX_FRAMES
from edgetrack.formats.text import read_text

_LIMITS = {"framerate": 10_000, "seqlength": MAX_FRAMES, "imwidth": 10**6, "imheight": 10**6}
_ENTRY = re.compile(r"""[\s"']*(\w+)[\s"'=:,;]*([^#;]*)""")


@dataclass(frozen=True)
class SequenceInfo:
    """What seqinfo.ini says; None where it is silent or absent."""

    frame_rate: float | None = None
    length: int | None = None
    size: tuple[int, int] | None = None  # width, height


def read_sequence_info(folder: Path) -> SequenceInfo:
    path = folder / "seqinfo.ini"
    if not path.exists():
        return SequenceInfo()
    values: dict[str, float] = {}
    for line, text in enumerate(read_text(path, 2**20).split("\n"), start=1):
        entry = _ENTRY.match(text)
        if entry and (key := entry[1].lower()) in _LIMITS:
            where = f"{path}, line {line}: {entry[1]}"
            number = _number(key, entry[2].strip().strip("\"'"), where)
            if values.setdefault(key, number) != number:
                raise InputError(f"{where} is set twice. Remove one of the lines.")
    sized = "imwidth" in values and "imheight" in values
    return SequenceInfo(
        values.get("framerate"),
        int(values["seqlength"]) if "seqlength" in values else None,
        (int(values["imwidth"]), int(values["imheight"])) if sized else None,
    )


def _number(key: str, text: str, where: str) -> float:
    # 1,050 frames is not 1.05 frames: only the rate may have a fraction.
    pattern = r"\d+([.,]\d+)?" if key == "framerate" else r"\d+(\.00?)?"
    if (
        re.fullmatch(pattern, text)
        and 0 < (number := float(text.replace(",", "."))) <= _LIMITS[key]
    ):
        return number
    raise InputError(
        f"{where} must be a plain number above 0 and up to {_LIMITS[key]}, not {text[:40]!r}."
    )
