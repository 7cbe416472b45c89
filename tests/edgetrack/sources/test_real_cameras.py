"""Cameras with a wrong pace, rare key frames, a frozen picture or SHA-256 logins, and overload."""

import socketserver
import threading
from contextlib import closing, contextmanager, suppress
from io import BytesIO
from itertools import pairwise
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest

from detectors.picture import Picture
from edgetrack import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live import stream_decoder
from edgetrack.sources.live.stream import CameraClock, Decoded, FreezeWatch, Stream
from edgetrack.sources.live.web import open_stream
from support.media import difference
from support.servers import until, walker

SIZE = (64, 48)


def times(stamps, arrivals):
    clock = CameraClock()
    return np.array([clock.advance(*each) for each in zip(stamps, 1000 + arrivals, strict=True)])


def delayed(sent, jitter_s=0.03):
    return np.maximum.accumulate(sent + np.random.default_rng(0).exponential(jitter_s, len(sent)))


@pytest.mark.parametrize(("stamped", "sent"), [(20, 15), (25, 12.5), (30, 7), (15, 25), (20, 19)])
def test_a_cameras_pace_is_learnt_at_dusk_and_again_at_dawn(stamped, sent):
    steps = np.repeat([1 / stamped, 1 / sent, 1 / stamped], np.int32([stamped, sent, stamped]) * 60)
    true = np.cumsum(steps)
    ours = times(np.arange(len(true)) / stamped, delayed(true))
    assert np.diff(ours).max() < steps.max() + 0.2
    assert np.abs(ours - 1000 - true).max() < 1.3
    settled = (true % 60 > 15) & (true % 60 < 55)
    errors = np.abs(np.diff(ours) / steps[1:] - 1)[settled[1:]]
    assert np.percentile(errors, 95) < 0.05


@pytest.mark.parametrize("delivery", ["jitter", "bursts", "stalls"])
def test_right_stamps_stay_exact_however_they_arrive(delivery):
    stamps = np.arange(3000) / 25
    stalled = np.where(stamps % 5 > 4.3, np.ceil(stamps), stamps)
    arrivals = {"jitter": delayed(stamps), "bursts": np.ceil(stamps), "stalls": stalled}[delivery]
    assert np.diff(times(stamps, arrivals)) == pytest.approx(1 / 25)


@pytest.mark.parametrize("fault", ["back", "forward", "stuck"])
def test_stamps_that_jump_or_stick_move_time_as_our_clock_does(fault):
    true = np.arange(1000) / 25
    later = {"back": true - 500, "forward": true + 500, "stuck": 20}[fault]
    ours = times(np.where(true < 20, true, later), true)
    assert 0 <= np.diff(ours).min() <= np.diff(ours).max() < 0.05
    assert ours[-1] - ours[0] == pytest.approx(40, abs=1.1)


def encoded(images, kind="mpegts", codec="libx264", layout="yuv420p", **options):
    with av.open(file := BytesIO(), "w", kind) as container:
        video = container.add_stream(codec, 10, {"threads": "1", **options})
        video.height, video.width, video.pix_fmt = *images[0].shape[:2], layout
        for image in images:
            container.mux(video.encode(av.VideoFrame.from_ndarray(image, "bgr24")))
        container.mux(video.encode())
    return file.getvalue()


@contextmanager
def played(monkeypatch, data, skips=False, is_stale=lambda number: False):
    """A stream whose packets arrive 0.1 s apart, with no waiting, and all the frames it made."""
    frames, problems, done = [], [], threading.Event()

    def read_ahead(packets, is_live):
        yield from ((packet, n / 10, is_stale(n)) for n, packet in enumerate(packets))

    def connect(stream):
        stream.may_skip = skips
        try:
            with av.open(BytesIO(data)) as container:
                for decoded in stream_decoder.decode_video(stream, container, False):
                    problems.append(stream.problem)
                    yield decoded
                    frames.append(stream._newest)
        except OSError as error:
            problems.append(str(error))
        done.set()
        stream.closed.wait()

    monkeypatch.setattr(stream_decoder, "read_ahead", read_ahead)
    with closing(Stream("camera", StreamSettings(), connect)) as stream:
        assert done.wait(60)
        yield stream, frames, problems


def shows_its_own_picture(frames):
    assert [f.time - frames[0].time for f in frames] == pytest.approx(
        [(f.number - 1) / 10 for f in frames]
    )
    return all(difference(f.image, walker(f.number - 1, SIZE)) < 3 for f in frames)


@pytest.mark.parametrize("skips", [False, True])
def test_frames_that_no_other_needs_are_skipped_and_counted(monkeypatch, skips):
    data = encoded([walker(n, SIZE) for n in range(40)], crf="8", bf="2", b_strategy="0")
    with played(monkeypatch, data, skips) as (stream, frames, _):
        assert stream.frame_rate == 10
    assert 10 < len(frames) < 30 if skips else len(frames) == 40
    assert frames[-1].number == 40
    assert shows_its_own_picture(frames)


def test_stale_frames_are_counted_and_are_no_outage(monkeypatch):
    data = encoded([walker(n, SIZE) for n in range(250)], crf="8", g="80", bf="0", sc_threshold="0")
    with played(monkeypatch, data, is_stale=lambda n: 30 < n < 240) as (_, frames, problems):
        assert [frame.number for frame in frames] == [*range(1, 32), *range(241, 251)]
    assert shows_its_own_picture(frames)
    assert not any(problems)


def test_mjpeg_that_may_be_dropped_is_decoded_only_when_it_is_read(monkeypatch):
    decoded, upright = [], stream_decoder.upright_bgr
    monkeypatch.setattr(stream_decoder, "upright_bgr", lambda *a: decoded.append(1) or upright(*a))
    data = encoded([walker(n, SIZE) for n in range(30)], "matroska", "mjpeg", "yuvj420p")
    with played(monkeypatch, data, skips=True) as (_, frames, _):
        assert len(decoded) < 10
    assert len(frames) == 30
    assert shows_its_own_picture(frames)
    assert len(decoded) == 30


def test_a_slow_decoder_goes_on_until_a_key_frame_is_there_to_skip_to(monkeypatch):
    """Key frames are 8 s apart, and decoding takes twice as long as it should."""
    clock, asked, given = SimpleNamespace(now=0.0), threading.Semaphore(0), threading.Semaphore(0)
    mine = threading.current_thread()
    monkeypatch.setattr(
        stream_decoder,
        "perf_counter",
        lambda: clock.now if threading.current_thread() is mine else clock.sent,
    )

    def camera():
        for number in range(340):
            asked.acquire()
            clock.sent = number / 10
            yield SimpleNamespace(number=number, is_keyframe=number % 80 == 0)
            if number:
                given.release()

    asked.release()
    sent, decoded = 1, []
    for packet, arrived, is_stale in stream_decoder.read_ahead(camera()):
        if not is_stale:
            assert clock.now - arrived < 4.5
            decoded.append(packet)
            clock.now += 0.2
        while sent < 340 and sent / 10 <= clock.now + 1e-6:
            asked.release()
            given.acquire()
            sent += 1
    resumed = [b.number for a, b in pairwise(decoded) if b.number != a.number + 1]
    assert resumed == [80, 160, 240, 320]


def test_a_failure_of_the_input_comes_after_its_packets():
    def camera():
        yield stream_decoder.Still(b"one")
        raise OSError("gone")

    packets = stream_decoder.read_ahead(camera())
    assert next(packets)[0] == b"one"
    with pytest.raises(OSError, match="gone"):
        next(packets)


def from_packet(data, number):
    with av.open(BytesIO(data)) as container:
        return data[[packet.pos for packet in container.demux()][number] :]


@pytest.mark.parametrize("bf", ["0", "2"])
def test_a_key_frame_20_s_away_is_waited_for(monkeypatch, bf):
    data = encoded([walker(n, SIZE) for n in range(230)], g="210", bf=bf, sc_threshold="0")
    with played(monkeypatch, from_packet(data, 10)) as (stream, frames, problems):
        assert "key frame" in problems[0]
        assert (len(frames), stream.problem, stream.reconnections) == (20, None, 0)
    monkeypatch.setattr(stream_decoder, "KEY_FRAME_WAIT_S", 15)
    with played(monkeypatch, from_packet(data, 10)) as (_, frames, problems):
        assert problems == ["it sends data but no picture"]


def test_a_lone_stream_outwaits_its_timeout_while_data_flows(caplog, monkeypatch):
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, r: caplog.handler.handle(r))

    def connect(stream):
        stream.await_key_frame()
        until(lambda: "wait for a key frame" in caplog.text)
        yield Decoded(Picture(walker(0)), 0.0)
        stream.closed.wait()

    with closing(Stream("camera", StreamSettings(), connect)) as stream:
        stream.require_picture()
        assert stream.size == (240, 320)


def film(kind, count=300):
    """Ten frames a second of a textured scene."""
    random = np.random.default_rng(0)
    ground = cv2.resize(random.normal(120, 30, (12, 16)), (256, 96), interpolation=cv2.INTER_CUBIC)
    ground += random.normal(0, 3, ground.shape)
    noises = random.normal(0, 1, (17, *ground.shape))
    for number in range(count):
        image = ground + noises[number % 17 if kind == "still" or number >= 250 else 0]
        if kind == "generated":
            image = np.tile(np.linspace(20, 230, 256), (96, 1))
            image[30:60, 100:140] = 255
        elif kind == "pasted walker":
            image[40:60, number % 200 :][:, :8] = 255
        elif kind == "frozen with a clock":
            image[4, 250:252] = 255 * (number // 10 % 2)
        yield cv2.cvtColor(image.astype(np.uint8), cv2.COLOR_GRAY2BGR)


@pytest.mark.parametrize("codec", ["libx264", "mjpeg"])
@pytest.mark.parametrize(
    "kind", ["frozen", "frozen with a clock", "still", "generated", "pasted walker"]
)
def test_a_frozen_picture_is_told_from_a_still_scene(monkeypatch, kind, codec):
    monkeypatch.setattr("random.uniform", lambda low, high: 0.75)
    options = {"g": "10", "preset": "ultrafast", "qp": "22"}
    if codec == "mjpeg":
        options = {"layout": "yuvj420p", "qmin": "3", "qmax": "3"}
    watch, frozen = FreezeWatch(), []
    with av.open(BytesIO(encoded(list(film(kind)), "matroska", codec, **options))) as video:
        for frame in video.decode():
            picture = Picture(frame.to_ndarray(format="bgr24"))
            watch.look(Decoded(picture, 0.0, is_key=frame.key_frame), 500 + frame.time)
            frozen.append(watch.frozen)
    assert all(frozen[130:250]) if "frozen" in kind else not any(frozen)
    assert not any(frozen[:100] + frozen[270:])


def test_a_frozen_picture_is_the_streams_problem_until_it_thaws(caplog, monkeypatch):
    monkeypatch.setattr("logging.Logger.callHandlers", lambda _, r: caplog.handler.handle(r))
    clock, images = SimpleNamespace(now=0.0), list(film("still", 2))
    monkeypatch.setattr("edgetrack.sources.live.stream.perf_counter", lambda: clock.now)

    def connect(stream):
        while not stream.closed.wait(0.001):
            clock.now += 1
            yield Decoded(Picture(images[0]), clock.now, is_key=True)

    with closing(Stream("camera", StreamSettings(), connect)) as stream:
        frames = stream.frames(threading.Event())
        next(frame for frame in frames if "camera: its picture is frozen" in caplog.text)
        assert "frozen" in stream.problem and "Trying again" not in caplog.text
        images.reverse()
        next(frame for frame in frames if not stream.problem)


MD5 = 'Digest realm="a", nonce="sha-1", qop="auth"'
SHA = 'Digest realm="a", nonce="1", qop="auth", algorithm=SHA-256'


@pytest.mark.parametrize("scheme", ["rtsp", "http"])
@pytest.mark.parametrize(
    ("offers", "cause"),
    [([SHA], "SHA-256.*MD5"), ([MD5, SHA], "SHA-256"), ([SHA, MD5], "password was refused")],
)
def test_a_digest_that_ffmpeg_lacks_is_not_called_a_wrong_password(scheme, offers, cause):
    heard = []

    class Camera(socketserver.StreamRequestHandler):
        def handle(self):
            with suppress(OSError):
                while lines := list(iter(lambda: self.rfile.readline().decode().strip(), "")):
                    heard.extend(lines)
                    reply = [f"{scheme.upper()}/1.0 401 Unauthorized", "Content-Length: 0"]
                    reply += [line for line in lines if line.startswith("CSeq")]
                    reply += [f"WWW-Authenticate: {offer}" for offer in offers]
                    self.wfile.write("\r\n".join([*reply, "", ""]).encode())

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Camera) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        url = f"{scheme}://admin:hunter2@127.0.0.1:{server.server_address[1]}/main?a=1"
        stream = open_stream(url, StreamSettings())
        try:
            with closing(stream), pytest.raises(InputError, match=cause):
                stream.require_picture()
        finally:
            server.shutdown()
    assert "hunter2" not in "".join(heard)
    assert all("/main?a=1 " in line for line in heard if line.startswith(("GET", "DESCRIBE")))
