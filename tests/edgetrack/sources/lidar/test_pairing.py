import pytest

from edgetrack.errors import InputError
from edgetrack.settings.model import DepthSettings
from edgetrack.sources.lidar import Pairing, list_scans


def paired(tmp_path, scans, images=None, frames=4, scan_times=None, image_times=None, **settings):
    """Each frame's scan. Without `images`, the source is a video at 10 FPS."""
    for folder, times in (("scans", scan_times), ("images", image_times)):
        (tmp_path / folder).mkdir()
        if times:
            (tmp_path / folder / "timestamps.txt").write_text(times, "utf-16")
    for name in scans.split():
        (tmp_path / "scans" / f"{name}.bin").touch()
    for stray in ("notes_1.txt", "._1.bin"):
        (tmp_path / "scans" / stray).touch()
    files = {
        n: tmp_path / "images" / f"{name}.png" for n, name in enumerate((images or "").split(), 1)
    }
    pairing = Pairing(list_scans(tmp_path / "scans"), files, DepthSettings(**settings), tmp_path)
    found = [pairing.scan_for(n + 1, n / 10) for n in range(len(files) or frames)]
    return " ".join(scan.stem if scan else "-" for scan in found)


@pytest.mark.parametrize(
    ("scans", "images", "options", "expected"),
    [
        ("s8 s10 s11", "cam2_008 cam2_009 cam2_010", {}, "s8 - s10"),
        ("0 2 3", None, {}, "0 - 2 3"),
        ("1 2 4", None, {}, "1 2 - 4"),
        ("1 2 4", None, {"first_scan": 0}, "- 1 2 -"),
        ("5.02 5.12 5.32 5.42", "5.0 5.1 5.2 5.3", {}, "5.02 5.12 - 5.32"),
        ("5.02 5.12 5.22", "5.0 5.1 5.2", {"time_offset_s": 0.1}, "- 5.02 5.12"),
        ("5.02 5.12 5.22", "5.0 5.11", {"max_gap_s": 0.015}, "- 5.12"),
        (
            "1700000000100 1700000000200",
            "1700000000010000000 1700000000190000000",
            {},
            "- 1700000000200",
        ),
        (
            "1700000000.5 1700000000.6 1700000000.7",
            None,
            {},
            "1700000000.5 1700000000.6 1700000000.7 -",
        ),
        ("0 1 2", "0 1 2", {"scan_times": "0.1\n0.2\n0.3", "image_times": "0\n0,1\n0,2"}, "- 0 1"),
        ("0 2", "0 1 2", {"scan_times": "0\n0.1\n0.2", "image_times": "0\n0.1\n0.2"}, "0 - 2"),
        ("0 2 3", "0 1 2", {"scan_times": "0\n\n0.2\n0.3", "image_times": "0\n0.1\n0.2"}, "0 - 2"),
        ("0 1", "0 1", {"scan_times": "900\n900.1", "image_times": "0\n0.1"}, "0 1"),
    ],
)
def test_pairs(tmp_path, scans, images, options, expected):
    assert paired(tmp_path, scans, images, **options) == expected


def test_two_lidars_in_one_folder_are_refused(tmp_path):
    with pytest.raises(InputError, match="number of their own"):
        paired(tmp_path, "left_1 right_1", "1")


@pytest.mark.parametrize(
    "times",
    [
        "Sweeps, 26 September\n\ntimestamp\n{0}.0\n{0}.1\n{0}.2\n{0}.3\n",
        "# seconds\n\n{0},0\n\n{0},1\n{0},2\n \n{0},3\n\n",
        "{0}000000000\n{0}100000000\n{0}200000000\n{0}300000000",
        "{0}000\r\n{0}100\r\n\r\n{0}300",
        "".join(f'"2011-09-26T13:04:32.{n}+00:00";\n' for n in range(4)),
    ],
)
@pytest.mark.parametrize(("scans", "expected"), [("0 1 3", "1 - 3"), ("1 2 4", "2 - 4")])
def test_times_as_people_save_them_with_a_scan_missing(tmp_path, times, scans, expected):
    images = "1317042272.1 1317042272.2 1317042272.3"
    assert paired(tmp_path, scans, images, scan_times=times.format(1317042272)) == expected


@pytest.mark.parametrize(
    ("times", "words"),
    [
        ("0.1\nsoon\n0.3", "line 2"),
        ("lost\n0.2\n0.3\n", "line 1"),
        ("#N/A\n0.2\n0.3\n0.4", "line 1"),
        ("0\n100\n200", "in seconds"),
        ("frame,ms\n0,0\n1,100\n2,200", "two columns"),
    ],
)
def test_bad_and_ambiguous_times_are_refused(tmp_path, times, words):
    with pytest.raises(InputError, match=words):
        paired(tmp_path, "0 1 2", "0 1 2", scan_times=times)
