"""What every group of settings has in common."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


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
    return os.fspath(value) if isinstance(value, os.PathLike) else value


UserPath = Annotated[Path, AfterValidator(lambda path: Path(os.path.expanduser(path)))]
Text = Annotated[str, BeforeValidator(_as_text)]
AnyCase = BeforeValidator(lower_case)
OneOrMore = BeforeValidator(listed)
