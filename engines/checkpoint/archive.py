"""The file that `torch.save` writes: a pickle of objects, and the raw storages of their tensors."""

import io
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from engines.checkpoint import unpickling
from engines.errors import EngineError, UnreadableModelError

_DTYPES = {
    "Half": "f2",
    "BFloat16": "u2",
    "Float": "f4",
    "Double": "f8",
    "Bool": "?",
    "Byte": "u1",
    "Char": "i1",
    "Short": "i2",
    "Int": "i4",
    "Long": "i8",
}
_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C  # starts the format of torch before 1.6, which is not a zip
_MAX_PICKLE_BYTES = 1 << 26
_MAX_NAMES_LENGTH = 1 << 22
_OVERSIZED = "its tensors claim more data than the file holds"


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose tensors fit in the file's data."""

    path: Path
    contents: Any
    pickled: bytes
    storages: dict[str, bytes]
    zipped: bool
    refusal: str = ""  # how it goes beyond the allow-list, so that only our reader may have it

    @property
    def model(self) -> unpickling.Record:
        model = self.get("ema") or self.get("model")
        if not isinstance(model, unpickling.Record):
            raise unpickling.UnknownModelError("no model in the usual place")
        return model

    @property
    def size(self) -> int:
        return sum(map(len, self.storages.values()))

    def get(self, key: str) -> Any:
        return self.contents.get(key) if isinstance(self.contents, dict) else None

    def array(self, tensor: unpickling.Tensor) -> np.ndarray:
        """The tensor's values, in float32."""
        if not math.prod(tensor.shape):
            raise unpickling.UnknownModelError("an empty layer")
        dtype = _dtype(tensor.storage)
        strides = [
            stride * dtype.itemsize * (size > 1)
            for size, stride in zip(tensor.shape, tensor.strides, strict=True)
        ]
        content, start = self.storages[tensor.storage.key], tensor.offset * dtype.itemsize
        values: np.ndarray = np.ndarray(tensor.shape, dtype, content, start, strides)
        if tensor.storage.dtype == "BFloat16":  # the upper half of a float32
            return (values.astype(np.uint32) << 16).view(np.float32)
        return values.astype(np.float32, order="C")

    def require_allowed(self) -> None:
        if self.refusal:
            with user_errors(self.path):
                raise unpickling.ForbiddenError(self.refusal)

    def write(self, target: Path) -> None:
        """Write a copy with only the checked data, as zip readers disagree on crafted archives."""
        self.require_allowed()
        if not self.zipped:
            target.write_bytes(self.pickled)
            return
        with zipfile.ZipFile(target, "w") as archive:
            archive.writestr("model/data.pkl", self.pickled)
            archive.writestr("model/version", "3\n")
            for key, content in self.storages.items():
                archive.writestr(f"model/data/{key}", content)


def read_checkpoint(path: Path, with_extras: bool = False) -> Checkpoint:
    """Raises EngineError for a file that is damaged, or that goes beyond the allow-list.

    `with_extras` passes over other libraries' objects instead, such as training's augmentations.
    """
    with path.open("rb") as file:
        start = file.read(2)
    with user_errors(path):
        if start != b"PK" and start[:1] != b"\x80":
            raise unpickling.DamagedError("it is no PyTorch file")
        read = _read_zipped if start == b"PK" else _read_legacy
        try:
            return read(path, strict=True)
        except unpickling.ForbiddenError as error:
            if with_extras:
                with suppress(unpickling.DamagedError, unpickling.ForbiddenError):
                    return replace(read(path, strict=False), refusal=str(error))
            raise


def class_names(model: unpickling.Record) -> dict[int, str]:
    """Empty if the model has none."""
    names = model.get("names") or {}
    if not isinstance(names, dict | list):
        raise unpickling.UnknownModelError("class names of another kind")
    found, length = {}, 0
    for number, name in names.items() if isinstance(names, dict) else enumerate(names):
        if not (str(number)[:9].isdecimal() and isinstance(name, str | int | float)):
            raise unpickling.UnknownModelError("class names of another kind")
        found[int(str(number)[:9])] = text = str(name)
        length += len(text)
        if length > _MAX_NAMES_LENGTH:
            raise unpickling.UnknownModelError("class names of another kind")
    return found


@contextmanager
def user_errors(path: Path) -> Iterator[None]:
    """Turn the reader's exceptions into errors with advice for the user."""
    try:
        yield
    except unpickling.DamagedError as error:
        raise UnreadableModelError(path, str(error)) from error
    except unpickling.ForbiddenError as error:
        raise EngineError(
            f"{path} is refused, because loading it could run code: it {error}. Nothing in it has "
            "run. If you trust it, export it to ONNX with the program that made it; or, for layers "
            f"of your own, set {unpickling.TRUST_VARIABLE} to their package."
        ) from None


def _read_zipped(path: Path, strict: bool) -> Checkpoint:
    if not _is_complete_zip(path):
        raise EngineError(f"{path} is truncated. Copy or download it again.")
    unpickler, max_size = unpickling.Unpickler(strict), _max_data_size(path)
    try:
        with zipfile.ZipFile(path) as archive:
            members = {each.filename.partition("/")[2]: each for each in archive.infolist()}
            if "constants.pkl" in members:
                raise unpickling.DamagedError("it is TorchScript, which is a program")
            if "data.pkl" not in members:
                raise unpickling.DamagedError("it is no PyTorch file")
            claimed = sum(member.file_size for member in members.values())
            if claimed > max_size or members["data.pkl"].file_size > _MAX_PICKLE_BYTES:
                raise unpickling.DamagedError(_OVERSIZED)
            if "byteorder" in members and _read(archive, members["byteorder"]) != b"little":
                raise unpickling.DamagedError("its numbers are not little-endian")
            pickled = _read(archive, members["data.pkl"])
            contents = unpickler.load(io.BytesIO(pickled))
            storages = {key: _read(archive, members[f"data/{key}"]) for key in unpickler.storages}
    except (
        *(zipfile.BadZipFile, zlib.error, KeyError, EOFError, ValueError, OverflowError),
        *(RuntimeError, OSError),  # for a feature that zipfile lacks, and for an invalid offset
    ) as error:
        raise unpickling.DamagedError("its archive is damaged") from error
    _check_sizes(unpickler, storages, max_size)
    return Checkpoint(path, contents, pickled, storages, zipped=True)


def _is_complete_zip(path: Path) -> bool:
    try:
        return zipfile.is_zipfile(path)
    except zipfile.BadZipFile:
        return False


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise unpickling.DamagedError("its archive is compressed in a way that PyTorch cannot read")
    if not member.CRC:  # torch can be told to leave checksums out
        del member.CRC
    with archive.open(member) as file:
        return file.read(member.file_size)


def _read_legacy(path: Path, strict: bool) -> Checkpoint:
    """Five pickles, the last of which lists the storages that follow, each after its length."""
    content = path.read_bytes()
    file, unpickler = io.BytesIO(content), unpickling.Unpickler(strict)
    if unpickler.load(file) != _LEGACY_MAGIC or _is_tar(content):
        raise unpickling.DamagedError("it is no PyTorch file")
    _, _, contents, keys = (unpickler.load(file) for _ in range(4))
    storages = {}
    for key in keys if isinstance(keys, list) else ():
        if not isinstance(key, str) or key not in unpickler.storages:
            raise unpickling.DamagedError("its list of tensors is damaged")
        file.read(8)
        storages[key] = file.read(min(_length(unpickler.storages[key]), len(content)))
    _check_sizes(unpickler, storages, _max_data_size(path))
    return Checkpoint(path, contents, content, storages, zipped=False)


def _is_tar(content: bytes) -> bool:
    """torch would load a tar file as its oldest format, from pickles that we have not checked."""
    import tarfile

    try:
        tarfile.TarInfo.frombuf(content[:512], "utf-8", "surrogateescape")
    except tarfile.HeaderError:
        return False
    return True


def _check_sizes(
    unpickler: unpickling.Unpickler, storages: dict[str, bytes], max_size: int
) -> None:
    short = (len(storages.get(key, b"")) < _length(s) for key, s in unpickler.storages.items())
    if any(short) or unpickler.elements > max_size:
        raise unpickling.DamagedError(_OVERSIZED)


def _max_data_size(path: Path) -> int:
    """The most data that a file may declare, allowing for compression and shared storage."""
    return 4 * path.stat().st_size + (1 << 20)


def _length(storage: unpickling.Storage) -> int:
    return storage.count * _dtype(storage).itemsize


def _dtype(storage: unpickling.Storage) -> np.dtype:
    if storage.dtype not in _DTYPES:
        raise unpickling.DamagedError(f"it has tensors of the type {storage.dtype}")
    return np.dtype(f"<{_DTYPES[storage.dtype]}")


def peek_names(weights: Path) -> dict[int, str] | None:
    """The class names, or None if only opening the model can tell."""
    try:
        return class_names(read_checkpoint(weights, with_extras=True).model) or None
    except (EngineError, unpickling.UnknownModelError, OSError):
        return None
