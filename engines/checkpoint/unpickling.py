"""A pickle's instructions, followed without importing or calling anything.

Python's own unpickler trusts the file for the size of its tables and the depth of what it hashes,
so a few bytes can use up the memory or crash it. This one takes time and memory in proportion to
the file, and knows only the instructions that `torch.save` writes.
"""

import math
import pickletools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from engines.checkpoint import records
from engines.checkpoint.records import DamagedError, Name, Record, Storage, Tensor

_MAX_INSTRUCTIONS = 2_000_000  # ten times what the largest models take
_LITERALS = {
    *("BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BYTEARRAY8"),
    *("BINUNICODE", "SHORT_BINUNICODE", "BINBYTES", "SHORT_BINBYTES"),
}
_CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}
_SET = Name("builtins", "set")


@dataclass
class _ClassWithSource:
    """How the format of torch before 1.6 refers to a layer's class. It has no other use."""

    kind: Name


class Unpickler:
    """Also notes the storages that the tensors lie in, and how many elements the tensors claim."""

    def __init__(self) -> None:
        self.storages: dict[str, Storage] = {}
        self.elements = 0
        self._stack: list[Any] = []
        self._outer: list[list[Any]] = []  # the stacks that each mark has put aside
        self._memo: dict[int, Any] = {}

    def load(self, file: IO[bytes]) -> Any:
        self._stack, self._outer, self._memo = [], [], {}
        frame_end = 0
        try:
            for count, (code, argument, start) in enumerate(pickletools.genops(file)):
                if count > _MAX_INSTRUCTIONS:
                    raise DamagedError("it holds far too many objects")
                # Another reader would take the bytes around a frame's end for other instructions.
                if (start or 0) < frame_end and (file.tell() > frame_end or code.name == "FRAME"):
                    raise ValueError(code.name)
                if code.name == "FRAME":
                    frame_end = file.tell() + int(argument or 0)
                else:
                    self._follow(code.name, argument)
            (result,) = _held(self._stack)
        except (ValueError, LookupError, TypeError, OverflowError, DeprecationWarning) as error:
            raise DamagedError("its list of objects is damaged") from error
        return result

    def _follow(self, code: str, argument: Any) -> None:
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
            maker, arguments = self._take(2)
            if not (isinstance(maker, Name) and isinstance(arguments, tuple)):
                raise records.ForbiddenError("calls an object of its own making")
            (records.check_call if code == "REDUCE" else records.check_new)(maker, arguments)
            stack.append(self._made(maker, arguments))
        elif code == "MARK":
            self._outer.append(stack)
            self._stack = []
        elif code in _TUPLES:
            stack.append(tuple(_held(self._take(_TUPLES[code]))))
        elif code == "TUPLE":
            self._close_tuple()
        elif code in ("EMPTY_DICT", "EMPTY_LIST", "EMPTY_SET"):
            stack.append({"EMPTY_DICT": {}, "EMPTY_LIST": [], "EMPTY_SET": Record(_SET)}[code])
        elif code in ("SETITEM", "SETITEMS"):
            items = _held(self._take(2) if code == "SETITEM" else self._since_mark())
            self._target(dict).update(zip(map(_key, items[::2]), items[1::2], strict=True))
        elif code in ("APPEND", "APPENDS", "ADDITEMS"):
            items = _held(self._take(1) if code == "APPEND" else self._since_mark())
            self._target(list).extend(items)
        elif code == "BUILD":
            (state,) = _held(self._take(1))
            self._target(dict)
            if isinstance(stack[-1], Record):
                stack[-1].state = state
        elif code == "BINPERSID":
            stack.append(self._stored(stack.pop()))
        elif code in ("GLOBAL", "STACK_GLOBAL", "INST"):
            name = records.named(*(argument.split(" ", 1) if argument else self._take(2)))
            if code == "INST":
                raise records.ForbiddenError(f"calls {name}")
            stack.append(name)
        elif code == "FROZENSET":
            _held(self._since_mark())
            self._stack.append(Record(_SET))
        elif code == "POP":  # after an object that refers to itself, as a fused layer does
            stack.pop()
        elif code not in ("PROTO", "STOP"):
            raise ValueError(code)

    def _take(self, count: int) -> list[Any]:
        return [self._stack.pop() for _ in range(count)][::-1]

    def _since_mark(self) -> list[Any]:
        items, self._stack = self._stack, self._outer.pop()
        return items

    def _close_tuple(self) -> None:
        match self._since_mark():
            case "module", Name() as kind, str() | None, str() | None:
                self._stack.append(_ClassWithSource(kind))
            case items:
                self._stack.append(tuple(_held(items)))

    def _target(self, kind: type) -> Any:
        """The container that is being filled. Nothing reads a record's items, so they are lost."""
        target = self._stack[-1]
        if isinstance(target, Name):
            raise records.ForbiddenError(f"alters {target}")
        if isinstance(target, Record) and target.maker.name != "getattr":
            return kind()
        if not isinstance(target, kind):
            raise TypeError(kind)
        return target

    def _made(self, maker: Name, arguments: tuple[Any, ...]) -> Any:
        match maker.module.partition(".")[0], maker.name, arguments:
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
        return Record(maker, arguments)

    def _stored(self, reference: Any) -> Storage | Name:
        match reference:
            case "storage", Name("torch", kind), str(key), _, int(count), *view if not any(view):
                storage = Storage(key, kind.removesuffix("Storage"), count)
                if count >= 0 and self.storages.setdefault(key, storage) == storage:
                    return storage
            case _ClassWithSource():
                return reference.kind
        raise ValueError("reference")


def _held(items: list[Any]) -> list[Any]:
    for item in items:
        if isinstance(item, Name):
            records.check_held(item)
        elif isinstance(item, _ClassWithSource):
            raise ValueError("class")
    return items


def _key(key: Any) -> Any:
    """Text and small numbers. Other keys may take any time to hash, and no model is read by one."""
    plain = isinstance(key, str) or (isinstance(key, int) and abs(key) < 1 << 32)
    return key if plain else None


def _tensor(storage: Any, offset: Any, shape: Any, strides: Any) -> Tensor:
    if not (isinstance(storage, Storage) and len(shape) == len(strides) <= 8):
        raise ValueError("tensor")
    if not _are_sizes((offset, *shape, *strides)):
        raise ValueError("tensor")
    last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))
    if all(shape) and last >= storage.count:
        raise DamagedError("a tensor claims more data than the file holds")
    return Tensor(storage, offset, tuple(shape), tuple(strides))


def _are_sizes(numbers: Iterable[Any]) -> bool:
    return all(type(number) is int and 0 <= number < 1 << 63 for number in numbers)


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
