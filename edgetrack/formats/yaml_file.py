"""YAML, read safely: plain data only, of bounded size, with no silent surprises."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from edgetrack.errors import InputError
from edgetrack.formats.text import read_text

MAX_BYTES = 1_000_000
MAX_DEPTH = 16
MAX_VALUES = 50_000


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads `0010` as 8, `12:30` as 750, `no` as false and `1e-3` as text. We do not."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            name = str(key.value).lower()
            if name in seen:
                raise yaml.MarkedYAMLError(
                    None, None, f"'{key.value}' is set twice", key.start_mark
                )
            seen.add(name)
        return super().construct_mapping(node, deep)


for _tag, _pattern in {
    "null": r"~|null|",
    "bool": r"true|false",
    "int": r"[-+]?(0|[1-9][0-9]{0,17})",
    "float": r"[-+]?(([0-9]+\.[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|[0-9]+e[-+]?[0-9]+)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(
        f"tag:yaml.org,2002:{_tag}", re.compile(f"(?:{_pattern})$", re.IGNORECASE), None
    )


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path, max_bytes=MAX_BYTES), str(path))


def parse_yaml(text: str, origin: str) -> Any:
    """The data in `text`. Errors name `origin`."""
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " Indent with spaces, not tabs." if "\\t" in str(error.problem) else ""
        raise InputError(f"{origin}{line}: not valid YAML: {error.problem}.{hint}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        # The last four come from values that do not fit an explicit tag, such as `!!int x`.
        raise InputError(f"{origin}: not valid YAML: {str(error).splitlines()[0]}.") from None


def _check_size(text: str, origin: str) -> None:
    """Count values as they will be once aliases are expanded, before anything is built."""
    values = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            inside_itself = any(anchor == event.anchor for anchor, _ in opened)
            values += MAX_VALUES if inside_itself else sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        values += isinstance(event, yaml.NodeEvent)
        if values > MAX_VALUES or len(opened) > MAX_DEPTH:
            raise InputError(
                f"{origin} is over the limit of {MAX_VALUES} values or {MAX_DEPTH} levels of "
                "nesting. Check that it is the right file."
            )
