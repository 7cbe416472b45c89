"""HTTP cameras, including the malformed replies of cheap firmware and restreamers."""

import io
import random
import threading
import time
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from itertools import count, islice
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from PIL import Image

import edgetrack
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live import web
from edgetrack.sources.live.stream_decoder import decode_still, split_stills
from edgetrack.sources.live.web import open_stream
from support.media import difference
from support.servers import walker, web_server

MULTIPART = "Content-Type: multipart/x-mixed-replace; boundary=cut\r\n"
PART = b"--cut\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n"


def encoded(number, kind=".jpg", *options):
    return cv2.imencode(kind, walker(number), options)[1].tobytes()


def with_thumbnail(jpeg):
    small = b"Exif\0\0" + cv2.imencode(".jpg", np.zeros((8, 8, 3), np.uint8))[1].tobytes()
    return jpeg[:2] + b"\xff\xe1" + (len(small) + 2).to_bytes(2, "big") + small + jpeg[2:]


@contextmanager
def camera(reply, fps=None, **settings):
    """`reply` gives the headers and then the body's pieces, for the nth request."""
    requests = count()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            pieces = iter(reply(next(requests)))
            with suppress(OSError):
                self.wfile.write(f"HTTP/1.1 200 OK\r\n{next(pieces)}\r\n".encode())
                for piece in pieces:
                    self.wfile.write(piece)
                    time.sleep(0.01)

    limits = StreamSettings(max_backoff_s=0.1, **settings)
    with web_server(Handler) as url, closing(open_stream(url, limits, fps)) as stream:
        stream.require_picture()
        yield stream


def take(stream, frames):
    return list(islice(stream.frames(threading.Event()), frames))


@pytest.mark.parametrize(
    ("headers", "part"),
    [
        (MULTIPART, lambda j: PART[7:] % len(j) + j + b"\r\n--cut\r\n"),
        (MULTIPART, lambda j: b"\r\n\r\nother\nContent-type:image/jpg\n\n" + j),
        (MULTIPART, lambda j: PART % 17 + j),
        (MULTIPART, lambda j: PART % len(j) + j[:-2] + b"\r\n"),
        (MULTIPART, lambda j: b"--cut\r\nContent-Type: audio/basic\r\n\r\n\x80\1" + PART % 0 + j),
        (MULTIPART, lambda _: b"--cut\r\n\r\n" + encoded(7, ".png")),
        ("Content-Type: text/html\r\nContent-Length: 2147483647\r\n", lambda j: PART % len(j) + j),
        ("", with_thumbnail),
        ("Transfer-Encoding: chunked\r\n", lambda j: b"%x\r\n%b\r\n" % (len(j), j)),
    ],
    ids=[
        *("boundary after", "another boundary", "wrong length", "no end marker", "with sound"),
        *("png", "wrong headers", "no parts", "chunked"),
    ],
)
def test_mjpeg_however_it_is_framed(headers, part):
    with camera(lambda _: [headers, *[part(encoded(7))] * 9999]) as stream:
        frames = take(stream, 4)
    assert stream.live and stream.frame_rate == 30 and not stream.reconnections
    assert all(difference(frame.image, walker(7)) < 1 for frame in frames)


def test_pictures_are_found_wherever_the_chunks_end():
    sent = [
        with_thumbnail(encoded(1)),
        encoded(2, ".jpg", cv2.IMWRITE_JPEG_PROGRESSIVE, 1),
        encoded(3, ".jpg", cv2.IMWRITE_JPEG_RST_INTERVAL, 2),
        *(encoded(4, kind) for kind in (".png", ".webp")),
        cv2.imencode(".bmp", walker(5, (32, 24)))[1].tobytes(),
    ]
    body, rng = b"".join(PART % 0 + each for each in sent), random.Random(0)
    for most in (1, 5, 300, len(body)):
        file = io.BytesIO(body)
        chunks = iter(lambda file=file, most=most: file.read(rng.randint(1, most)), b"")
        assert list(split_stills(chunks)) == sent


def test_damage_costs_only_the_pictures_near_it():
    stream = SimpleNamespace(may_skip=False, last_still=None)
    for seed in range(100):
        rng, first = random.Random(seed), bytearray(encoded(1))
        for _ in range(3):
            first[rng.randrange(len(first))] = rng.choice([0, 255, rng.randrange(256)])
        body = [bytes(first[: rng.choice([None, rng.randrange(len(first))])]), *[encoded(9)] * 40]
        *_, last = split_stills(body)
        assert difference(decode_still(last, stream).image(), walker(9)) < 1
        with suppress(edgetrack.InputError):  # a size over the limit
            first = decode_still(next(split_stills(body)), stream, is_stale=True)
            assert first is None or first.image().shape == (*first.size, 3)


@pytest.mark.parametrize(("kind", "length"), [(".jpg", True), (".jpg", False), (".png", True)])
def test_a_still_is_polled_and_that_is_no_outage(kind, length):
    asked = []

    def reply(number):
        asked.append(time.perf_counter())
        return [f"Content-Length: {len(encoded(number, kind))}\r\n" * length, encoded(number, kind)]

    started = time.perf_counter()
    with camera(reply, fps=20) as stream:
        frames = take(stream, 5)
    assert stream.live and stream.frame_rate == 20 and not stream.reconnections
    assert all(at - started >= number / 20 for number, at in enumerate(asked))
    shown = [np.argmin([difference(f.image, walker(n)) for n in range(31)]) for f in frames]
    assert len(set(shown)) == 5


def test_a_photograph_is_upright_and_without_its_preview():
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x0112] = 6
    Image.fromarray(walker(0)).save(file, "JPEG", exif=exif)
    body = file.getvalue() + cv2.imencode(".jpg", walker(0, (32, 24)))[1].tobytes()
    with camera(lambda _: [f"Content-Length: {len(body)}\r\n", body]) as stream:
        frames = take(stream, 2)
    assert stream.frame_rate == 5
    assert all(difference(f.image, np.rot90(walker(0), -1)) < 1 for f in frames)


class Pipe(list):
    def write(self, piece):
        self.append(bytes(piece))


def muxed(target, kind, frames=40, **options):
    with av.open(target, "w", kind, options) as container:
        video = container.add_stream("libx264", 10, {"g": "5", "tune": "zerolatency"})
        video.codec_context.width, video.codec_context.height = 64, 48
        for number in range(frames):
            container.mux(
                video.encode(av.VideoFrame.from_ndarray(walker(number, (64, 48)), "bgr24"))
            )
        container.mux(video.encode())
    return target


@pytest.mark.parametrize(
    ("kind", "options", "headers"),
    [
        ("mp4", {"movflags": "frag_keyframe+empty_moov"}, ""),
        ("mp4", {"movflags": "frag_keyframe"}, ""),
        *((kind, {}, "") for kind in ("matroska", "flv", "avi", "h264")),
        ("mpegts", {}, "Content-Length: 99999999999\r\n"),
    ],
)
def test_an_endless_stream_is_live_and_is_called_again(kind, options, headers):
    body = b"".join(muxed(Pipe(), kind, **options))
    pieces = [body[start : start + 999] for start in range(0, len(body) - 999, 999)]
    with camera(lambda _: [headers, *pieces]) as stream:
        assert stream.live
        assert any(frame.breaks for frame in stream.frames(threading.Event()))


@pytest.mark.parametrize(
    ("kind", "options", "length"),
    [
        ("mp4", {"movflags": "faststart"}, False),
        ("matroska", {}, False),
        ("flv", {}, False),
        ("mpegts", {}, True),
    ],
)
def test_a_recording_is_read_once_and_whole(tmp_path, kind, options, length):
    muxed(str(tmp_path / "clip"), kind, 80, **options)
    body = (tmp_path / "clip").read_bytes()
    headers = f"Content-Length: {len(body)}\r\n" * length
    with camera(lambda _: [headers, body]) as stream:
        assert [frame.number for frame in take(stream, 99)] == list(range(1, 81))
    cut = [headers, body[: 2 * len(body) // 3]]
    with camera(lambda _: cut) as stream, pytest.raises(OSError, match="broke off"):
        take(stream, 99)


@pytest.mark.parametrize("flags", ["frag_keyframe+empty_moov", "frag_keyframe"])
def test_a_finished_fragmented_mp4_without_a_length_is_read_once_and_whole(flags, monkeypatch):
    monkeypatch.setattr(web, "_READ_AHEAD_S", 60)
    body = b"".join(muxed(Pipe(), "mp4", movflags=flags))
    with camera(lambda _: ["", body[:-5], body[-5:]]) as stream:
        assert [frame.number for frame in take(stream, 99)] == list(range(1, 41))


def test_one_that_is_too_long_to_wait_for_ends_when_it_has_outrun_the_clock(monkeypatch):
    monkeypatch.setattr(web, "_downloads_at_once", lambda _: False)
    short, long = (
        b"".join(muxed(Pipe(), "mp4", frames, movflags="frag_keyframe+empty_moov"))
        for frames in (40, 600)
    )
    with camera(lambda _: ["", long]) as stream, pytest.raises(OSError, match="Download it"):
        take(stream, 999)
    with camera(lambda _: ["", short]) as stream:  # a restreamer may finish its reply, too
        assert any(frame.breaks for frame in stream.frames(threading.Event()))


@pytest.mark.parametrize(
    ("pieces", "words"),
    [
        ([b"<!DOCTYPE html><img src=/stream>"], "web page"),
        ([], "sends nothing"),
        ([b"--cut\r\n\r\nnot a picture"] * 9999, "no picture"),
        ([b"\xff\xd8\xff\xe0 and nothing more"], "no picture that can be decoded"),
        ([random.Random(0).randbytes(3000)], "no video"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_picture_is_refused_with_its_cause(pieces, words):
    limit_s = 2 if len(pieces) > 1 else 30
    with (
        pytest.raises(edgetrack.InputError, match=words),
        camera(lambda _: ["", *pieces], open_timeout_s=limit_s),
    ):
        pass
