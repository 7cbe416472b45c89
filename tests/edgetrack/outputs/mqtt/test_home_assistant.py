"""What a broker retains for Home Assistant. `.ci/home_assistant.py` tries the real one."""

import json
import ssl
import subprocess
from contextlib import closing, contextmanager

from paho.mqtt import client as paho

from edgetrack.outputs.mqtt import Broker, Publisher
from support.servers import Mosquitto, Running, mjpeg_camera, until, walker

DOOR = {"name": "Tür #1", "points": [[160, 0], [160, 240]]}
HALL = {"name": "hall", "points": [[0, 0], [320, 0], [320, 240], [0, 240]]}


@contextmanager
def listening(broker):
    """Each topic's latest payload."""
    topics = {}
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_message = lambda _, __, got: topics.update({got.topic: got.payload})
    client.on_connect = lambda *_: client.subscribe("#")
    client.reconnect_delay_set(0.1, 0.1)
    client.connect("127.0.0.1", broker.port)
    client.loop_start()
    try:
        yield topics
    finally:
        client.disconnect()
        client.loop_stop()


def entities(topics):
    configs = (
        json.loads(text)
        for topic, text in dict(topics).items()
        if text and topic.endswith("/config")
    )
    return {config["name"]: config for config in configs}


def value(topics, name):
    config = entities(topics).get(name, {})
    return topics.get(config.get("state_topic") or config.get("image_topic"), b"")


def test_entities_follow_the_shapes_the_camera_and_the_program(tmp_path):
    def start(**counting):
        settings = {"counting": counting, "alerts": [{"name": "way", "line": DOOR["name"]}]}
        (tmp_path / "s.yaml").write_text(json.dumps(settings))
        options = ("--config", "s.yaml", "--detector", "motion", "--history", "h.db")
        mqtt = ("--mqtt", f"mqtt://127.0.0.1:{broker.port}", "--home-assistant")
        return Running(tmp_path, f"gate={camera.url}", *options, *mqtt)

    always = {"Connected", "Overload", "way", "way picture"}
    with Mosquitto(tmp_path).start() as broker, mjpeg_camera() as camera, listening(broker) as now:
        with start(lines=[DOOR], zones=[HALL]) as run:
            until(lambda: int(value(now, "Tür #1 in") or 0) and value(now, "way picture"))
            assert set(entities(now)) == always | {"Tür #1 in", "Tür #1 out", "hall occupancy"}
            assert value(now, "way picture")[:2] == b"\xff\xd8"
            assert json.loads(until(lambda: value(now, "way")))["line"] == DOOR["name"]
            until(lambda: value(now, "hall occupancy") == b"1")

            before = entities(now)["Tür #1 in"]["unique_id"]
            assert (
                run.put("/api/shapes", {"lines": [DOOR | {"name": "door"}], "zones": [HALL]})[0]
                == 200
            )
            assert until(lambda: entities(now).get("door in"))["unique_id"] == before

            camera.draw = None
            until(
                lambda: (value(now, "Connected"), value(now, "hall occupancy")) == (b"OFF", b"None")
            )
            camera.draw = walker
            until(lambda: value(now, "Connected") == b"ON")

            broker.kill()  # which loses what it retained
            broker.start()
            with listening(broker) as later:
                until(
                    lambda: later.get("edgetrack/status") == b"online" and len(entities(later)) == 7
                )
                run.kill()
                until(lambda: later["edgetrack/status"] == b"offline")

        with start(lines=[DOOR]) as run, listening(broker) as later:  # the settings lost a zone
            until(lambda: later.get("edgetrack/status") == b"online")
            until(lambda: set(entities(later)) == always | {"door in", "door out"})
            assert run.put("/api/shapes", {"lines": [], "zones": []})[0] == 200
            until(lambda: set(entities(later)) == {"Connected", "Overload"})
            assert run.interrupt() == 0
        with listening(broker) as later:
            until(lambda: later.get("edgetrack/status") == b"offline" and len(entities(later)) == 2)


def test_the_client_id_is_sent_and_can_be_set(tmp_path):
    lines = (
        "allow_anonymous true",
        "allow_zero_length_clientid false",
        "acl_file " + str(tmp_path / "acl"),
    )
    (tmp_path / "acl").write_text("topic read #\npattern write edgetrack/%c/#\n")
    with Mosquitto(tmp_path, *lines).start() as broker:
        address = Broker.parse(f"mqtt://127.0.0.1:{broker.port}")
        with closing(Publisher(address, 10)) as publisher:
            until(lambda: publisher.connected)
        with closing(Publisher(address, 10, "box7")) as publisher:
            publisher.retain({"edgetrack/box7/x": "1"})
            until(lambda: publisher.connected)
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, "listener")
        got = []
        client.on_message = lambda _, __, message: got.append(message.topic)
        client.connect("127.0.0.1", broker.port)
        client.subscribe("#")
        until(lambda: client.loop(0.05) or got)
        client.disconnect()
    assert got == ["edgetrack/box7/x"]


def test_an_authority_that_the_user_names_is_not_held_to_the_strict_rules(tmp_path, monkeypatch):
    """Python 3.13 sets that flag, which refuses an authority with no key usage."""

    def as_in_python_3_13(**options):
        context = default(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=ca"
    subprocess.run([*command.split(), "-keyout", "k", "-out", "ca.pem"], cwd=tmp_path, check=True)
    default = ssl.create_default_context
    monkeypatch.setattr(ssl, "create_default_context", as_in_python_3_13)
    assert Broker.parse("mqtts://127.0.0.1").tls.verify_flags & ssl.VERIFY_X509_STRICT
    monkeypatch.setenv("EDGETRACK_MQTT_CA", str(tmp_path / "ca.pem"))
    context = Broker.parse("mqtts://127.0.0.1").tls
    assert not context.verify_flags & ssl.VERIFY_X509_STRICT
    assert context.check_hostname and context.verify_mode == ssl.CERT_REQUIRED
