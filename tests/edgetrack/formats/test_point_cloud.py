import io
import random

import numpy as np
import pytest

from edgetrack.errors import InputError
from edgetrack.formats.sensors.point_cloud import MAX_POINTS, TooManyPointsError, read_cloud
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


def test_five_floats_a_point(tmp_path):
    data = np.column_stack([XYZ, XYZ[:, :2]]).tobytes()
    assert np.array_equal(read(tmp_path, "a.bin", data, columns=5).points[:, :3], XYZ)


def test_too_many_points_are_refused_before_they_are_read(tmp_path):
    with (tmp_path / "a.bin").open("wb") as file:
        file.truncate(16 * (MAX_POINTS + 1))
    (tmp_path / "a.pcd").write_bytes(pcd("binary_compressed", bytes(8), 10**12))
    (tmp_path / "a.npy").write_bytes(npy(XYZ).replace(b"(40, 3), }       ", b"(400000000, 3), }"))
    for path in tmp_path.iterdir():
        with pytest.raises(TooManyPointsError, match="4,000,000 points"):
            read_cloud(path)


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
