"""Publishing over MQTT: events in order and at least once, and state that the broker retains."""

import json
import logging
import os
import ssl
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from time import monotonic
from typing import Any
from urllib.parse import quote, urlsplit

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion

from edgetrack.errors import InputError
from edgetrack.events import Event

log = logging.getLogger(__name__)

_PORTS = {"mqtt": 1883, "mqtts": 8883}
_MAX_IN_FLIGHT = 20
_FIRST_BACKOFF_S, _MAX_BACKOFF_S = 0.5, 10.0
_CONNECT_TIMEOUT_S = 5.0
_KEEP_ALIVE_S = 15
_POLL_S = 0.02
_START_S = 2.0  # how long the start waits to hear that the credentials are wrong
_FLUSH_S = 5.0

Message = tuple[str, str | bytes]  # a topic and its payload


@dataclass(frozen=True)
class Broker:
    """Where the MQTT broker is, how to log in, and what the topics are."""

    host: str
    port: int
    prefix: str
    tls: ssl.SSLContext | None
    username: str | None
    password: str | None = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> "Broker":
        """`mqtt[s]://HOST[:PORT][/PREFIX]`. Everything secret comes from the environment."""
        if "@" in url:
            raise InputError(
                "--mqtt takes no credentials. Set EDGETRACK_MQTT_USERNAME and "
                "EDGETRACK_MQTT_PASSWORD."
            )
        malformed = InputError("--mqtt: write mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.")
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
        except (ValueError, KeyError):
            raise malformed from None
        if parts.scheme not in _PORTS or not parts.hostname or not port or parts.query:
            raise malformed
        prefix = parts.path.strip("/") or "edgetrack"
        if "#" in url or "+" in prefix or prefix[0] == "$" or not prefix.isprintable():
            raise InputError("--mqtt: a topic's prefix cannot hold + or #, or start with $.")
        username, password = _env("USERNAME"), _env("PASSWORD")
        for name, value in (("USERNAME", username), ("PASSWORD", password)):
            if value and not value.isprintable():
                raise InputError(
                    f"EDGETRACK_MQTT_{name} holds a line end, or a byte that is not UTF-8 text. "
                    "Set it again."
                )
        if password and not username:
            raise InputError("EDGETRACK_MQTT_PASSWORD is set, so set EDGETRACK_MQTT_USERNAME too.")
        if parts.scheme == "mqtt" and (_env("CA") or _env("CERT")):
            raise InputError("An MQTT certificate is set, but mqtt:// has no TLS. Use mqtts://.")
        tls = _tls() if parts.scheme == "mqtts" else None
        return cls(parts.hostname, port, prefix, tls, username, password)

    def topic(self, event: Event) -> str:
        """PREFIX/SOURCE/TYPE, and then the name of the alert, the line or the zone."""
        name = event.get("alert") or event.get("line") or event.get("zone")
        return self.below(event["source"], event["type"], name)

    def below(self, *levels: str | None) -> str:
        return "/".join([self.prefix, *(_topic_level(level) for level in levels if level)])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _topic_level(name: str) -> str:
    """Escape a name so that it is one valid topic level, without wildcards."""
    return "".join(
        letter
        if letter.isprintable() and letter not in "/+#$%"
        else quote(letter, safe="", errors="replace")
        for letter in name
    )


def _env(name: str) -> str | None:
    return os.environ.get(f"EDGETRACK_MQTT_{name}") or None


def _tls() -> ssl.SSLContext:
    name = "CA"
    try:
        context = ssl.create_default_context(cafile=_env("CA"))
        if _env("CA"):  # Python 3.13 would refuse an authority made as Mosquitto's manual says
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        name = "CERT"
        if certificate := _env("CERT"):
            # An empty passphrase, or OpenSSL would wait for one on the terminal.
            context.load_cert_chain(certificate, _env("KEY"), password="")
    except OSError as error:
        raise InputError(
            f"EDGETRACK_MQTT_{name} ({_env(name)}) cannot be used: {error.strerror}. Name a "
            "PEM file" + (", and its key in EDGETRACK_MQTT_KEY." if name == "CERT" else ".")
        ) from None
    return context


class _RefusedError(OSError):
    """The broker rejected the login, or its certificate is not trusted. A retry will not help."""


class Publisher:
    """One thread owns the connection, so no new event can overtake those that are sent again."""

    def __init__(
        self, broker: Broker, buffer: int, client_id: str | None = None, will: Message | None = None
    ) -> None:
        """The broker retains `will` once this program is gone, however it ends."""
        self.connected, self.dropped = False, 0
        self.broker, self._buffer, self._will = broker, buffer, will
        self._client_id = client_id or f"edgetrack{os.urandom(7).hex()}"  # every broker takes 23
        self._retained: dict[str, str | bytes] = {}
        self._changed: dict[str, None] = {}  # the retained topics that are yet to be sent
        self._retaining: set[int] = set()  # the messages of those that are not yet confirmed
        self._claimed: Sequence[str] = ()
        self._waiting: deque[Message] = deque()
        self._unconfirmed: dict[int, Message] = {}  # in the order of sending
        self._lock = threading.Lock()
        self._attempted, self._closing = threading.Event(), threading.Event()
        self._give_up_at = float("inf")
        self._problem: Exception | None = None
        self._overflowed = self._started = False
        self._thread = threading.Thread(target=self._keep_sending, name="mqtt", daemon=True)
        self._thread.start()
        self._attempted.wait(_START_S)
        if isinstance(problem := self._problem, _RefusedError):
            self.close()
            raise InputError(f"The MQTT broker {broker} {problem}.")
        self._started = True

    @property
    def buffered(self) -> int:
        return len(self._waiting) + len(self._unconfirmed)

    def publish(self, events: Sequence[Event]) -> None:
        """Queue events without blocking. When the buffer is full, the oldest are dropped."""
        with self._lock:
            self._waiting.extend((self.broker.topic(event), json.dumps(event)) for event in events)
            excess = max(0, len(self._waiting) - self._buffer)
            for _ in range(excess):
                self._waiting.popleft()
            self.dropped += excess
        if excess and not self._overflowed:
            self._overflowed = True
            log.warning("MQTT: over %d events wait, so the oldest are dropped.", self._buffer)

    def retain(self, state: Mapping[str, str | bytes]) -> None:
        """Have the broker keep these topics' latest payloads. An empty one deletes its topic."""
        with self._lock:
            for topic, payload in state.items():
                if payload != self._retained.get(topic, ""):
                    self._retained[topic], self._changed[topic] = payload, None
                if not payload:
                    self._retained.pop(topic, None)

    def claim(self, *filters: str) -> None:
        """Delete whatever else the broker retains under these, such as an earlier run's topics."""
        self._claimed = filters

    def _sweep(self, _client: Any, _data: Any, message: paho.MQTTMessage) -> None:
        with self._lock:
            if message.retain and message.topic not in self._retained:
                self._changed[message.topic] = None

    def _keep_sending(self) -> None:
        backoff_s = _FIRST_BACKOFF_S
        while not self._done():
            client = self._client()
            try:
                self._connect(client)
                backoff_s = _FIRST_BACKOFF_S
                self._send(client)
            except (OSError, ValueError) as error:
                self._record_error(error)
            finally:
                self.connected = False
                self._attempted.set()
                with suppress(OSError):
                    client.disconnect()
                if connection := client.socket():
                    connection.close()
                with self._lock:
                    self._waiting.extendleft(reversed(self._unconfirmed.values()))
                    self._unconfirmed.clear()
                    self._retaining.clear()
                    self._changed |= dict.fromkeys(self._retained)  # the broker may have lost them
            if self._closing.is_set():
                return
            self._closing.wait(backoff_s)  # closing cuts this short, for one last attempt
            backoff_s = min(2 * backoff_s, _MAX_BACKOFF_S)

    def _client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False
        )
        client.connect_timeout = _CONNECT_TIMEOUT_S
        client.max_inflight_messages_set(_MAX_IN_FLIGHT)
        client.on_publish, client.on_message = self._confirmed, self._sweep
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        if self.broker.username:
            client.username_pw_set(self.broker.username, self.broker.password)
        if self.broker.tls:
            client.tls_set_context(self.broker.tls)
        return client

    def _connect(self, client: paho.Client) -> None:
        answers: list[Any] = []
        client.on_connect = lambda _client, _data, _flags, reason, _more: answers.append(reason)
        try:
            client.connect(self.broker.host, self.broker.port, _KEEP_ALIVE_S)
        except ssl.SSLCertVerificationError as error:
            raise _RefusedError(
                f"has a certificate that is not trusted ({error.verify_message}). Name its "
                "authority's in EDGETRACK_MQTT_CA"
            ) from None
        deadline = monotonic() + _CONNECT_TIMEOUT_S
        while not answers:
            if (client.loop(_POLL_S) or monotonic() > deadline) and not answers:
                raise OSError("no answer")
        if answers[0] in ("Not authorized", "Bad user name or password"):
            raise _RefusedError(
                "refuses the login. Set EDGETRACK_MQTT_USERNAME and EDGETRACK_MQTT_PASSWORD"
            )
        if answers[0].is_failure:
            raise OSError(str(answers[0]))
        if self._problem:
            log.info("The MQTT broker is back; %d events waited.", self.buffered)
        self.connected, self._problem, self._overflowed = True, None, False
        self._attempted.set()

    def _send(self, client: paho.Client) -> None:
        subscribed = False
        while not self._done():
            if self._claimed and not subscribed:
                subscribed = bool(client.subscribe([(each, 0) for each in self._claimed]))
            while self._changed and len(self._retaining) < _MAX_IN_FLIGHT:
                with self._lock:
                    del self._changed[topic := next(iter(self._changed))]
                    payload = self._retained.get(topic, "")
                self._retaining.add(client.publish(topic, payload, qos=1, retain=True).mid)
            while self._waiting and len(self._unconfirmed) < _MAX_IN_FLIGHT:
                with self._lock:
                    message = self._waiting.popleft()
                self._unconfirmed[client.publish(*message, qos=1).mid] = message
            if client.loop(_POLL_S):
                raise OSError("the connection was lost")

    def _confirmed(self, _client: Any, _data: Any, number: int, *_: Any) -> None:
        self._unconfirmed.pop(number, None)
        self._retaining.discard(number)

    def _record_error(self, error: Exception) -> None:
        """Record an error, and warn once for each outage and cause."""
        if isinstance(error, _RefusedError):
            if self._started and not isinstance(self._problem, _RefusedError):
                log.warning("The MQTT broker %s %s.", self.broker, error)
        elif not self._problem:
            message = "The MQTT broker %s is away (%s). Up to %d events will wait for it."
            cause = getattr(error, "strerror", None) or error
            log.warning(message, self.broker, cause, self._buffer)
        self._problem = error

    def _done(self) -> bool:
        unsent = self.buffered or (self.connected and (self._changed or self._retaining))
        return (self._closing.is_set() and not unsent) or monotonic() > self._give_up_at

    def close(self) -> None:
        """Allow a few seconds to send the queued events, and warn about any that are lost."""
        self.retain(dict([self._will] if self._will else []))
        self._give_up_at = monotonic() + _FLUSH_S
        self._closing.set()
        self._thread.join(_FLUSH_S + 0.5 if self.connected or self.buffered else 0)
        if lost := self.dropped + self.buffered:
            log.warning("%d events did not reach the MQTT broker %s.", lost, self.broker)
