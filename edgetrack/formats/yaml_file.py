"""Reading YAML safely: plain data of bounded size, without YAML 1.1's implicit conversions."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import yaml

from edgetrack.errors import InputError
from edgetrack.formats.text import UNREADABLE, read_text

MAX_BYTES = 2**20
_MAX_DEPTH = 16
_MAX_VALUES = 50_000

# Text pasted from a web page or a chat may have code fences and no-break spaces.
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_NO_BREAK_SPACE = re.compile(r"(?<!\w)\xa0|\xa0(?!\w)")
# A Windows path in which `\t` or `\n` was read as an escape, giving a control character.
_ESCAPED_PATH = re.compile(
    r"[^\x00-\x1f]*[\x00-\x1f].*\.[A-Za-z]\w{1,5}|[A-Za-z]:[\x00-\x1f].*", re.S
)
_PATH_HINT = "Put a Windows path in single quotes, or none"


class _FloatWithText(float):
    """A float that keeps its spelling, so that `1.10` or `1e3` can still be used as a name."""

    text = ""

    def __str__(self) -> str:
        return self.text


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads `0010` as 8, `12:30` as 750, `no` as false and `1e-3` as text. We do not."""

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}  # type: ignore[misc]

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _yaml_error(key, "a key must be a plain name. Put text with { or [ in quotes")
            if key.value.lower() in seen:
                raise _yaml_error(key, f"'{key.value}' is set twice")
            seen.add(key.value.lower())
        return super().construct_mapping(node, deep)

    def construct_scalar(self, node: Any) -> Any:
        text = super().construct_scalar(node)
        if UNREADABLE in text:
            raise _yaml_error(node, "this text is in an unknown code page. Save the file as UTF-8")
        if node.style == '"' and _ESCAPED_PATH.fullmatch(text):
            raise _yaml_error(node, f"a backslash in double quotes is an escape. {_PATH_HINT}")
        return text

    def construct_float_with_text(self, node: yaml.ScalarNode) -> float:
        number = _FloatWithText(self.construct_yaml_float(node))
        number.text = node.value
        return number


def _yaml_error(node: yaml.Node, cause: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(None, None, cause, node.start_mark)


_Loader.add_constructor("tag:yaml.org,2002:float", _Loader.construct_float_with_text)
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
    return parse_yaml(clean_pasted_text(read_text(path, max_bytes=MAX_BYTES)), str(path))


def clean_pasted_text(text: str) -> str:
    return _NO_BREAK_SPACE.sub(" ", _FENCE.sub("", text))


def parse_yaml(text: str, origin: str) -> Any:
    """The data in `text`. Errors name `origin`."""
    try:
        _check_size(text, origin)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin}{line}: not valid YAML: {_cause(error)}.") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError, LookupError, AttributeError, TypeError, OverflowError) as e:
        # All but the first come from values that do not fit an explicit tag, such as `!!int x`.
        cause = str(e).partition("\n")[0]
        raise InputError(f"{origin}: not valid YAML: {cause:.200}.") from None


def _cause(error: yaml.MarkedYAMLError) -> str:
    problem = f"{error.problem!s:.200}"
    if "\\t" in problem:
        return f"{problem}. Indent with spaces, not tabs"
    if "escape" in problem and "double-quoted" in str(error.context):
        return f"{problem}. {_PATH_HINT}"
    if "another document" in problem:
        return "a second document starts here. Remove the --- line"
    return problem


@dataclass
class _Size:
    """The size of a value and everything in it, with aliases expanded."""

    values: int = 1
    characters: int = 0
    depth: int = 0

    def add(self, inner: "_Size") -> None:
        self.values += inner.values
        self.characters += inner.characters
        self.depth = max(self.depth, inner.depth + 1)


def _check_size(text: str, origin: str) -> None:
    """Measure the data before anything is built: a few aliases can stand for gigabytes."""
    opened: list[tuple[str | None, _Size]] = [(None, _Size())]
    anchored: dict[str | None, _Size] = {}
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, _Size()))
            anchored[event.anchor] = _Size(values=_MAX_VALUES + 1)  # endless, if used within itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size = opened.pop()
            anchored[anchor] = size
            opened[-1][1].add(size)
        elif isinstance(event, yaml.ScalarEvent):
            anchored[event.anchor] = _Size(characters=len(event.value))
            opened[-1][1].add(anchored[event.anchor])
        elif isinstance(event, yaml.AliasEvent):
            opened[-1][1].add(anchored.get(event.anchor, _Size()))
        size = opened[-1][1]
        depth = max(size.depth, len(opened))
        if size.values > _MAX_VALUES or size.characters > MAX_BYTES or depth > _MAX_DEPTH:
            raise InputError(
                f"{origin} is over the limit of {_MAX_VALUES} values, 1 MB or {_MAX_DEPTH} levels "
                "of nesting, with aliases expanded. Check that it is the right file."
            )
