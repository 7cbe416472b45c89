"""Where alerts go: clips, their pictures, and the webhook."""

import json
import shutil
import subprocess
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler

import av
import cv2
import numpy as np
import pytest

import edgetrack
from edgetrack.outputs import webhook
from edgetrack.outputs.history import History, Query
from edgetrack.sources import packets
from support.servers import RtspCamera, free_port, until, walker_clip, web_server, write_clip

EVERYWHERE = {"name": "all", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}
WAITING = {
    "counting": {"zones": [EVERYWHERE]},
    "alerts": [{"name": "a/b", "zone": "all", "longer_than_s": 8}],
}
DOOR = {"lines": [{"name": "door", "points": [[160, 0], [160, 240]]}]}
CROSSING = {"detector": "motion", "counting": DOOR, "alerts": [{"name": "way", "line": "door"}]}


def numbered(number):
    """A chequered person on black. The top left corner's brightness is the frame's number."""
    image = np.zeros((240, 320, 3), np.uint8)
    image[40:200, 120:200] = (np.indices((160, 80)) // 4).sum(0)[..., None] % 2 * 255
    image[:32, :32] = number
    return image


def time_shown(image):
    """Of a `numbered` picture at 10 FPS. Encoding darkens it by 2 to 6 levels."""
    return (image[8:24, 8:24].mean() + 4) / 10


def frames_of(path):
    with av.open(str(path)) as clip:
        video = clip.streams.video[0]
        assert (video.codec_context.name, video.codec_context.pix_fmt) == ("h264", "yuv420p")
        return [(frame.time, frame.to_ndarray(format="bgr24")) for frame in clip.decode(video)]


def payloads(path):
    """The end of each packet, which no container rewrites."""
    with av.open(str(path)) as clip:
        return [bytes(packet)[-8:] for packet in clip.demux(video=0) if packet.size]


@pytest.fixture(scope="module")
def porch(tmp_path_factory):
    folder = tmp_path_factory.mktemp("porch")
    write_clip(folder / "plain.mp4", map(numbered, range(180)), fps=10)
    for name, codec in (("reordered.mkv", "libx264 -bf 2 -g 10"), ("other.avi", "mpeg4 -q 2")):
        command = f"ffmpeg -v error -i plain.mp4 -c:v {codec} {name}"
        subprocess.run(command.split(), cwd=folder, check=True)
    rows = "".join(f"{frame},120,40,80,160,0.9,person\n" for frame in range(1, 181))
    (folder / "d.csv").write_text("frame,left,top,width,height,score,class\n" + rows)
    return folder


def alert_of(porch, name, folder, **options):
    options |= {"detections": porch / "d.csv", "clips": folder, **WAITING}
    events = []
    list(edgetrack.track(porch / name, on_event=events.append, **options))
    (alert,) = (event for event in events if event["type"] == "alert")
    return alert


@pytest.mark.parametrize(
    ("name", "options", "copied"),
    [
        ("plain.mp4", {}, True),
        ("reordered.mkv", {}, True),
        ("other.avi", {}, False),
        ("plain.mp4", {"blur": "person"}, False),
    ],
)
def test_a_clip_shows_five_seconds_to_either_side(porch, tmp_path, name, options, copied):
    alert = alert_of(porch, name, tmp_path / "clips", history=tmp_path / "h.db", **options)
    clip = tmp_path / "clips" / alert["clip"]
    times, images = zip(*frames_of(clip), strict=True)
    first, last = time_shown(images[0]), time_shown(images[-1])
    assert alert["time"] - 6.3 < first < alert["time"] - 4.7
    assert last == pytest.approx(alert["time"] + 5, abs=0.5)
    np.testing.assert_allclose(np.diff(times)[:-3], 0.1, atol=0.002)
    assert (set(payloads(clip)) <= set(payloads(porch / name))) == copied

    history = History(tmp_path / "h.db")
    (stored,) = history.events(Query(types=("alert",)))
    assert stored.event == alert
    jpegs = history.picture(stored.id), clip.with_suffix(".jpg").read_bytes()
    pictures = [cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR) for jpeg in jpegs]
    sharp = [(image[50:190, 130:190].min(2) > 200).mean() > 0.2 for image in (*images, *pictures)]
    assert set(sharp) == {"blur" not in options}


def test_clips_that_overlap_encode_each_frame_once(porch, tmp_path, monkeypatch):
    encoded, events, packet_of = [], [], packets.Packet.of

    def counted(packet, stream, time_s, timed):
        encoded.append(time_s)
        return packet_of(packet, stream, time_s, timed)

    monkeypatch.setattr(packets.Packet, "of", counted)
    rules = [{"name": f"{s}", "zone": "all", "longer_than_s": s} for s in (6, 7.3, 8.5, 11)]
    options = WAITING | {"alerts": rules, "detections": porch / "d.csv", "clips": tmp_path}
    list(edgetrack.track(porch / "other.avi", on_event=events.append, **options))
    alerts = [event for event in events if "clip" in event]
    assert len(alerts) == 4 and 150 <= len(encoded) == len(set(encoded))
    for alert in alerts:
        times, images = zip(*frames_of(tmp_path / alert["clip"]), strict=True)
        expected_s = np.array(times) + alert["time"] + 5 - times[-1]
        np.testing.assert_allclose([time_shown(image) for image in images], expected_s, atol=0.6)
        assert len(times) >= 100


def test_a_clip_ends_where_the_picture_changes_its_size(porch, tmp_path):
    images = [cv2.resize(numbered(n), (320, 240) if n < 100 else (400, 240)) for n in range(180)]
    options, events = {"detections": porch / "d.csv", "clips": tmp_path, "fps": 10}, []
    list(edgetrack.track(iter(images), on_event=events.append, **options, **WAITING))
    (clip,) = (event["clip"] for event in events if "clip" in event)
    _, shown = zip(*frames_of(tmp_path / clip), strict=True)
    assert {image.shape for image in shown} == {(240, 320, 3)} and len(shown) > 60


def test_a_turned_source_gives_a_turned_clip(porch, tmp_path):
    alert = alert_of(porch, "plain.mp4", tmp_path, rotate=90)
    assert frames_of(tmp_path / alert["clip"])[0][1].shape == (320, 240, 3)


def test_only_the_oldest_clips_make_room(tmp_path):
    (folder := tmp_path / "clips").mkdir()
    (folder / "holiday.mp4").write_bytes(bytes(10**6))
    events, source = [], walker_clip(tmp_path, repeats=4)
    list(
        edgetrack.track(source, clips=folder, clips_max_gb=4e-5, on_event=events.append, **CROSSING)
    )
    names = [event["clip"] for event in events if "clip" in event]
    kept = {path.name for path in folder.glob("*.mp4")} - {"holiday.mp4"}
    assert 0 < len(kept) < len(names) and kept == set(names[-len(kept) :])
    assert sum(path.stat().st_size for path in folder.iterdir()) <= 10**6 + 4e4
    assert (folder / "holiday.mp4").exists()


def test_a_dead_disk_is_reported_once_and_tracking_goes_on(tmp_path, caplog):
    folder = tmp_path / "disk/clips"
    for result in edgetrack.track(walker_clip(tmp_path, repeats=3), clips=folder, **CROSSING):
        if result.frame == 1:
            shutil.rmtree(folder.parent, ignore_errors=True)
            folder.parent.touch()
    assert result.frame == 180
    assert caplog.text.count("is lost") == 1


def test_a_cameras_own_packets_are_copied_also_once_it_is_lost(tmp_path):
    source, events = walker_clip(tmp_path), []
    rules = [{"name": "way", "line": "door"}, {"name": "lost", "lost_for_s": 2}]

    def on_event(event):
        events.extend([event] if "clip" in event else [])
        if len(events) == 3:
            camera.kill()
        if event.get("alert") == "lost":
            raise InterruptedError

    with RtspCamera().start(source) as camera, pytest.raises(InterruptedError):
        options = CROSSING | {"alerts": rules, "clips": tmp_path / "clips", "on_event": on_event}
        for _ in edgetrack.track(camera.url, **options):
            pass
    for event in events[-2:]:
        clip = tmp_path / "clips" / event["clip"]
        assert len(frames_of(clip)) == len(payloads(clip)) > 20
        assert set(payloads(clip)) <= set(payloads(source))


def test_a_frame_in_which_the_connection_broke_is_not_in_the_clip(tmp_path):
    source, events = walker_clip(tmp_path, repeats=1), []
    with av.open(str(source)) as clip:
        to_stream = av.BitStreamFilterContext("h264_mp4toannexb", clip.streams.video[0])
        frames = [
            bytes(each) for packet in clip.demux(video=0) for each in to_stream.filter(packet)
        ]

    class Camera(BaseHTTPRequestHandler):
        def do_GET(self):
            if sent.is_set():
                return self.send_error(503)
            self.send_response(200)
            self.send_header("Content-Type", "video/h264")
            self.end_headers()
            for frame in [*frames[:-1], frames[-1][:-12]]:
                self.wfile.write(frame)
                time.sleep(0.04)
            return sent.set()

    def on_event(event):
        if "clip" in event:
            events.append(event)
            raise InterruptedError

    sent, options = threading.Event(), {"alerts": [{"name": "lost", "lost_for_s": 2}]}
    options |= {"detector": "motion", "clips": tmp_path / "clips", "on_event": on_event}
    with web_server(Camera) as url, pytest.raises(InterruptedError):
        list(edgetrack.track(f"{url}/video", **options))
    copied = payloads(tmp_path / "clips" / events[0]["clip"])
    assert len(copied) > 20 and copied == payloads(source)[-1 - len(copied) : -1]


def test_the_packet_buffer_is_bounded_and_begins_with_a_keyframe(monkeypatch):
    monkeypatch.setattr(packets, "_MAX_BYTES", 1000)
    buffer, stream = packets.PacketBuffer(keep_s=10), object()

    def add(times, key_every):
        return [
            buffer.add(packets.Packet(stream, bytes(10), t, t % key_every == 0, t)) for t in times
        ]

    assert add(range(1, 100), 4)[:4] == [False, False, False, True]
    assert [each.time_s for each in buffer.between(0, 200)] == list(range(88, 99))
    assert [each.time_s for each in buffer.between(94, 97)] == list(range(92, 98))
    assert not buffer.between(150, 160)
    assert not add(range(100, 300), 1000)[-1]  # no keyframe comes
    assert not buffer.between(0, 300)


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        self.posts.append((self.path, self.headers["Content-Type"], body))
        status = self.statuses.pop(0) if self.statuses else 204
        if status is None:
            self.released.wait()
            return
        self.send_response(status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()


@pytest.fixture
def receiver(monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_S", (0.01,) * 3)
    own = type("Own", (Receiver,), {"posts": [], "statuses": [], "released": threading.Event()})
    with web_server(own) as url:
        own.url = f"{url}/secret-path"
        yield own
        own.released.set()


def test_each_alert_is_posted_in_order_as_its_event(receiver, tmp_path):
    events, receiver.statuses[:] = [], [500, 429]
    source = walker_clip(tmp_path, repeats=2)
    list(edgetrack.track(source, webhook=receiver.url, on_event=events.append, **CROSSING))
    alerts = [("/secret-path", "application/json", event) for event in events if "alert" in event]
    assert len(alerts) == 4 and receiver.posts == [alerts[0]] * 2 + alerts


@pytest.mark.parametrize(
    ("statuses", "cause"),
    [
        ([503] * 4, "status 503"),
        ([404], "status 404"),
        ([307], "status 307"),
        ([None] * 4, "no answer"),
    ],
)
def test_retries_are_bounded_and_the_failure_is_reported(
    receiver, monkeypatch, caplog, statuses, cause
):
    monkeypatch.setattr(webhook, "_TIMEOUT_S", 1.0 if None in statuses else 60.0)
    receiver.statuses[:] = statuses
    with closing(webhook.Webhook(receiver.url)) as hook:
        hook.publish([{"type": "alert", "n": 1}, {"type": "zone_left"}, {"type": "alert", "n": 2}])
        until(lambda: any(body["n"] == 2 for *_, body in receiver.posts))
    assert [body["n"] for *_, body in receiver.posts][: len(statuses) + 1] == [1] * len(
        statuses
    ) + [2]
    assert cause in caplog.text and "1 alerts did not reach" in caplog.text
    assert "secret" not in caplog.text


def test_a_dead_webhook_does_not_stop_a_run(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(webhook, "_PAUSES_S", (600,))
    address = f"http://user:secret@127.0.0.1:{free_port()}/secret"
    *_, last = edgetrack.track(walker_clip(tmp_path, repeats=1), webhook=address, **CROSSING)
    assert last.frame == 60
    assert "connection refused" in caplog.text and "secret" not in caplog.text


@pytest.mark.parametrize("address", ["file:///tmp/x", "hooks/1", "http://", "http://host:port"])
def test_what_is_no_web_address_is_refused(address):
    with pytest.raises(edgetrack.InputError, match="write http"):
        webhook.Webhook(address)
