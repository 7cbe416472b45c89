import shutil
import subprocess

import cv2
import numpy as np
import pytest

from edgetrack.drawing import fonts, text
from support.needs import need

NAMES = [
    "行人",
    "汽车",
    "사람",
    "คน",
    "человек",
    "piéton",
    "pieton",
    "شخص",
    "người",
    "入口 A 门",
    "??",
]


@pytest.fixture(autouse=True, params=[False, True], ids=["own OpenCV", "ASCII only"])
def fresh(request, monkeypatch):
    monkeypatch.setattr(text, "_ASCII_ONLY", text._ASCII_ONLY or request.param)
    monkeypatch.setattr(fonts, "_FONTS", fonts._Fonts())
    yield
    fonts.runs_of.cache_clear()
    text._is_built_in.cache_clear()


def drawn(words, left=20, baseline=70, scale=3):
    picture = np.zeros((100, 1200, 3), np.uint8)
    text.put_text(picture, words, left, baseline, (255, 255, 255), scale)
    return picture[..., 0]


def inked(picture):
    left, top, width, height = cv2.boundingRect(np.uint8(picture > 100))
    return picture[top : top + height, left : left + width]


def need_fonts():
    names = {path.stem for path in fonts.installed()}
    need({"wqy-microhei", "Loma"} <= names, "needs fonts: run .ci/setup/desktop.sh")


def test_names_are_drawn_apart_and_as_wide_as_they_are_measured(caplog):
    need_fonts()
    pictures = [drawn(f"12 {name} 3 m") for name in NAMES]
    assert len({picture.tobytes() for picture in pictures}) == len(NAMES)
    for name, picture in zip(NAMES, pictures, strict=True):
        width = text.text_size(f"12 {name} 3 m", 3)[0]
        assert inked(picture).shape[1] == pytest.approx(width, abs=10)
    assert not caplog.records


@pytest.mark.parametrize("name", ["行人", "사람", "คน"])
def test_glyphs_are_those_that_imagemagick_draws(name, tmp_path):
    need_fonts()
    need(shutil.which("convert"), "needs ImageMagick")
    ((font, _),) = fonts.runs_of(name)
    options = ["-background", "black", "-fill", "white", "-font", font, "-pointsize", "39"]
    subprocess.run(["convert", *options, f"label:{name}", tmp_path / "name.png"], check=True)
    ours, theirs = inked(drawn(name)), inked(cv2.imread(str(tmp_path / "name.png"), 0))
    assert np.corrcoef(ours.ravel(), cv2.resize(theirs, ours.shape[::-1]).ravel())[0, 1] > 0.6


def test_without_a_font_names_differ_and_there_is_one_warning(monkeypatch, caplog, tmp_path):
    (tmp_path / "broken.ttf").write_bytes(b"no font")
    monkeypatch.setattr(fonts, "installed", lambda: [tmp_path / "broken.ttf"])
    names = [*NAMES, "正门入口通道一", "正门入口通道二"]
    assert len({drawn(name).tobytes() for name in names}) == len(names)
    assert (drawn("1 行人") == drawn("1 [884C 4EBA]")).mean() > 0.99
    assert [record.levelname for record in caplog.records] == ["WARNING"]


@pytest.mark.parametrize(
    "name", ["行\n人", "\ud800门", "\u200d", "👩\u200d🚒", "e\u0301\0", "\u3000"]
)
def test_any_text_can_be_drawn_anywhere(name):
    for place in ((-5000, 50), (1190, 5), (20, -500), (20, 5000)):
        drawn(f"7 {name}", *place)
    assert drawn(f"7 {name}").any()
