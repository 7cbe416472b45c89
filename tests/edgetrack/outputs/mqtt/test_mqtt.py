import json
import subprocess
import threading
from contextlib import closing, contextmanager
from urllib.parse import unquote

import pytest
from paho.mqtt import client as paho

from edgetrack.errors import InputError
from edgetrack.outputs.mqtt import Broker, Publisher
from support.cli import PATIENCE_S, read_jsonl, refused, run_cli
from support.servers import Mosquitto, RtspCamera, Running, until, walker_clip


@contextmanager
def subscriber(port, prepare=lambda client: None):
    """Its session outlives the broker's restart. Gives the list of (topic, event) so far."""
    received, subscribed = [], threading.Event()
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, "listener", clean_session=False)
    client.on_message = lambda _, __, got: received.append((got.topic, json.loads(got.payload)))
    client.on_subscribe = lambda *_: subscribed.set()
    client.reconnect_delay_set(0.1, 0.1)
    prepare(client)
    client.connect("127.0.0.1", port)
    client.subscribe("#", qos=1)
    client.loop_start()
    try:
        assert subscribed.wait(PATIENCE_S)
        yield received
    finally:
        client.disconnect()
        client.loop_stop()


def events(numbers, **fields):
    return [{"source": "cam", "type": "track_started", "sequence": n, **fields} for n in numbers]


def firsts(received):
    """Delivery is at least once, so a subscriber drops the repeats."""
    return list({event["sequence"]: event for _, event in received}.values())


def publisher_to(broker, buffer=10_000):
    return closing(Publisher(Broker.parse(f"mqtt://127.0.0.1:{broker.port}"), buffer))


def test_a_subscriber_gets_the_event_file_in_order_across_a_restart(tmp_path):
    def metric(name):
        lines = run.get("/metrics")[1].decode().splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith(f"{name} "))

    lines = [{"name": f"x{x}", "points": [[x, 0], [x, 240]]} for x in range(90, 240, 20)]
    with (
        RtspCamera().start(walker_clip(tmp_path)) as camera,
        Mosquitto(tmp_path).start() as broker,
        subscriber(broker.port) as received,
        Running(
            tmp_path,
            *("--source", f"gate={camera.url}", "--detector", "motion", "--events", "e.jsonl"),
            *("--mqtt", f"mqtt://127.0.0.1:{broker.port}/site/north"),
            *("--set", f"counting.lines={json.dumps(lines)}"),
        ) as run,
    ):
        until(lambda: len(received) > 3)
        broker.stop()
        until(lambda: metric("edgetrack_mqtt_buffered") > 5)
        assert metric("edgetrack_mqtt_up") == 0
        broker.start()
        until(lambda: metric("edgetrack_mqtt_up"))
        assert run.interrupt() == 0
        written = read_jsonl(tmp_path / "e.jsonl")
        until(lambda: len(firsts(received)) == len(written))
    assert firsts(received) == written
    assert (written[-1]["reason"], written[-1]["utc"][-6:]) == ("stopped", "+00:00")
    topic, crossing = next(pair for pair in received if "line" in pair[1])
    assert topic == f"site/north/gate/line_crossed/{crossing['line']}"


def test_restarts_in_full_flow_lose_and_reorder_nothing(tmp_path):
    with (
        Mosquitto(tmp_path).start() as broker,
        subscriber(broker.port) as received,
        publisher_to(broker) as publisher,
    ):
        for start in (0, 3000):
            publisher.publish(events(range(start, start + 2000)))
            until(lambda: len(received) > start + 50)  # noqa: B023
            broker.stop()
            publisher.publish(events(range(start + 2000, start + 3000)))
            broker.start()
        until(lambda: received[-1][1]["sequence"] == 5999)
    assert firsts(received) == events(range(6000))


def test_a_full_buffer_drops_the_oldest_and_says_so(tmp_path):
    with Mosquitto(tmp_path).start() as broker, subscriber(broker.port) as received:
        broker.stop()
        with publisher_to(broker, buffer=100) as publisher:
            publisher.publish(events(range(130)))
            assert (publisher.buffered, publisher.dropped) == (100, 30)
            broker.start()
        until(lambda: len(received) >= 100)
    assert firsts(received) == events(range(30, 130))


def test_names_stay_one_level_of_the_topic(tmp_path):
    names = ["a/b", "#", "+", "$SYS", "50%2F", "nul\0", "new\nline", "Tür 門", "\uffff"]
    with Mosquitto(tmp_path).start() as broker, subscriber(broker.port) as received:
        with publisher_to(broker) as publisher:
            for name in names:
                publisher.publish(events([1], source=name, zone=name))
        until(lambda: len(received) == len(names))
    levels = [list(map(unquote, topic.split("/"))) for topic, _ in received]
    assert levels == [["edgetrack", name, "track_started", name] for name in names]


def test_tls_and_login_come_from_the_environment(tmp_path):
    certificate, key, users = (str(tmp_path / name) for name in ("cert.pem", "key.pem", "users"))
    secured = Mosquitto(
        tmp_path, f"certfile {certificate}", f"keyfile {key}", f"password_file {users}"
    )
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=broker -addext"
    files = ["-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), "subjectAltName=IP:127.0.0.1", *files], check=True)
    subprocess.run(["mosquitto_passwd", "-c", "-b", users, "box", "hunter2"], check=True)

    def log_in(client):
        client.tls_set(certificate)
        client.username_pw_set("box", "hunter2")

    def run(**variables):
        env = {f"EDGETRACK_MQTT_{name}": value for name, value in variables.items()}
        url = f"mqtts://127.0.0.1:{secured.port}"
        done = run_cli("--source", clip, "--detector", "motion", "--mqtt", url, env=env)
        assert "hunter" not in done.stderr
        return done

    clip = walker_clip(tmp_path, repeats=1)
    with secured.start(), subscriber(secured.port, log_in) as received:
        refused(run(USERNAME="box", PASSWORD="hunter2"), "not trusted", "EDGETRACK_MQTT_CA")
        refused(run(USERNAME="box", PASSWORD="hunter3", CA=certificate), "refuses the login")
        assert run(USERNAME="box", PASSWORD="hunter2", CA=certificate).returncode == 0
        until(lambda: received and received[-1][1].get("reason") == "stopped")


@pytest.mark.parametrize("password", ["hunter2\r", "hunter2\udce9"])
def test_a_password_that_is_not_text_is_refused_unshown(monkeypatch, password):
    monkeypatch.setenv("EDGETRACK_MQTT_USERNAME", "box")
    monkeypatch.setenv("EDGETRACK_MQTT_PASSWORD", password)
    with pytest.raises(InputError, match="PASSWORD holds") as refusal:
        Broker.parse("mqtt://127.0.0.1")
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "mqtt://box:hunter2@127.0.0.1",
        "http://127.0.0.1:1",
        "mqtt://",
        "mqtt://127.0.0.1:port",
        "mqtt://127.0.0.1/a/#",
        "mqtt://127.0.0.1/+/a",
    ],
)
def test_bad_addresses_are_refused(url):
    with pytest.raises(InputError, match="--mqtt") as refusal:
        Broker.parse(url)
    assert "hunter2" not in str(refusal.value)
