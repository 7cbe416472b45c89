"""What a checkpoint may name, and the inert records that stand in for its objects."""

import os
import re
from dataclasses import dataclass
from typing import Any

TRUST_VARIABLE = "EDGETRACK_TRUSTED_LAYERS"


class DamagedError(Exception):
    """The file is no sound checkpoint. The message says why."""


class UnknownModelError(Exception):
    """The checkpoint may be sound, but only Ultralytics can tell. The message says what it has."""


@dataclass(frozen=True, slots=True)
class Name:
    """A class or a function that the file names. It is never imported."""

    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


@dataclass(eq=False, repr=False, slots=True)
class Record:
    """An instance of a class, or the result of a call that was not made."""

    maker: Name
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def get(self, attribute: str, default: Any = None) -> Any:
        return self.state.get(attribute, default) if isinstance(self.state, dict) else default


@dataclass(frozen=True, slots=True)
class Storage:
    key: str
    dtype: str  # torch's word for it, such as Half
    count: int


@dataclass(frozen=True, slots=True)
class Tensor:
    """A view that lies within its storage. The offset and the strides count elements."""

    storage: Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


# The allow-list: what a checkpoint may name, and what it may do with each name.
#
# Our reader calls none of them. But a checkpoint that passes may go on to Ultralytics, which does.


class ForbiddenError(Exception):
    """The checkpoint goes beyond the allow-list. The message says how."""


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.ASCII)


_CLASS = r"_?(v\d+)?[A-Z]\w*"
_MODULES = r"(\.[a-zA-Z]\w*|\._[a-z]\w*)*"  # never a package's __main__
_PLAIN_TYPES = _any_of(
    r"builtins\.(set|frozenset|dict|list|tuple|int|long|float|complex|bool|str|unicode)",
    r"builtins\.(bytes|bytearray|slice|x?range)",
)
# Functions and classes that only build values, whatever they are given.
_CALLED = _any_of(
    _PLAIN_TYPES.pattern,
    r"collections\.(OrderedDict|defaultdict|deque|Counter)",
    r"datetime\.(date|time|datetime|timedelta|timezone)",
    r"pathlib(\._local)?\.(Pure)?(Posix|Windows)?Path",
    r"numpy\.(dtype|_?core\.multiarray\.(scalar|_reconstruct)|_?core\.numeric\._frombuffer)",
    r"torch\.(Size|device|_utils\._rebuild_(tensor_v2|parameter|parameter_with_state))",
    r"torch\.torch_version\.TorchVersion",
    r"torchvision\.transforms\.functional\.InterpolationMode",
    r"types\.SimpleNamespace|ultralytics(\.yolo)?\.utils\.IterableSimpleNamespace",
)
# Harmless only with the arguments that `check_call` lets through.
_GUARDED = _any_of(r"builtins\.getattr", r"dill\._dill\._load_type", r"_codecs\.encode")
_LAYERS = _any_of(rf"(torch|ultralytics)\.nn\.modules{_MODULES}\.{_CLASS}")
# Classes whose instances are filled in without a call. A model's constructor evaluates text.
_FILLED = _any_of(
    _LAYERS.pattern,
    rf"ultralytics\.nn{_MODULES}\.{_CLASS}",
    rf"ultralytics(\.yolo|\.models|\.vit)?\.utils\.(loss|tal|ops)\.{_CLASS}",
    rf"(torchvision\.(models|ops|transforms)|timm\.(layers|models)){_MODULES}\.{_CLASS}",
    rf"(torch\.distributions{_MODULES}|clip\.model)\.{_CLASS}",
    r"argparse\.Namespace",
)
# What may be kept as a value, and so be called later by a layer that holds it.
_HELD = _any_of(
    _CALLED.pattern,
    _LAYERS.pattern,
    r"torch\.([A-Z][A-Za-z0-9]+Storage|b?float\d+|u?int\d+|bool)",
    r"torch\.(nn\.functional|_C\._nn)\.(relu6?|leaky_relu|gelu|silu|mish|hardswish)",
    r"numpy\.ndarray|clip\.clip\._convert_image_to_rgb",
)
_METHODS = ("forward", "forward_fuse", "forward_split")  # a fused layer keeps one as its `forward`


def named(module: Any, name: Any) -> Name:
    if not (isinstance(module, str) and isinstance(name, str) and len(module) + len(name) < 200):
        raise ForbiddenError("names something that cannot be a class")
    found = Name("builtins" if module == "__builtin__" else module, name)
    listed = _filled(found) or _HELD.fullmatch(str(found)) or _GUARDED.fullmatch(str(found))
    if "." in name or not listed:  # a dot would reach whatever the module has imported
        raise ForbiddenError(f"names {str(found)!a}")
    return found


def check_held(name: Name) -> None:
    if not _HELD.fullmatch(str(name)):
        raise ForbiddenError(f"keeps {name} to call it later")


def check_new(kind: Name, arguments: tuple[Any, ...]) -> None:
    if not (_CALLED.fullmatch(str(kind)) or (_filled(kind) and not arguments)):
        raise ForbiddenError(f"calls {kind}")


def check_call(function: Name, arguments: tuple[Any, ...]) -> None:
    match str(function), arguments:
        case "builtins.getattr", (Record() | Name(), str(attribute)) if attribute in _METHODS:
            return
        case "builtins.getattr", (Name(name="InterpolationMode"), str(mode)) if mode.isupper():
            return
        case "dill._dill._load_type", (str(kind),) if _PLAIN_TYPES.fullmatch(
            f"builtins.{kind:.20}"
        ):
            return
        case "_codecs.encode", (str(), "latin1"):
            return
    if not _CALLED.fullmatch(str(function)):
        raise ForbiddenError(f"calls {function}")


def _filled(kind: Name) -> bool:
    trusted = os.environ.get(TRUST_VARIABLE, "").replace(",", " ").split()
    own = any(f"{kind.module}.".startswith(f"{package}.") for package in trusted)
    return bool(_FILLED.fullmatch(str(kind)) or (own and str(kind).replace(".", "").isidentifier()))
