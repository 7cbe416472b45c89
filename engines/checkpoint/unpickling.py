"""A safe unpickler, which imports and calls nothing, and its allow-list of names.

Python's own unpickler trusts the file for the size of its tables and the depth of what it hashes,
so a few bytes can use up the memory or crash it. This one takes time and memory in proportion to
the file, and knows only the instructions that `torch.save` writes.
"""

import math
import os
import pickletools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

TRUST_VARIABLE = "EDGETRACK_TRUSTED_LAYERS"

_MAX_INSTRUCTIONS = 2_000_000  # ten times what the largest models take
_LITERALS = {
    *("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BYTEARRAY8"),
    *("BINUNICODE", "SHORT_BINUNICODE", "BINBYTES", "SHORT_BINBYTES"),
}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


class DamagedError(Exception):
    """The file is not a valid checkpoint. The message says why."""


class UnknownModelError(Exception):
    """Only Ultralytics can read this checkpoint. The message names the unsupported part."""


@dataclass(frozen=True, slots=True)
class Name:
    """A class or a function that the file names. It is never imported."""

    module: str
    name: str

    def __str__(self) -> str:
        return f"{self.module}.{self.name}"


@dataclass(eq=False, repr=False, slots=True)
class Record:
    """A placeholder for an instance or a call's result. The constructor is never called."""

    constructor: Name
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


_SET = Name("builtins", "set")


class ForbiddenError(Exception):
    """The checkpoint goes beyond the allow-list. The message says how."""


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.ASCII)


# The allow-list: the names that a checkpoint may use, and how. Our reader calls none of them, but
# a checkpoint that passes may then be loaded by Ultralytics, which does.
_CLASS = r"_?(v\d+)?[A-Z]\w*"
_MODULES = r"(\.[a-zA-Z]\w*|\._[a-z]\w*)*"  # never a package's __main__
_PLAIN_TYPES = _any_of(
    r"builtins\.(set|frozenset|dict|list|tuple|int|long|float|complex|bool|str|unicode)",
    r"builtins\.(bytes|bytearray|slice|x?range)",
)
# Functions and classes that only build values, whatever they are given.
_CALLABLE = _any_of(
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
# Classes that may be restored from their state, but not called: a model's constructor runs eval.
_INSTANTIABLE = _any_of(
    _LAYERS.pattern,
    rf"ultralytics\.nn{_MODULES}\.{_CLASS}",
    rf"ultralytics(\.yolo|\.models|\.vit)?\.utils\.(loss|tal|ops)\.{_CLASS}",
    rf"(torchvision\.(models|ops|transforms)|timm\.(layers|models)){_MODULES}\.{_CLASS}",
    rf"(torch\.distributions{_MODULES}|clip\.model)\.{_CLASS}",
    r"argparse\.Namespace",
)
# What may be kept as a value, and so be called later by a layer that holds it.
_STORABLE = _any_of(
    _CALLABLE.pattern,
    _LAYERS.pattern,
    r"torch\.([A-Z][A-Za-z0-9]+Storage|b?float\d+|u?int\d+|bool)",
    r"torch\.(nn\.functional|_C\._nn)\.(relu6?|leaky_relu|gelu|silu|mish|hardswish)",
    r"numpy\.ndarray|clip\.clip\._convert_image_to_rgb",
)
METHODS = ("forward", "forward_fuse", "forward_split")  # a fused layer keeps one as its `forward`


def checked_name(parts: Sequence[Any], strict: bool) -> Name:
    module, name = parts
    if not (isinstance(module, str) and isinstance(name, str) and len(module) + len(name) < 200):
        raise ForbiddenError("names something that cannot be a class")
    found = Name("builtins" if module == "__builtin__" else module, name)
    listed = (
        _is_instantiable(found) or _STORABLE.fullmatch(str(found)) or _GUARDED.fullmatch(str(found))
    )
    # A dotted name could reach anything that the module imports.
    if strict and ("." in name or not listed):
        raise ForbiddenError(f"names {str(found)!a}")
    return found


def check_new(kind: Name, arguments: tuple[Any, ...]) -> None:
    if not (_CALLABLE.fullmatch(str(kind)) or (_is_instantiable(kind) and not arguments)):
        raise ForbiddenError(f"calls {kind}")


def check_call(function: Name, arguments: tuple[Any, ...]) -> None:
    match str(function), arguments:
        case "builtins.getattr", (Record() | Name(), str(attribute)) if attribute in METHODS:
            return
        case "builtins.getattr", (Name(name="InterpolationMode"), str(mode)) if mode.isupper():
            return
        case "dill._dill._load_type", (str(kind),) if _PLAIN_TYPES.fullmatch(
            f"builtins.{kind:.20}"
        ):
            return
        case "_codecs.encode", (str(), "latin1"):
            return
    if not _CALLABLE.fullmatch(str(function)):
        raise ForbiddenError(f"calls {function}")


def _is_instantiable(kind: Name) -> bool:
    trusted = os.environ.get(TRUST_VARIABLE, "").replace(",", " ").split()
    own = any(f"{kind.module}.".startswith(f"{package}.") for package in trusted)
    return bool(
        _INSTANTIABLE.fullmatch(str(kind)) or (own and str(kind).replace(".", "").isidentifier())
    )


@dataclass
class _ClassWithSource:
    """How the format of torch before 1.6 refers to a layer's class. It has no other use."""

    kind: Name


class Unpickler:
    """Loads objects as inert records, and collects the tensors' storages and element count.

    Only if it is `strict` does it enforce the allow-list.
    """

    def __init__(self, strict: bool) -> None:
        self._strict = strict
        self.storages: dict[str, Storage] = {}
        self.elements = 0

    def load(self, file: IO[bytes]) -> Any:
        self._stack: list[Any] = []
        self._outer: list[list[Any]] = []  # the stacks that each mark has put aside
        self._memo: dict[int, Any] = {}
        frame_end = 0
        try:
            for count, (code, argument, start) in enumerate(pickletools.genops(file)):
                if count > _MAX_INSTRUCTIONS:
                    raise DamagedError("it holds far too many objects")
                # Other unpicklers would read an instruction that crosses a frame's end differently.
                if (start or 0) < frame_end and (file.tell() > frame_end or code.name == "FRAME"):
                    raise ValueError(code.name)
                if code.name == "FRAME":
                    frame_end = file.tell() + int(argument or 0)
                else:
                    self._execute(code.name, argument)
            (result,) = self._checked(self._stack)
        except (ValueError, LookupError, TypeError, OverflowError, DeprecationWarning) as error:
            raise DamagedError("its list of objects is damaged") from error
        return result

    def _execute(self, code: str, argument: Any) -> None:
        stack = self._stack
        if code in ("BINGET", "LONG_BINGET"):
            stack.append(self._memo[argument])
        elif code in ("BINPUT", "LONG_BINPUT", "MEMOIZE"):
            self._memo[len(self._memo) if argument is None else argument] = stack[-1]
        elif code in _CONSTANTS:
            stack.append(_CONSTANTS[code])
        elif code in _LITERALS:
            stack.append(argument)
        elif code in ("REDUCE", "NEWOBJ"):
            constructor, arguments = self._pop(2)
            if not (isinstance(constructor, Name) and isinstance(arguments, tuple)):
                if self._strict:
                    raise ForbiddenError("calls an object of its own making")
                constructor, arguments = Name("builtins", "object"), ()
            if self._strict:
                (check_call if code == "REDUCE" else check_new)(constructor, arguments)
            stack.append(self._call_result(constructor, arguments))
        elif code == "MARK":
            self._outer.append(stack)
            self._stack = []
        elif code in _TUPLES:
            stack.append(tuple(self._checked(self._pop(_TUPLES[code]))))
        elif code == "TUPLE":
            self._close_tuple()
        elif code in ("EMPTY_DICT", "EMPTY_LIST", "EMPTY_SET"):
            stack.append({"EMPTY_DICT": {}, "EMPTY_LIST": [], "EMPTY_SET": Record(_SET)}[code])
        elif code in ("SETITEM", "SETITEMS"):
            items = self._checked(self._pop(2) if code == "SETITEM" else self._pop_to_mark())
            self._target(dict).update(zip(map(_key, items[::2]), items[1::2], strict=True))
        elif code in ("APPEND", "APPENDS", "ADDITEMS"):
            items = self._checked(self._pop(1) if code == "APPEND" else self._pop_to_mark())
            self._target(list).extend(items)
        elif code == "BUILD":
            (state,) = self._checked(self._pop(1))
            self._target(dict)
            if isinstance(stack[-1], Record):
                stack[-1].state = state
        elif code == "BINPERSID":
            stack.append(self._persistent_load(stack.pop()))
        elif code in ("GLOBAL", "STACK_GLOBAL", "INST"):
            name = checked_name(argument.split(" ", 1) if argument else self._pop(2), self._strict)
            if code == "INST":
                raise ForbiddenError(f"calls {name}")
            stack.append(name)
        elif code == "FROZENSET":
            self._checked(self._pop_to_mark())
            self._stack.append(Record(_SET))
        elif code == "POP":  # after an object that refers to itself, as a fused layer does
            stack.pop()
        elif code not in ("PROTO", "STOP"):
            raise ValueError(code)

    def _checked(self, items: list[Any]) -> list[Any]:
        for item in items:
            if isinstance(item, Name) and self._strict and not _STORABLE.fullmatch(str(item)):
                raise ForbiddenError(f"keeps {item} to call it later")
            if isinstance(item, _ClassWithSource):
                raise ValueError("class")
        return items

    def _pop(self, count: int) -> list[Any]:
        return [self._stack.pop() for _ in range(count)][::-1]

    def _pop_to_mark(self) -> list[Any]:
        items, self._stack = self._stack, self._outer.pop()
        return items

    def _close_tuple(self) -> None:
        match self._pop_to_mark():
            case "module", Name() as kind, str() | None, str() | None:
                self._stack.append(_ClassWithSource(kind))
            case items:
                self._stack.append(tuple(self._checked(items)))

    def _target(self, kind: type) -> Any:
        """The container being filled. Items added to a record are never read, so are dropped."""
        target = self._stack[-1]
        if isinstance(target, Name):
            raise ForbiddenError(f"alters {target}")
        if isinstance(target, Record) and target.constructor.name != "getattr":
            return kind()
        if not isinstance(target, kind):
            raise TypeError(kind)
        return target

    def _call_result(self, constructor: Name, arguments: tuple[Any, ...]) -> Any:
        match constructor.module.partition(".")[0], constructor.name, arguments:
            case "collections", "OrderedDict", ():
                return {}
            case "torch", "_rebuild_tensor_v2", _:
                tensor = _tensor(*arguments[:4])
                self.elements += math.prod(tensor.shape)
                return tensor
            case "torch", "_rebuild_parameter" | "_rebuild_parameter_with_state", _:
                return arguments[0]
            case "dill", "_load_type", (kind,):
                return Name("builtins", kind)
            case "numpy", "scalar", (Record(arguments=(str(kind), *_)), content):
                if (value := _scalar(kind, content)) is not None:
                    return value
        return Record(constructor, arguments)

    def _persistent_load(self, reference: Any) -> Storage | Name:
        match reference:
            case "storage", Name("torch", kind), str(key), _, int(count), *view if not any(view):
                storage = Storage(key, kind.removesuffix("Storage"), count)
                if count >= 0 and self.storages.setdefault(key, storage) == storage:
                    return storage
            case _ClassWithSource():
                return reference.kind
        raise ValueError("reference")


def _key(key: Any) -> Any:
    """Keep text and small integers. Other keys may be very slow to hash, and we never need them."""
    plain = isinstance(key, str) or (isinstance(key, int) and abs(key) < 1 << 32)
    return key if plain else None


def _tensor(storage: Any, offset: Any, shape: Any, strides: Any) -> Tensor:
    if not (isinstance(storage, Storage) and len(shape) == len(strides) <= 8):
        raise ValueError("tensor")
    if not all(type(size) is int and 0 <= size < 1 << 63 for size in (offset, *shape, *strides)):
        raise ValueError("tensor")
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if all(shape) and last >= storage.count:
        raise DamagedError("a tensor claims more data than the file holds")
    return Tensor(storage, offset, tuple(shape), tuple(strides))


def _scalar(kind: str, content: Any) -> Any:
    """A numpy number or text as Python's own, since class names and sizes may be such."""
    match content:
        case Record(Name("_codecs"), (str(text), _)) if len(text) < 1000:
            content = text.encode("latin1")
    if isinstance(content, bytes) and re.fullmatch(r"b1|[iu][1248]|f[248]|U[1-9]\d?", kind):
        if kind[0] == "U":
            return content[:400].decode("utf-32-le")
        return np.frombuffer(content, f"<{kind}", count=1).item()
    return None
