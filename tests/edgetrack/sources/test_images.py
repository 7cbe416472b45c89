import cv2
import numpy as np
import pytest
from PIL import Image, ImageOps

from edgetrack import InputError
from edgetrack.sources.images import list_images
from edgetrack.sources.pixels import BitDepthConverter
from support.media import difference, read_frames, scene


@pytest.mark.parametrize(
    "names",
    [
        ["1.png", "2.png", "10.png"],
        ["frame_0009.jpg", "frame_0010.JPG", "Frame_0011.jpeg"],
        ["shot (1).png", "shot (2).png", "shot (11).png"],
        ["1700000000.25.png", "1700000000.5.png", "1700000001.125.png"],
        ["clip_2.9.png", "clip_2.10.png", "clip_2.11.png"],
        ["2026-01-02 09.59.59.png", "2026-01-02 10.00.00.png", "2026-01-10 01.00.00.png"],
        ["0.png", "0.25.png", "0.5.png", "1.png", "1.25.png"],
        ["cam1_17.25.png", "cam1_17.5.png", "cam1_18.125.png"],
        ["shot.png", "shot (1).png", "shot (2).png", "shot (3).png"],
        ["at 9.59.59\u202fAM.png", "at 12.00.01\u202fPM.png", "at 1.00.01\u202fPM.png"],
        ["a_1.png", "a_2.png", "a_3.png", "b_1.png", "b_2.png", "b_3.png"],
        ["a.png", "B.png", "c.png"],
    ],
)
def test_frames_come_in_the_order_that_people_mean(tmp_path, names):
    for name in reversed(names):
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == names


def test_stray_files_are_no_frames(tmp_path):
    frames = [f"{n}.png" for n in range(1, 7)]
    for name in [*frames, "._1.png", ".DS_Store", "Thumbs.db", "cover.jpg", "3 copy.png", "1.txt"]:
        (tmp_path / name).touch()
    for name in [
        "2.jpg",
        *(f"{n}{tail}.png" for n in range(1, 7) for tail in ("_mask", " - Copy")),
    ]:
        (tmp_path / name).touch()
    (tmp_path / "7.png").mkdir()
    assert [path.name for path in list_images(tmp_path)] == frames


CLEAN = scene(4)
OPAQUE = np.dstack([CLEAN, np.full(CLEAN.shape[:2], 255, np.uint8)])


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("é [1].png", CLEAN),
        ("deep.png", CLEAN.astype(np.uint16) * 257),
        ("shifted.png", CLEAN.astype(np.uint16) * 256),
        ("twelve-bits.png", CLEAN.astype(np.uint16) * 16 + 1),
        ("bytes.tiff", CLEAN.astype(np.uint16)),
        ("float.tiff", CLEAN.astype(np.float32) / 255),
        ("alpha.png", OPAQUE),
        ("deep-alpha.png", OPAQUE.astype(np.uint16) * 257),
    ],
)
def test_depths_and_channels_read_as_the_clean_copy(tmp_path, name, pixels):
    # OpenCV 4.6 would write floats with a lossy compression.
    options = [cv2.IMWRITE_TIFF_COMPRESSION, 1] if name == "float.tiff" else []
    cv2.imencode(name[name.rindex(".") :], pixels, options)[1].tofile(tmp_path / name)
    assert difference(read_frames(tmp_path)[0].image, CLEAN) <= 1


@pytest.mark.parametrize("mode", ["L", "LA", "P", "1", "CMYK"])
def test_other_modes_read_as_pillow_shows_them(tmp_path, mode):
    path = tmp_path / ("a.jpg" if mode == "CMYK" else "a.png")
    Image.fromarray(CLEAN[:, :, ::-1]).convert(mode).save(path)
    shown = np.asarray(Image.open(path).convert("RGB"))[:, :, ::-1]
    assert difference(read_frames(path)[0].image, shown) < 3


@pytest.mark.parametrize("suffix", [".gif", ".jfif", ".tga", ".pnm"])
def test_other_formats_are_frames_too(tmp_path, suffix):
    Image.fromarray(CLEAN[:, :, ::-1]).save(tmp_path / f"1{suffix}")
    assert difference(read_frames(tmp_path)[0].image, CLEAN) < 2


def test_the_pages_of_a_tiff_are_frames(tmp_path, caplog):
    first, *others = (Image.fromarray(scene(n)[:, :, ::-1]) for n in range(5))
    first.save(path := tmp_path / "stack.tif", save_all=True, append_images=others)
    frames = read_frames(path, fps=5)
    assert [(f.time, difference(f.image, scene(f.number - 1))) for f in frames] == [
        (n / 5, 0) for n in range(5)
    ]
    assert not caplog.text
    path.write_bytes(path.read_bytes()[:-1000])
    assert len(read_frames(path)) == 4
    assert "cut short" in caplog.text


def test_what_lies_under_transparency_is_not_seen(tmp_path):
    pixels = OPAQUE.copy()
    pixels[40:72, :, 3] = 0
    cv2.imwrite(str(tmp_path / "a.png"), pixels)
    image = read_frames(tmp_path)[0].image
    assert (image[40:72] == 255).all()
    assert (image[:40] == CLEAN[:40]).all()


def test_thermal_frames_are_stretched_alike(tmp_path):
    for index, hottest in enumerate([8200, 8100]):
        thermal = np.full((40, 60), 8000, np.uint16)
        thermal[10:30, 10:30] = hottest
        cv2.imwrite(str(tmp_path / f"{index}.png"), thermal)
    first, second = (frame.image for frame in read_frames(tmp_path))
    assert (first.min(), first.max(), second.min(), second.max()) == (0, 255, 0, 128)


def test_levels_ignore_holes_keep_noise_small_and_follow_a_drift():
    levels, noise = BitDepthConverter(), np.random.default_rng(0).normal(0, 0.05, (60, 80))
    empty = 293 + noise
    empty[:5] = np.nan
    assert 3 < levels.to_bytes(empty)[5:].std() < 8
    warmer = 303 + noise
    warmer[20:40, 20:40] += 8
    image = levels.to_bytes(warmer)
    assert image[:20].mean() < 20 < 235 < image[20:40, 20:40].mean()


@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tiff", ".webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation_agrees_with_pillow(tmp_path, orientation, suffix):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[0x0112] = orientation
    stored = Image.fromarray(CLEAN[:, :, ::-1])
    stored.save(path, exif=exif, quality=95)
    stored.getexif()[0x0112] = orientation
    shown = np.asarray(ImageOps.exif_transpose(stored))[:, :, ::-1]
    assert difference(read_frames(path)[0].image, shown) < 3


def test_a_broken_image_installs_nothing_once_ultralytics_is_loaded(tmp_path, monkeypatch):
    checks = pytest.importorskip("ultralytics.utils.checks")
    monkeypatch.setattr(checks, "check_requirements", lambda *_: pytest.fail("it ran pip"))
    cv2.imwrite(str(tmp_path / "1.png"), np.zeros((8, 8, 3), np.uint8))
    (tmp_path / "2.png").write_bytes(b"not a picture")
    assert [frame.number for frame in read_frames(tmp_path)] == [1]


def test_a_broken_image_costs_only_its_own_frame(tmp_path, caplog):
    for number in (1, 3):
        cv2.imwrite(str(tmp_path / f"{number}.png"), CLEAN)
    (tmp_path / "2.png").write_bytes(b"")
    assert [(f.number, f.time) for f in read_frames(tmp_path, fps=5)] == [(1, 0), (3, 0.4)]
    assert "2.png" in caplog.text


def test_a_mot_sequence_states_its_rate(tmp_path):
    (tmp_path / "img1").mkdir()
    (tmp_path / "seqinfo.ini").write_text("[Sequence]\nframeRate=25\n")
    for number in (1, 2):
        cv2.imwrite(str(tmp_path / "img1" / f"{number:06}.jpg"), CLEAN)
    assert read_frames(tmp_path)[1].time == 0.04


def test_the_size_limit_holds_for_images_that_only_opencv_opens(tmp_path):
    tiff = cv2.imencode(".tiff", np.zeros((77, 77, 3), np.float32))[1].tobytes()
    png = cv2.imencode(".png", np.zeros((77, 77), np.uint8))[1].tobytes()
    for name, data in [("a.tiff", tiff), ("a.png", png)]:
        order = "little" if data.startswith(b"II") else "big"
        side, enormous = (pixels.to_bytes(4, order) for pixels in (77, 30_000))
        (tmp_path / name).write_bytes(data.replace(side, enormous))
        with pytest.raises(InputError, match="30000x30000, over the limit"):
            read_frames(tmp_path / name)


def test_refusals(tmp_path):
    with pytest.raises(InputError, match="holds no images"):
        read_frames(tmp_path)
    (tmp_path / "1.png").write_bytes(b"not a picture")
    with pytest.raises(InputError, match="no image can be decoded"):
        read_frames(tmp_path)
    for side in (9000, 20_000):
        Image.new("1", (side, side)).save(tmp_path / "1.png")
        with pytest.raises(InputError, match="over the limit"):
            read_frames(tmp_path)
