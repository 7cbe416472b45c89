"""Rendering text that OpenCV's font lacks, with any installed font that has the glyphs."""

import logging
import os
import threading
import unicodedata
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib.util import find_spec
from itertools import groupby
from pathlib import Path
from zlib import crc32

import numpy as np
from PIL import Image, ImageDraw, ImageFont, features

log = logging.getLogger(__name__)

_SUFFIXES = (".ttf", ".ttc", ".otf", ".otc")
_STYLED = ("bold", "italic", "oblique", "light", "thin", "black", "condensed", "mono", "serif")
_NO_CHARACTER = "\U0010ffff"  # no font has this, so each draws its missing-glyph symbol
_PROBE_PX = 24
_BASIC_LAYOUT = ImageFont.Layout.BASIC if hasattr(ImageFont, "Layout") else None  # from Pillow 9.1
_MAX_CODES = 4


class _Fonts:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._used: list[Path] = []  # fonts used before; tried first, as names share a script
        self._unavailable: set[str] = set()
        self._warned = False

    def runs(self, text: str) -> list[tuple[Path | None, str]]:
        """Split the text into runs of one font. A font of None marks code points shown instead."""
        with self._lock:
            fonts = self._choose({c for c in text if not _is_invisible(c)})
        runs: list[tuple[Path | None, str]] = []
        chosen: list[Path | None] = []
        for letter in text:
            chosen.append(chosen[-1] if chosen and _is_invisible(letter) else fonts.get(letter))
        for font, pairs in groupby(zip(chosen, text, strict=True), lambda pair: pair[0]):
            part = "".join(letter for _, letter in pairs)
            runs.append((font, part if font else self._fallback_text(part)))
        return runs

    def _choose(self, letters: set[str]) -> dict[str, Path]:
        """Choose as few fonts as possible, so that joined letters stay in one font."""
        wanted, covers = letters - self._unavailable, {}
        for path in dict.fromkeys([*self._used, *installed()]) if wanted else ():
            covers[path] = _covered(path, wanted)
            if covers[path] == wanted:
                break
        chosen: dict[str, Path] = {}
        for path in sorted(covers, key=lambda path: -len(covers[path])):
            chosen = dict.fromkeys(covers[path], path) | chosen
        self._used += [path for path in set(chosen.values()) if path not in self._used]
        self._unavailable |= wanted - chosen.keys()
        return chosen

    def _fallback_text(self, text: str) -> str:
        words = text.split(" ")
        codes = " ".join(word if word.isascii() else _codes(word) for word in words)
        if codes != text and not self._warned:
            self._warned = True
            log.warning(
                "No font on this machine has %r, so such text is drawn as codes: %s. Install a "
                "font that has it, such as fonts-noto-core or fonts-noto-cjk.",
                *(text.strip(), codes.strip()),
            )
        return codes


_FONTS = _Fonts()


@lru_cache(maxsize=1024)
def runs_of(text: str) -> list[tuple[Path | None, str]]:
    return _FONTS.runs(text)


@lru_cache(maxsize=512)
def rendered(path: Path, text: str, size_px: int) -> tuple[np.ndarray, int]:
    """The text's alpha mask, from 0 to 1, and the row of its baseline."""
    if not features.check("raqm") and unicodedata.bidirectional(text[0]) in ("R", "AL"):
        text = text[::-1]  # without Raqm, Pillow lays out every script left to right
    font, baseline = ImageFont.truetype(str(path), size_px), round(1.4 * size_px)
    image = Image.new("L", (max(1, round(font.getlength(text)) + 1), 2 * size_px))
    ImageDraw.Draw(image).text((0, baseline), text, fill=255, font=font, anchor="ls")
    return np.asarray(image, np.float32)[..., None] / 255, baseline


@cache
def installed() -> list[Path]:
    """The installed font files, with plain sans-serif ones first."""

    def rank(path: Path) -> tuple[bool, bool, str]:
        name = path.stem.lower()
        return any(word in name for word in _STYLED), "sans" not in name, name

    found = (
        Path(folder, name)
        for root in _folders()
        for folder, _, names in os.walk(root)
        for name in names
        # The "last resort" font draws one sign for a whole script.
        if name.lower().endswith(_SUFFIXES) and not name.lower().startswith("lastresort")
    )
    return sorted(found, key=rank)


def _folders() -> Iterator[str]:
    shared = os.environ.get("XDG_DATA_DIRS") or "/usr/local/share:/usr/share"
    own = os.environ.get("XDG_DATA_HOME") or "~/.local/share"
    unix = [f"{root}/fonts" for root in (own, *shared.split(":"), "/usr/share")]
    mac = ["~/Library/Fonts", "/Library/Fonts", "/System/Library/Fonts"]
    yield from dict.fromkeys(map(os.path.expanduser, [*unix, "~/.fonts", *mac]))
    for variable, folder in (("WINDIR", "Fonts"), ("LOCALAPPDATA", "Microsoft/Windows/Fonts")):
        if variable in os.environ:
            yield os.path.join(os.environ[variable], folder)
    # Its DejaVu has the European scripts, Arabic and Hebrew, even in a bare container.
    if (matplotlib := find_spec("matplotlib")) and matplotlib.origin:
        yield os.path.join(os.path.dirname(matplotlib.origin), "mpl-data", "fonts", "ttf")


def _covered(path: Path, letters: set[str]) -> set[str]:
    def glyph(letter: str) -> bytes:
        image = Image.new("L", (2 * _PROBE_PX, 2 * _PROBE_PX))
        ImageDraw.Draw(image).text((_PROBE_PX // 2, 0), letter, fill=255, font=font)
        return image.tobytes()

    try:
        font = ImageFont.truetype(str(path), _PROBE_PX, layout_engine=_BASIC_LAYOUT)
        missing, blank = glyph(_NO_CHARACTER), glyph("")
        return {letter for letter in letters if glyph(letter) not in (missing, blank)}
    except (OSError, ValueError):  # a damaged font, or a bitmap font
        return set()


def _is_invisible(letter: str) -> bool:
    """Spaces, joiners and variation selectors go with the letter before them."""
    return unicodedata.category(letter) in ("Zs", "Cf") or "\ufe00" <= letter <= "\ufe0f"


def _codes(word: str) -> str:
    """Its code points, or the first two and a checksum of them all."""
    codes = [f"{ord(letter):X}" for letter in word]
    if len(codes) > _MAX_CODES:
        return f"[{' '.join(codes[:2])} #{crc32(' '.join(codes).encode()) & 0xFFFFFF:06x}]"
    return f"[{' '.join(codes)}]"
