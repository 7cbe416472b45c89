"""A list of class names, one on each line, as CVAT writes it beside MOTChallenge ground truth."""

import re
import unicodedata
from pathlib import Path

from edgetrack.errors import InputError
from edgetrack.formats.text import UNREADABLE, read_text

_HEADER = re.compile(r"(class|label|category)?[ _]?(names?)?|classes|labels|categories", re.I)
_NO_NAME = ("#", "//", "```", "sep=")


def read_class_list(path: Path) -> list[str]:
    """A name's place gives its number, so a line that may be more or less than one is refused."""
    names: dict[str, str] = {}
    for number, line in enumerate(read_text(path, 2**20).split("\n"), 1):
        name = unicodedata.normalize("NFKC", line).strip(" \t,;").strip("\"'“”‘’").strip()  # noqa: RUF001
        if not name or name.startswith(_NO_NAME) or (not names and _HEADER.fullmatch(name)):
            continue
        where = f"{path}, line {number}"
        if UNREADABLE in name:
            raise InputError(f"{where}: the name is in an unknown code page. Save it as UTF-8.")
        if re.search(r"[\t,;|#]|:(\s|$)|^(\d+[.)]|[-*•]) ", name):
            raise InputError(f"{where}: write one name on each line, with no number or title.")
        if name.casefold() in names:
            raise InputError(f"{where}: {name!r} is listed twice. Give each class its own name.")
        names[name.casefold()] = name
    if not names:
        raise InputError(f"{path} names no class. Write one name on each line, or remove the file.")
    return list(names.values())
