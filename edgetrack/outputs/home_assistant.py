"""Home Assistant's MQTT discovery: a device for each camera, with its sensors and alerts."""

import json
import re
from hashlib import sha256
from typing import Any

import numpy as np

from edgetrack import __version__
from edgetrack.counting.shapes import by_key, for_source
from edgetrack.drawing.controls import Controls
from edgetrack.drawing.layers import clean_picture
from edgetrack.drawing.snapshots import alert_picture, as_jpeg
from edgetrack.outputs.base import Output
from edgetrack.outputs.mqtt import Broker, Message, Publisher
from edgetrack.result import Counts, Result
from edgetrack.sources import Source

_DISCOVERY = "homeassistant"
_UNKNOWN = "None"  # the payload that gives a sensor no value
_TEMPLATE = "{{ dict(value_json, event_type='alert') | to_json }}"
_AS_EVENT = {"event_types": ["alert"], "value_template": _TEMPLATE}


def last_will(broker: Broker) -> Message:
    return broker.below("status"), "offline"


def go_online(publisher: Publisher) -> None:
    """Call once every camera has announced itself, since all other entities are then deleted."""
    broker = publisher.broker
    publisher.retain({last_will(broker)[0]: "online"})
    publisher.claim(f"{_DISCOVERY}/+/{_id(broker.prefix)}/+/config", f"{broker.prefix}/+/state/#")


class HomeAssistant(Output):
    """One source's entities. They go by the shapes' keys, so a renamed shape keeps its own."""

    def __init__(self, publisher: Publisher, source: Source, controls: Controls) -> None:
        self._publisher, self._source, self._controls = publisher, source, controls
        self._result: Result | None = None
        self._counts: Counts | None = None
        self._pictures: dict[str, bytes] = {}  # of each rule's latest alert
        self._topics: dict[str, str | bytes] = {}  # all that the broker retains for this source
        self._known: tuple = ()
        self.on_idle()

    def write(self, result: Result, picture: np.ndarray | None) -> None:
        self._result = result
        super().write(result, picture)

    def write_counts(self, counts: Counts) -> None:
        self._counts = counts
        for event in counts.events:
            if event["type"] == "alert" and (last := self._result) and last.picture:
                jpeg = as_jpeg(alert_picture(clean_picture(last), last, event))
                self._pictures = self._pictures | {event["alert"]: jpeg}
        self.on_idle()

    def on_idle(self) -> None:
        counts = self._counts
        is_up = bool(self._result and counts and not (counts.journal.away or self._source.problem))
        state = counts and (counts.lines, counts.zones, counts.journal.paused, counts.journal.load)
        if (known := (self._controls.counting, self._pictures, is_up, state)) != self._known:
            self._known, before, self._topics = known, self._topics, {}
            self._describe(counts, is_up)
            self._publisher.retain(dict.fromkeys(before, "") | self._topics)

    def _describe(self, counts: Counts | None, is_up: bool) -> None:
        counting, name = self._controls.counting, self._source.name
        overloaded = bool(is_up and counts and counts.journal.load != "ok")
        for key, title, kind, is_on in (
            ("health", "Connected", "connectivity", is_up),
            ("overload", "Overload", "problem", overloaded),
        ):
            self._add("binary_sensor", key, title, "ON" if is_on else "OFF", device_class=kind)
        lines, zones = (by_key(getattr(counts, kind, {})) for kind in ("lines", "zones"))
        for line in for_source(counting.lines, name):
            for way in ("in", "out"):
                key, title = f"line_{_id(line.key)}_{way}", f"{line.name} {way}"
                total = str(lines.get(line.key, {}).get(way, 0))
                self._add("sensor", key, title, total, state_class="total_increasing")
        for zone in for_source(counting.zones, name):
            is_watched = is_up and counts and not counts.journal.paused and zone.key in zones
            inside = str(zones[zone.key]["occupancy"]) if is_watched else _UNKNOWN
            key, title = f"zone_{_id(zone.key)}", f"{zone.name} occupancy"
            self._add("sensor", key, title, inside, state_class="measurement")
        for rule in for_source(counting.alerts, name):
            if rule.lost_for_s is not None or counting.shape_for(rule, name):
                key, jpeg = f"alert_{_id(rule.name)}", self._pictures.get(rule.name, "")
                topic = self._publisher.broker.below(name, "alert", rule.name)
                self._add("event", key, rule.name, "", state_topic=topic, **_AS_EVENT)
                self._add("image", f"{key}_picture", f"{rule.name} picture", jpeg)

    def _add(self, component: str, key: str, title: str, state: str | bytes, **own: Any) -> None:
        broker, name = self._publisher.broker, self._source.name
        node, topic = _id(broker.prefix), broker.below(name, "state", key)
        device = {"identifiers": [f"{node}_{_id(name)}"], "name": name, "manufacturer": "edgetrack"}
        config = {
            "name": title,
            "unique_id": f"{node}_{_id(name)}_{key}",
            "device": device | {"sw_version": __version__},
            "availability_topic": last_will(broker)[0],
            "image_topic" if component == "image" else "state_topic": topic,
            **own,
        }
        config_topic = f"{_DISCOVERY}/{component}/{node}/{_id(name)}_{key}/config"
        self._topics |= {config_topic: json.dumps(config), topic: state}

    def on_removal(self) -> None:
        self._publisher.retain(dict.fromkeys(self._topics, ""))


def _id(name: str) -> str:
    """Discovery takes only ASCII letters, digits and _. A hash keeps other names apart."""
    plain = re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_")[:30]
    digest = sha256(name.encode(errors="replace")).hexdigest()[:8]
    return name if name == plain and "_" not in name else f"{plain}_{digest}"
