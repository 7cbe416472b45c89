"""What every group of settings has in common."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, field_validator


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


Text = Annotated[str, BeforeValidator(_as_text)]
UserPath = Annotated[
    Path, BeforeValidator(_as_text), AfterValidator(lambda path: Path(os.path.expanduser(path)))
]
AnyCase = BeforeValidator(lower_case)
OneOrMore = BeforeValidator(listed)
