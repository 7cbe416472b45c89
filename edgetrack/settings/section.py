"""What every group of settings has in common, and the types of value that users write."""

import os
import re
import unicodedata
from collections.abc import Callable
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, field_validator

_UNITS_S = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 7 * 86_400}


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )

    @field_validator("*", mode="wrap")
    @classmethod
    def _true_is_no_number(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        value = validate(given)
        if isinstance(given, bool) and type(value) in (int, float):
            raise ValueError("give a number")
        return value


def listed(value: Any) -> Any:
    """One value may stand for a list of one."""
    if value is None:
        return []
    return value if isinstance(value, list | tuple) else [value]


def comma_separated(value: Any) -> Any:
    if isinstance(value, str):
        return [word.strip() for word in value.split(",") if word.strip()]
    return listed(value)


def lower_case(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    """A folder may be called 2024."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    elif isinstance(value, int | float) and not isinstance(value, bool):
        value = str(value)
    # Encoding raises a ValueError of its own for half a character, which YAML can spell.
    if isinstance(value, str) and b"\0" in os.fsencode(value):
        raise ValueError("a name cannot hold a zero byte")
    return value


def _whole_characters(name: str) -> str:
    whole = name.encode(errors="replace").decode()  # YAML can spell half a character
    return unicodedata.normalize("NFC", whole).replace("\xa0", " ")


Name = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_whole_characters)]
ClassNames = Annotated[list[str], BeforeValidator(comma_separated)]
Text = Annotated[str, BeforeValidator(_as_text)]
UserPath = Annotated[
    Path, BeforeValidator(_as_text), AfterValidator(lambda path: Path(os.path.expanduser(path)))
]
AnyCase = BeforeValidator(lower_case)
OneOrMore = BeforeValidator(listed)


def seconds_in(length: Any) -> int:
    found = re.fullmatch(r"(\d{1,5}) ?([a-z]+)", str(length).strip().lower())
    seconds = int(found[1]) * _UNITS_S.get(found[2], 0) if found else 0
    if not 0 < seconds <= 3660 * _UNITS_S["d"]:
        raise ValueError("give a whole number and s, m, h, d or w, such as 15m, up to ten years")
    return seconds


def iso_time(given: Any) -> datetime:
    """With the offset that it was given, or with none."""
    text = given.isoformat() if isinstance(given, date) else str(given).strip().upper()
    # Python 3.10 reads neither Z, nor an offset without a colon, nor every length of fraction.
    text = re.sub(r"(:\d\d(?:\.\d+)?[+-]\d\d)(\d\d)$", r"\1:\2", re.sub("Z$", "+00:00", text))
    text = re.sub(r"\.(\d+)", lambda digits: f".{digits[1]:0<6.6}", text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("write it as 2026-03-02T08:30, or 2026-03-02T08:30+01:00") from None
    if not 1970 <= moment.year < 3000:
        raise ValueError("give a year from 1970 to 2999")
    return moment


def _offset_s(given: Any) -> Any:
    """Seconds, or as a player shows them: 1:30 and 1:02:30."""
    if not isinstance(given, str):
        return given
    if not re.fullmatch(r"(\d+:([0-5]?\d:)?(?=[0-5]\d(\.|$)))?(\d+\.?\d*|\.\d+)", given.strip()):
        raise ValueError("give seconds, such as 90 or 12.5, or minutes and seconds, such as 1:30")
    return sum(float(part) * 60**place for place, part in enumerate(given.split(":")[::-1]))


def _length(given: Any) -> str:
    seconds_in(given)
    return given


Offset = Annotated[float, Field(ge=0, le=1e9), BeforeValidator(_offset_s)]
Length = Annotated[str, BeforeValidator(_length)]
# Without an offset, it is this machine's time.
TimeOfDay = Annotated[datetime, BeforeValidator(lambda given: iso_time(given).astimezone())]
