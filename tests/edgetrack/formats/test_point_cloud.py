import io
import random
import subprocess
import sys

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.sensors.point_cloud import MAX_POINTS, read_cloud
from support.cli import ROOT
from support.damage import damaged

XYZ = (np.random.default_rng(0).integers(-4000, 4000, (40, 3)) / 64).astype(np.float32)
XYZ[:, 2] = 1.5
FIELDS = [("ring", "<u2"), ("x", "<f4"), ("y", "<f8"), ("_", "u1", 3), ("z", "<f4")]
RECORDS = np.zeros(len(XYZ), FIELDS)
RECORDS["x"], RECORDS["y"], RECORDS["z"] = XYZ.T


def pcd(storage, body, points=40):
    return (
        "# .PCD v0.7\nVERSION 0.7\nFIELDS ring x y _ z\nSIZE 2 4 8 1 4\nTYPE U F F U F\n"
        f"COUNT 1 1 1 3 1\nWIDTH {points}\nHEIGHT 1\nPOINTS {points}\nDATA {storage}\n"
    ).encode() + body


def compressed():
    """Literal runs, then z: one value, and a long and a short copy that overlap themselves."""
    plain = b"".join(RECORDS[name].tobytes() for name in RECORDS.dtype.names)
    literal = plain[:-156]
    runs = [literal[start : start + 32] for start in range(0, len(literal), 32)]
    packed = b"".join(bytes([len(run) - 1]) + run for run in runs)
    packed += bytes([7 << 5, 148 - 9, 3, 6 << 5, 3])
    return np.array([len(packed), len(plain)], "<u4").tobytes() + packed


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


FILES = {
    "kitti.bin": np.column_stack([XYZ, XYZ[:, 0]]).tobytes(),
    "kitti.txt": "".join(f"{x} {y} {z} 0.5\n" for x, y, z in XYZ.tolist()).encode(),
    "ascii.pcd": pcd(
        "ascii", "".join(f"7 {x} {y} 0 0 0 {z}\n" for x, y, z in XYZ.tolist()).encode()
    ),
    "binary.PCD": pcd("binary", RECORDS.tobytes()),
    "rows.npy": npy(XYZ.astype(">f8")),
    "organised.npy": npy(XYZ.reshape(4, 10, 3)),
    "records.npy": npy(RECORDS),
    "whole-compressed.pcd": pcd("binary_compressed", compressed()),
    "whole-columns.npy": npy(np.asfortranarray(XYZ)),
}
FILES["windows.pcd"] = FILES["ascii.pcd"].replace(b"\n", b"\r\n")


def read(tmp_path, name, data, **options):
    (tmp_path / name).write_bytes(data)
    return read_cloud(tmp_path / name, **options)


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_same_points(tmp_path, name):
    points, truncated = read(tmp_path, name, FILES[name])
    assert np.array_equal(points[:, :3], XYZ) and not truncated
    assert read(tmp_path, name, b"").points.shape == (0, 3)


@pytest.mark.parametrize("name", FILES)
def test_a_file_cut_short_gives_its_whole_points(tmp_path, name):
    if name.startswith("whole"):
        with pytest.raises(InputError, match="breaks off"):
            read(tmp_path, name, FILES[name][:-7])
    else:
        points, truncated = read(tmp_path, name, FILES[name][:-7])
        assert np.array_equal(points[:, :3], XYZ[:-1]) and truncated


def lzf(plain):
    packed = b"".join(
        bytes([len(run := plain[at : at + 32]) - 1]) + run for at in range(0, len(plain), 32)
    )
    return np.array([len(packed), len(plain)], "<u4").tobytes() + packed


def spaced(*offsets, size):
    """Binary points with x, y and z at these offsets, and other bytes between."""
    table = np.full((len(XYZ), size), 0xEE, np.uint8)
    for offset, values in zip(offsets, XYZ.T, strict=True):
        table[:, offset : offset + 4] = values.copy().view(np.uint8).reshape(-1, 4)
    return table.tobytes()


LINES = "".join(f"{x} {y} {z} 9\n" for x, y, z in XYZ.tolist()).encode()
PADDED = "FIELDS _ x y z _ i|SIZE 1 4 4 4 1 4|TYPE U F F F U F|COUNT 4 1 1 1 12 1|POINTS 40"
OUT_OF_ORDER = (
    "FIELDS _ t _ x y z _|SIZE 1 4 1 4 4 4 1|TYPE U U U F F F U|COUNT 16 1 {} 1 1 1 20|POINTS 40"
)
HEADERS = {
    "ouster, with a page of zeros at the end": (
        "FIELDS x y z _ intensity t reflectivity ring _ ambient _ range _|"
        "SIZE 4 4 4 1 4 4 2 1 1 2 1 4 1|TYPE F F F U F U U U U U U U U|"
        "COUNT 1 1 1 4 1 1 1 1 1 1 2 1 12|WIDTH 10|HEIGHT 4|VIEWPOINT 0 0 0 1 0 0 0|DATA binary",
        spaced(0, 4, 8, size=48) + bytes(3800),
    ),
    "padding by size": (
        "FIELDS x y z _|SIZE 4 4 4 20|TYPE F F F U|WIDTH 40|DATA binary",
        spaced(0, 4, 8, size=32),
    ),
    "empty padding": (
        "FIELDS _ x y z _|SIZE 1 4 4 4 1|TYPE U F F F U|COUNT 0 1 1 1 0|POINTS 40|DATA binary",
        XYZ.tobytes(),
    ),
    "negative padding": (OUT_OF_ORDER.format(-20) + "|DATA binary", spaced(0, 4, 8, size=32)),
    "the same, unsigned": (
        OUT_OF_ORDER.format(2**32 - 20) + "|DATA binary",
        spaced(0, 4, 8, size=32),
    ),
    "text without its padding": (PADDED + "|DATA ascii", LINES),
    "compressed without its padding": (
        PADDED + "|DATA binary_compressed",
        lzf(XYZ.T.tobytes() + bytes(160)),
    ),
    "before version 0.6": ("COLUMNS x y z i|POINTS 40|DATA ascii", LINES),
}


@pytest.mark.parametrize("form", HEADERS)
def test_pcd_headers_as_tools_write_them(tmp_path, form):
    header, body = HEADERS[form]
    points, truncated = read(tmp_path, "a.pcd", header.replace("|", "\n").encode() + b"\n" + body)
    assert np.array_equal(points, XYZ) and not truncated


@pytest.mark.parametrize(
    ("header", "words"),
    [
        (PADDED.replace("12 1", "12 2") + "|DATA ascii", "a line has 4 values"),
        (OUT_OF_ORDER.format(-24) + "|DATA binary", "outside the point"),
        (PADDED.replace("F F F", "F F") + "|DATA ascii", "differ in length"),
        (PADDED.replace("4 1 1 1", "4 1 3 1") + "|DATA binary", "the field y"),
    ],
)
def test_a_pcd_header_that_does_not_fit_is_refused(tmp_path, header, words):
    with pytest.raises(InputError, match=words):
        read(tmp_path, "a.pcd", header.replace("|", "\n").encode() + b"\n" + LINES)


TEXT = FILES["kitti.txt"].decode()
SAVED_FORMS = {
    "no final line end": TEXT.rstrip(),
    "windows": "\ufeff" + TEXT.replace("\n", "\r\n\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "title and header": "Hof, März\nX,Y,Z,I\n" + TEXT.replace(" ", ","),
    "european sheet": TEXT.replace(" ", ";").replace(".", ","),
    "named columns": "i z y x\n" + "".join(f"0.5 {z} {y} {x}\n" for x, y, z in XYZ.tolist()),
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("form", SAVED_FORMS)
def test_text_reads_the_same_however_it_was_saved(tmp_path, form, encoding):
    points, truncated = read(tmp_path, "a.txt", SAVED_FORMS[form].encode(encoding))
    assert np.array_equal(points, XYZ) and not truncated


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_ascii_pcd_written_with_decimal_commas(tmp_path, encoding):
    text = FILES["ascii.pcd"].decode().replace(".", ",")
    assert np.array_equal(read(tmp_path, "a.pcd", text.encode(encoding)).points, XYZ)


@pytest.mark.parametrize("first", ["n/a,1.5,2.5,0.5", ",1.5,2.5,0.5"])
def test_a_damaged_first_row_does_not_pass_for_a_header(tmp_path, first):
    with pytest.raises(InputError, match="line 1"):
        read(tmp_path, "a.txt", f"{first}\n{TEXT.replace(' ', ',')}".encode())


def test_five_floats_a_point(tmp_path):
    data = np.column_stack([XYZ, XYZ[:, :2]]).tobytes()
    assert np.array_equal(read(tmp_path, "a.bin", data, columns=5).points[:, :3], XYZ)


CAPPED = """
import resource, sys
from pathlib import Path
from edgetrack.errors import InputError
from edgetrack.formats.sensors import lzf
from edgetrack.formats.sensors.point_cloud import read_cloud

in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 100 * 2**20,) * 2)
for path in sys.argv[1:]:
    try:
        print(len(read_cloud(path).points))
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
def test_enormous_scans_and_claims_are_refused_within_100_mb(tmp_path):
    bomb = bytes([0, 0]) + bytes([7 << 5, 255, 0]) * 2_000_000  # half a gigabyte of zeros
    bomb = np.array([len(bomb), 2**29], "<u4").tobytes() + bomb
    wide = pcd("binary_compressed", bytes(20), MAX_POINTS).replace(b" 3 1", b" 48 1")
    claim = npy(XYZ).replace(b"(40, 3), }       ", b"(400000000, 3), }")
    limit = "limit of 4,000,000 points or 256 MB"
    cases = {
        "sparse.bin": (16 * (MAX_POINTS + 1), limit),
        "sparse.pcd": (2**33, limit),
        "claim.pcd": (pcd("binary", bytes(99), 10**12), limit),
        "claim.npy": (claim, limit),
        "bomb.pcd": (pcd("binary_compressed", bomb, 2**29 // 21), limit),
        "hollow.pcd": (wide, "damaged"),
        "lines.txt": (b"1 2 3\n" * (MAX_POINTS + 1), limit),
        "one-line.txt": (b"1 " * 10**7, "far too long"),
    }
    for name, (content, _) in cases.items():
        with (tmp_path / name).open("wb") as file:
            file.truncate(content) if isinstance(content, int) else file.write(content)
    command = [sys.executable, "-c", CAPPED, *(tmp_path / name for name in cases)]
    lines = subprocess.check_output(command, cwd=ROOT, text=True, timeout=120).splitlines()
    for line, (name, (_, words)) in zip(lines, cases.items(), strict=True):
        assert name in line and words in line


def test_compressed_data_cannot_outgrow_its_header(tmp_path):
    packed = bytes([0, 0]) + bytes([7 << 5, 255, 0]) * 1000
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, "a.pcd", pcd("binary_compressed", np.uint32([3002, 840]).tobytes() + packed))


@pytest.mark.parametrize(
    "array", [np.array([{}]), np.zeros((3, 500)), np.zeros(9), np.array([["a"] * 3])]
)
def test_other_arrays_are_refused(tmp_path, array):
    with pytest.raises(InputError, match="save a"):
        read(tmp_path, "a.npy", npy(array))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", FILES)
def test_damaged_files_are_read_or_refused(tmp_path, name):
    rng = random.Random(0)
    for _ in range(150):
        try:
            points = read(tmp_path, name, damaged(FILES[name], rng)).points
        except InputError as error:
            assert name in str(error)
        else:
            assert points.dtype == np.float32 and points.shape[1] >= 3
