import codecs

import pytest

from edgetrack.errors import InputError
from edgetrack.formats.text import UNREADABLE, read_text

TEXT = "# caméra\nsize: 12\n"


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "latin-1"],
)
def test_every_saved_form_reads_the_same(tmp_path, encoding, line_end):
    (tmp_path / "a").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    "content",
    [
        "Вход".encode("cp1251"),
        "门".encode("gbk"),
        "入口".encode("cp932"),
        "출입구".encode("cp949"),
        "é".encode() + "tré".encode("cp1252"),
    ],
)
def test_letters_of_an_unknown_code_page_are_not_guessed(tmp_path, content):
    (tmp_path / "a").write_bytes(b"name: " + content + b"\nsize: 12\n")
    name, size = read_text(tmp_path / "a").splitlines()
    assert UNREADABLE in name
    assert size == "size: 12"


def test_a_guess_at_windows_1252_is_shown(tmp_path, caplog):
    (tmp_path / "a").write_bytes("name: Estação".encode("cp1252"))
    assert read_text(tmp_path / "a") == "name: Estação"
    assert "'Estação' is wrong" in caplog.text


def test_joined_files_lose_their_inner_marks(tmp_path):
    (tmp_path / "a").write_bytes(TEXT.encode("utf-8-sig") * 2 + b"\x1a")
    assert read_text(tmp_path / "a") == TEXT * 2


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (b"1,2\n" + bytes(64), "line 2 holds binary"),
        (codecs.BOM_UTF16_LE + b"1\0,", "breaks off"),
        (b"x" * 101, "limit of 100 bytes"),
    ],
)
def test_refusals_name_the_file_and_cause(tmp_path, content, cause):
    (tmp_path / "a.txt").write_bytes(content)
    with pytest.raises(InputError, match=f"a.txt.*{cause}"):
        read_text(tmp_path / "a.txt", max_bytes=100)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "none")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
