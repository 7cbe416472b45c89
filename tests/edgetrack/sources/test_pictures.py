"""Pictures that convert on demand, against the whole image that FFmpeg converts."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import av
import cv2
import numpy as np
import pytest

from detectors.picture import LazyPicture, Picture, TurnedPicture, YuvPicture, yuv_to_bgr
from support.media import difference, ffmpeg, read_frames

HEIGHT, WIDTH = 96, 162


def colourful(seed=0):
    """Smooth, and with strong colours, so that a wrong matrix, range or position shows."""
    coarse = np.random.default_rng(seed).integers(256, size=(3, 4, 3), dtype=np.uint8)
    return cv2.resize(coarse, (WIDTH, HEIGHT))


def stored(path, layout="yuv420p", matrix="bt470bg", span="tv", codec="ffv1", more=""):
    raw = ("-f", "rawvideo", "-pix_fmt", "bgr24", "-s", f"{WIDTH}x{HEIGHT}", "-i", "-")
    scale = (
        f"scale=out_color_matrix={matrix.removesuffix('nc').removesuffix('bg')}:out_range={span}"
    )
    tags = ("-colorspace", matrix, "-color_range", span, "-pix_fmt", layout)
    pixels = b"".join(colourful(seed).tobytes() for seed in range(3))
    ffmpeg(*raw, "-vf", scale + more, *tags, "-c:v", codec, path, stdin=pixels)
    return path


def boxes_and_sizes(height, width):
    random = np.random.default_rng(1)
    yield (0, 0, width, height), None
    yield (width - 1, height - 1, width + 5, height + 5), None
    for scale in (None, 1, 0.3, 0.7, 2.5) * 4:
        x, y = int(random.integers(width - 30)), int(random.integers(height - 30))
        across, down = int(random.integers(20, width - x)), int(random.integers(20, height - y))
        yield (x, y, x + across, y + down), scale and (round(down * scale), round(across * scale))


@pytest.mark.parametrize(
    "form",
    [
        {"codec": "libx264"},
        {"matrix": "bt709", "layout": "yuv422p"},
        {"matrix": "bt709", "span": "pc"},
        {"matrix": "bt2020nc", "layout": "yuv444p"},
        {"layout": "yuvj420p", "span": "pc", "codec": "mjpeg"},
        {"layout": "nv12", "codec": "rawvideo"},
        {"more": ",scale=161:95,setsar=1"},
    ],
    ids=str,
)
def test_regions_come_from_the_planes_and_match_the_whole(tmp_path, monkeypatch, form):
    picture = read_frames(stored(tmp_path / "a.mkv", **form))[1].picture
    with monkeypatch.context() as patch:
        patch.delattr("edgetrack.sources.video.decoder.Converter._reformat")
        parts = [picture.region(*each) for each in boxes_and_sizes(*picture.size)]
        grey = picture.grey()
    whole = Picture(picture.image())
    assert difference(whole.image(), cv2.resize(colourful(1), picture.size[::-1])) < 5
    for part, (box, size) in zip(parts, boxes_and_sizes(*picture.size), strict=True):
        assert difference(part, whole.region(box, size)) < 3.5
        assert (part == picture.region(box, size)).all()  # the same once the whole was made
    assert np.corrcoef(grey.ravel(), whole.grey().ravel())[0, 1] > 0.96
    assert np.shares_memory(grey, picture.grey())
    assert not grey.flags.writeable


def test_a_picture_outlives_its_file_and_is_converted_once_for_all_threads(tmp_path):
    clip = stored(tmp_path / "a.mp4", codec="libx264")
    frames = read_frames(clip)
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(lambda frame: frame.image, frames * 4))
    assert len(set(map(id, images))) == 3
    with av.open(clip) as video:
        for frame, decoded in zip(frames, video.decode(video=0), strict=True):
            assert (frame.image == decoded.to_ndarray(format="bgr24")).all()
            assert (pickle.loads(pickle.dumps(frame.picture)).image() == frame.image).all()


def test_nv12_without_ffmpeg_has_opencvs_colours():
    luma, chroma = colourful(2)[:, :, 0].clip(16, 235), colourful(3)[::2, ::2, :2].copy()
    ours = YuvPicture([luma, chroma], yuv_to_bgr(6, False)).image()
    theirs = cv2.cvtColorTwoPlane(luma, chroma, cv2.COLOR_YUV2BGR_NV12)
    assert np.abs(ours.astype(int) - theirs).max() <= 1


@pytest.mark.parametrize("turn", list(product((False, True), repeat=3)))
def test_a_turned_picture_gives_the_parts_of_the_turned_image(turn):
    image = colourful()
    wanted = image.swapaxes(0, 1) if turn[0] else image
    wanted = Picture(wanted[:: 1 - 2 * turn[2], :: 1 - 2 * turn[1]].copy())
    picture = TurnedPicture(LazyPicture((HEIGHT, WIDTH), lambda: image), *turn)
    assert picture.size == wanted.size
    assert (picture.image() == wanted.image()).all()
    assert (picture.grey() == wanted.grey()).all()
    for box, size in boxes_and_sizes(*picture.size):
        assert difference(picture.region(box, size), wanted.region(box, size)) < 0.3
