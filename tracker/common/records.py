"""Record types for the kernels, declared as classes so that mypy and an editor know the fields."""

from dataclasses import fields
from typing import (
    Annotated,
    Any,
    ClassVar,
    Literal,
    Protocol,
    TypeVar,
    get_args,
    get_origin,
    get_type_hints,
    overload,
)

import numpy as np

_SCALARS = {float: np.float64, int: np.int64, bool: np.int64}


class Record:
    """One element of a structured array, as numba presents it. It is never instantiated.

    A subclass's annotations give its `dtype`. A field is a float, an int, a bool, another Record,
    or an array of one of those: `Annotated[np.ndarray, float, shape]`. A Literal is stored as the
    index of its value.

    A subclass that also inherits from a settings dataclass gets those of its fields that are of
    these types. It declares an optional one again, with the default that replaces None.
    """

    # Made once for each class: numba takes microseconds a call to recognise an equal copy.
    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        del hints["dtype"]
        types = {name: _dtype(hint) for name, hint in hints.items()}
        stored = [(name, kind) for name, kind in types.items() if kind is not None]
        cls.dtype = np.dtype(stored, align=True)


def _dtype(hint: Any) -> Any:
    if get_origin(hint) is Annotated:
        _, element, shape = get_args(hint)
        return _dtype(element), shape
    if origin := get_origin(hint):  # Unions and tuples are left out.
        return np.int64 if origin is Literal else None
    return _SCALARS.get(hint) or hint.dtype


R = TypeVar("R", bound=Record)


class Records(Protocol[R]):
    """A structured array of one Record type, as a kernel sees it."""

    def __len__(self) -> int: ...
    @overload
    def __getitem__(self, index: int, /) -> R: ...
    @overload
    def __getitem__(self, index: slice, /) -> "Records[R]": ...
    def __setitem__(self, index: int, value: R, /) -> None: ...


def pack(settings: Any, record: type[Record], **given: float) -> np.ndarray:
    """An array of one `record`, filled from the dataclass `settings` and from `given`.

    A Literal setting becomes the index of its value. None becomes the default that `record`
    declares for that field, such as infinity for an upper limit.
    """
    types = {spec.name: spec.type for spec in fields(settings)}
    packed = np.zeros(1, record.dtype)
    for name in record.dtype.names or ():
        value = given[name] if name in given else getattr(settings, name)
        if get_origin(types.get(name)) is Literal:
            value = get_args(types[name]).index(value)
        packed[name] = getattr(record, name) if value is None else value
    return packed
