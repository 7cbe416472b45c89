"""The `.engine` file: a serialised TensorRT plan, with or without Ultralytics' JSON header.

The header is a 4-byte little-endian length and that much JSON. Ours adds the key "edgetrack",
which says what built the plan, so Ultralytics reads our files too.
"""

import json
import os
import shlex
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from engines.errors import EngineError

_RECORD_VERSION = 1
_MAX_HEADER_BYTES = 1 << 24
_MAGICS = (b"ftrt", b"ptrt")


class BadPlanError(EngineError):
    """The engine file cannot be loaded on this machine, and rebuilding it would fix that."""

    def __init__(self, path: Path, cause: str) -> None:
        if _read_edgetrack_header(path).get("edgetrack", {}).get("precision") == "int8":
            # The footage that it was calibrated on is not recorded, so the command cannot name it.
            cause += ". It was INT8: to keep that, add --precision int8 --source VIDEO"
        super().__init__(f"{path} {cause}. Build it again on this machine: {rebuild_command(path)}")


def rebuild_command(path: Path, *flags: str) -> str:
    """The command that rebuilds the engine: with `flags`, or else at its original size."""
    header = _read_edgetrack_header(path)
    record, arguments = header.get("edgetrack", {}), header.get("args")
    match flags, header.get("imgsz"):
        case (), [int(height), int(width)]:
            dynamic = isinstance(arguments, dict) and arguments.get("dynamic") is True
            flags = ("--imgsz", f"{height},{width}", *["--dynamic"] * dynamic)
    if record.get("precision") == "fp32":
        flags += ("--precision", "fp32")
    model = _source_model(path, record.get("model"))
    return shlex.join(["edgetrack", "export", "--model", model, *flags, "--output", str(path)])


def _read_edgetrack_header(engine: Path) -> dict[str, Any]:
    """Empty if it is damaged, or another program's."""
    with suppress(OSError, ValueError, RecursionError), engine.open("rb") as file:
        length = min(int.from_bytes(file.read(4), "little"), _MAX_HEADER_BYTES)
        match json.loads(file.read(length)):
            case {"edgetrack": dict()} as header:
                return dict(header)
    return {}


def _source_model(engine: Path, stated: object) -> str:
    """The model that the header names, or else one with the engine's own name."""
    if isinstance(stated, str) and stated.isprintable() and Path(stated).name:
        name = Path(stated).name
        candidates = stated, str(engine.parent / name)  # the second is for another machine
        return next(filter(os.path.isfile, candidates), name)
    beside = (str(engine.with_suffix(suffix)) for suffix in (".onnx", ".pt"))
    # Resolved like any other model name.
    return next(filter(os.path.isfile, beside), f"{engine.stem}.pt")


@dataclass(frozen=True)
class Plan:
    path: Path
    data: bytes
    metadata: Mapping[str, Any]

    def section(self, key: str) -> Mapping[str, Any]:
        found = self.metadata.get(key)
        return found if isinstance(found, dict) else {}

    @property
    def record(self) -> Mapping[str, Any]:
        """What `export` noted: tensorrt, device, compute, precision. Empty for others' files."""
        return self.section("edgetrack")

    @property
    def precision(self) -> str:
        """The precision in the header. Neither the plan nor its input types reveal it."""
        arguments = self.section("args")
        if (stated := self.record.get("precision")) in ("fp32", "fp16", "int8"):
            return str(stated)
        if arguments.get("int8") or arguments.get("quantize") == 8:
            return "int8"
        if arguments.get("half") or arguments.get("quantize") == 16:
            return "fp16"
        return "as built"


def read_plan(path: Path) -> Plan:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise EngineError(f"Cannot read the engine {path}: {error.strerror}.") from None
    return parse_plan(path, content)


def parse_plan(path: Path, content: bytes) -> Plan:
    length = int.from_bytes(content[:4], "little")
    metadata: dict[str, Any] = {}
    if content[4:5] == b"{" and length <= _MAX_HEADER_BYTES and not content.startswith(_MAGICS):
        if 4 + length >= len(content):
            raise BadPlanError(path, "is truncated: it ends before the plan begins")
        try:
            metadata = json.loads(content[4 : 4 + length].decode())
        except (ValueError, RecursionError):
            raise BadPlanError(path, "has a damaged header") from None
        content = content[4 + length :]
    elif len(content) < 8:
        raise BadPlanError(path, "is truncated" if content else "is empty")
    plan = Plan(path, content, metadata)
    # TensorRT can crash on a truncated plan, and silently runs one with damaged weights.
    size = plan.record.get("bytes")
    if isinstance(size, int) and len(plan.data) < size:
        raise BadPlanError(path, f"is truncated ({len(plan.data)} of {size} bytes)")
    if "crc32" in plan.record and plan.record["crc32"] != zlib.crc32(plan.data):
        raise BadPlanError(path, "is damaged: its checksum is wrong")
    return plan


def write_plan(
    path: Path, data: bytes, metadata: Mapping[str, Any], record: Mapping[str, Any]
) -> None:
    ours = {"version": _RECORD_VERSION, **record, "bytes": len(data), "crc32": zlib.crc32(data)}
    header = json.dumps({**metadata, "edgetrack": ours}, default=str).encode()
    with path.open("wb") as file:
        file.write(len(header).to_bytes(4, "little") + header)
        file.write(data)
