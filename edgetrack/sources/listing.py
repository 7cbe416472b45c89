"""A `--source` that stands for several: a file that lists them, or a pattern such as `*.mp4`."""

import glob
import logging
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import urlsplit

from edgetrack.errors import InputError, redact
from edgetrack.formats.text import UNREADABLE, read_text
from edgetrack.sources.images import VIDEO_SUFFIXES, is_image, natural_order, select_frames
from edgetrack.sources.live.address import StreamAddress, is_device, is_pipeline, is_url, split_name

log = logging.getLogger(__name__)

_MAX_SOURCES = 100  # they all run at once
_MAX_LIST_BYTES = 32 << 20

# The user's name for a source, if any, and its text or the images of one sequence.
Entry = tuple[str | None, str | list[Path]]


def expand_source(name: str | None, text: str) -> list[Entry]:
    """The sources that a list file or a pattern names. Any other source is returned as is."""
    if (lines := expand_by_line(text)) == [[(None, text)]]:
        return [(name, text)]
    entries = group_images(entry for line in lines for entry in line)
    if len(entries) > _MAX_SOURCES:
        raise InputError(
            f"{text} names {len(entries)} sources, and at most {_MAX_SOURCES} run at once. To "
            "track many videos in turn, use 'edgetrack batch', or --join if they are one camera's."
        )
    return [(listed_name or name, target) for listed_name, target in entries]


def expand_by_line(text: str) -> list[list[tuple[str | None, str]]]:
    """What each line of a list names. Any other source is taken as a list of one line."""
    if file := list_file(text):
        return list(_read_list(file))
    if not _is_pattern(text) or os.path.exists(path := Path(os.path.expanduser(text))):
        return [[(None, text)]]
    if not (matches := _glob_sources(str(path))):
        raise InputError(
            f"The source '{redact(text)}' does not exist, and matches no video or image."
        )
    return [[(None, match) for match in matches]]


def list_file(text: str) -> Path | None:
    path = Path(os.path.expanduser(text))
    return path if path.suffix.lower() in (".streams", ".txt") and os.path.isfile(path) else None


def is_live(text: str) -> bool:
    return is_url(text) or is_device(text) or is_pipeline(text) or text.lower().startswith("csi:")


def _is_pattern(text: str) -> bool:
    return bool(re.search(r"[*?[]", text)) and not is_live(text)


def is_frame(text: str) -> bool:
    path = Path(text)
    return is_image(path) and path.suffix.lower() != ".gif" and os.path.isfile(path)


def _glob_sources(pattern: str) -> list[str]:
    """Videos and folders in natural order, and then each folder's images in the order of frames."""
    found = [Path(match) for match in glob.glob(pattern, recursive=True)]
    found.sort(key=lambda path: [natural_order(Path(part)) for part in path.parts])
    recordings, others = [], []
    folders: dict[Path, list[Path]] = {}
    for path in found:
        if is_frame(str(path)):
            folders.setdefault(path.parent, []).append(path)
        elif path.is_dir():
            recordings += [path] * ("**" not in pattern)  # `**` matches its contents too
        elif path.suffix.lower() in {*VIDEO_SUFFIXES, ".gif"}:
            recordings.append(path)
        else:
            others.append(path.name)
    if others:
        message = "%s also matches %d files that are skipped as no video or image, such as %s."
        log.warning(message, pattern, len(others), others[0])
    images = [image for paths in folders.values() for image in select_frames(paths)]
    return [str(path.absolute()) for path in (*recordings, *images)]


def group_images(entries: Iterable[tuple[str | None, str]]) -> list[Entry]:
    """Combine the images of each folder into one source."""
    grouped: list[Entry] = []
    sequences: dict[tuple[str | None, Path], list[Path]] = {}
    for name, text in entries:
        if not is_frame(text):
            grouped.append((name, text))
            continue
        if (key := (name, Path(text).parent)) not in sequences:
            grouped.append((name, sequences.setdefault(key, [])))
        sequences[key].append(Path(text))
    return grouped


def _read_list(file: Path) -> Iterator[list[tuple[str | None, str]]]:
    found = False
    for number, line in enumerate(read_text(file, _MAX_LIST_BYTES).split("\n"), 1):
        # Drop invisible characters from copied web text, and a spreadsheet's trailing separators.
        line = re.sub("[\u200b\u200e\u200f\u202a-\u202e]", "", line).strip()
        line = line[: len(line.rstrip(",; \t\xa0"))]
        if not line or _unquoted(line).startswith("#"):
            continue
        try:
            yield _parse_line(line, file.parent)
        except InputError as error:
            raise InputError(f"{file}, line {number}: {error}") from None
        found = True
    if not found:
        raise InputError(f"{file} lists no source. Write one on each line.")


def _parse_line(line: str, folder: Path) -> list[tuple[str | None, str]]:
    """The line's source, or several separated by spaces, as Ultralytics allows."""
    uncommented = re.split(r"\s#\s|\s#(?!.*@)", line, maxsplit=1)[0].strip()
    # A file's name may hold what looks like a comment, as in `take #2.mp4`.
    if uncommented != line and (files := _resolve_files(_unquoted(line), folder)):
        return [(None, file) for file in files]
    if entries := _entries(uncommented, folder):
        return entries
    words = uncommented.split()
    if 1 < len(words) <= _MAX_SOURCES and all(found := [_entries(each, folder) for each in words]):
        return [entry for entries in found for entry in entries]
    if "://" in line:  # the message omits the line, which may hold a password
        raise InputError(
            "this is not one address. Write one on each line, as ADDRESS or NAME=ADDRESS, with "
            "%20 for a space in it."
        )
    if UNREADABLE in line:
        raise InputError("the name's letters cannot be read. Save the list as UTF-8.")
    raise InputError(
        f"'{redact(line)[:200]}' does not exist, here or beside the list. Write a video, an image, "
        "a folder, an address or a camera's number on each line, and # before a comment."
    )


def _entries(text: str, folder: Path) -> list[tuple[str | None, str]]:
    """Empty if the text names no source."""
    text = _unquoted(text)
    if not text.isdecimal() and (files := _resolve_files(text, folder)):
        return [(None, file) for file in files]
    name, text = split_name(re.sub(r"^([\w.-]+)\s*=\s*", r"\1=", text))
    text = _unquoted(text)
    if is_url(text):
        holds_another = re.search(r"[\s,;]\W?([\w.-]+=)?\w+://", text)
        if holds_another or re.search(r"\s", text.rpartition("@")[2]):
            return []
        StreamAddress.parse(text)
    elif "://" in text and not re.match(r"(?i)csi:\S+$|file:|[a-z]\w+(\s+[\w-]+=.*)?\s!\s", text):
        return []
    if text == "demo" or is_live(text):
        return [(name, text)]
    return [(name, file) for file in _resolve_files(text, folder)] if name else []


def _resolve_files(text: str, folder: Path) -> list[str]:
    """Look for a relative path in the working folder and in the list's `folder`."""
    if text.lower().startswith("file://"):
        from urllib.request import url2pathname

        text = url2pathname(urlsplit(text).path)
    elif not text or (is_live(text) and not os.path.exists(folder / text)):
        return []
    text = os.fsdecode(text.encode())  # names are UTF-8 on the disk, even in an ASCII locale
    for spelling in dict.fromkeys((text, text.replace("\\", "/"))):  # as a list from Windows has it
        spelling = os.path.expanduser(spelling)
        here, beside = (_find_under(start, spelling) for start in (Path.cwd(), folder.absolute()))
        if here and beside and [*map(os.path.realpath, here)] != [*map(os.path.realpath, beside)]:
            raise InputError(f"'{text}' is both here and beside the list. Write its whole path.")
        if here or beside:
            return here or beside
    return []


def _find_under(start: Path, text: str) -> list[str]:
    if os.path.exists(path := start / text):
        if path.suffix.lower() in (".streams", ".txt"):
            raise InputError("a list cannot name another list. Give each with its own --source.")
        return [str(path)]
    return _glob_sources(os.path.join(glob.escape(str(start)), text)) if _is_pattern(text) else []


def _unquoted(text: str) -> str:
    quoted = re.fullmatch("\"([^\"]*)\"|'([^']*)'|\u201c([^\u201d]*)\u201d", text)
    return "".join(filter(None, quoted.groups())).strip() if quoted else text
