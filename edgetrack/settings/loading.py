"""Merging the settings file, `--set` and the flags, and explaining what is wrong with them."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from edgetrack.errors import InputError, suggestion
from edgetrack.settings.model import Settings
from tracker import TrackerSettings

log = logging.getLogger(__name__)

# The 2D tracker's settings may be given without their section, as their flags are.
_SHORTHANDS = {field.name: f"tracker.{field.name}" for field in fields(TrackerSettings)}
# A section given as one word sets this key of it.
_MAIN_KEYS = {"tracker": "tracker.preset", "depth": "depth.method"}
# Each of these picks the detector, so a later layer's choice displaces an earlier one's.
_DETECTOR_KEYS = {"engine", "detections", "detector"}
_PYTHON_OPTIONS = ("names", "on_event", "on_track_end", "outputs")
_MAX_KEY_LENGTH = 200


def load_settings(
    config: str | Path | None = None,
    assignments: Sequence[str] | None = None,
    flags: Mapping[str, Any] | None = None,
) -> Settings:
    """`assignments` are `--set`'s key=value texts. Flags that are None were not given."""
    layers: list[tuple[str, Mapping[str, Any]]] = []
    if config is not None:
        layers.append((f"{config}: ", _read(Path(config))))
    layers += [("--set: ", _assignment(text)) for text in assignments or ()]
    layers.append(("", {key: value for key, value in (flags or {}).items() if value is not None}))

    merged: dict[str, Any] = {}
    origins: dict[tuple[str, ...], str] = {}
    for origin, layer in layers:
        entries = _entries(layer, origin)
        if any((key,) in entries for key in {*_DETECTOR_KEYS, "model"}):
            merged = {key: value for key, value in merged.items() if key not in _DETECTOR_KEYS}
        for path, value in entries.items():
            _assign(merged, path, value)
            origins[path] = origin
    try:
        return Settings.model_validate(merged)
    except ValidationError as error:
        raise InputError(_explained(error, origins)) from None


def _read(path: Path) -> Mapping[str, Any]:
    from edgetrack.formats.yaml_file import read_yaml

    data = read_yaml(path)
    if data is not None and not isinstance(data, dict):
        raise InputError(f"{path} holds no settings. Write one 'key: value' on each line.")
    if not data:
        log.warning("%s holds no settings, so the defaults apply.", path)
    return data or {}


def _assignment(text: str) -> Mapping[str, Any]:
    from edgetrack.formats.yaml_file import parse_yaml

    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes key=value, such as tracker.max_age=10, not '{text}'.")
    # In `output=take #2.mp4`, YAML would see a comment.
    if re.search(r"\s#|:\s", value) and not value.lstrip().startswith(("[", "{", "'", '"')):
        return {key: value.strip()}
    return {key: parse_yaml(value, f"--set {key}")}


def _entries(layer: Mapping[Any, Any], origin: str) -> dict[tuple[str, ...], Any]:
    """Each value by the keys that lead to it, however those were spelt."""
    entries: dict[tuple[str, ...], Any] = {}
    for name, value in _flattened(layer):
        if len(name) > _MAX_KEY_LENGTH:
            raise InputError(f"{origin}Unknown setting '{name[:40]}...'.")
        if (path := tuple(name.split("."))) in entries:
            raise InputError(f"{origin}'{name}' is set twice. Remove one of the two.")
        entries[path] = value
    return entries


def _flattened(layer: Mapping[Any, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in layer.items():
        name = above + _plain(key)
        name = _SHORTHANDS.get(name, name)
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{name}.")
        elif value is None and (_is_section(name) or name in _MAIN_KEYS.values()):
            continue  # a heading whose lines are all commented out, or a choice left open
        elif isinstance(value, list):
            yield name, [_with_plain_keys(item) for item in value]
        else:
            yield _MAIN_KEYS.get(name, name), value


def _plain(key: Any) -> str:
    return str(key).strip().lower().replace("-", "_")


def _with_plain_keys(item: Any) -> Any:
    return {_plain(key): item[key] for key in item} if isinstance(item, Mapping) else item


def _is_section(name: str) -> bool:
    field = Settings.model_fields.get(name)
    return field is not None and isinstance(field.default, BaseModel)


def _assign(section: dict[str, Any], path: tuple[str, ...], value: Any) -> None:
    for key in path[:-1]:
        if not isinstance(section.get(key), dict):
            section[key] = {}
        section = section[key]
    section[path[-1]] = value


def _explained(error: ValidationError, origins: Mapping[tuple[str, ...], str]) -> str:
    problem = error.errors()[0]
    # Inside a union, pydantic adds the name of the type that it tried to the path.
    path = tuple(
        str(part) for part in problem["loc"] if "[" not in str(part) and "-" not in str(part)
    )
    given = next((key for key in origins if path and path[: len(key)] == key[: len(path)]), path)
    origin, name = origins.get(given, ""), ".".join(given if len(given) > len(path) else path)
    if problem["type"] == "extra_forbidden":
        known = [*_names(Settings), *_SHORTHANDS, *(() if origin else _PYTHON_OPTIONS)]
        return f"{origin}Unknown setting '{name}'. {suggestion(name, known)}"
    cause = problem["msg"].removeprefix("Value error, ").rstrip(".")
    if not path:
        return f"{cause}."
    if (value := problem["input"]) is None:
        return f"{origin}{name} has no value. Give it one, or leave it out."
    # Never repeat a whole section, or text that may be a URL with a password in it.
    plain = isinstance(value, str | int | float) and not re.search("@|://", str(value))
    shown = f" ({value!r:.60})" if plain else ""
    if problem["type"] == "literal_error":
        choices = problem["ctx"]["expected"].split("'")[1::2]
        if (hint := suggestion(str(value), choices)).endswith("?"):
            return f"{origin}Bad value for {name}{shown}. {hint}"
    return f"{origin}Bad value for {name}{shown}: {cause[:1].lower()}{cause[1:]}."


def _names(kind: Any, above: str = "") -> Iterator[str]:
    """The dotted name of every setting within a type."""
    if isinstance(kind, type) and not get_args(kind) and issubclass(kind, BaseModel):
        for name, field in kind.model_fields.items():
            yield above + name
            yield from _names(field.annotation, f"{above}{name}.")
    for inner in get_args(kind):
        yield from _names(inner, above)
