"""Where the MQTT broker is, how to log in, and what the topics are."""

import os
import ssl
from dataclasses import dataclass, field
from urllib.parse import quote, urlsplit

from edgetrack.errors import InputError
from edgetrack.events import Event

_PORTS = {"mqtt": 1883, "mqtts": 8883}


@dataclass(frozen=True)
class Broker:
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
        wrong = InputError("--mqtt: write mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.")
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            port = _PORTS[parts.scheme] if parts.port is None else parts.port
        except (ValueError, KeyError):
            raise wrong from None
        if parts.scheme not in _PORTS or not parts.hostname or not port or parts.query:
            raise wrong
        prefix = parts.path.strip("/") or "edgetrack"
        if "#" in url or "+" in prefix or prefix[0] == "$" or not prefix.isprintable():
            raise InputError("--mqtt: a topic's prefix cannot hold + or #, or start with $.")
        username, password = (_variable(name) for name in ("USERNAME", "PASSWORD"))
        for name, value in (("USERNAME", username), ("PASSWORD", password)):
            if value and not value.isprintable():
                raise InputError(
                    f"EDGETRACK_MQTT_{name} holds a line end, or a byte that is not UTF-8 text. "
                    "Set it again."
                )
        if password and not username:
            raise InputError("EDGETRACK_MQTT_PASSWORD is set, so set EDGETRACK_MQTT_USERNAME too.")
        if parts.scheme == "mqtt" and (_variable("CA") or _variable("CERT")):
            raise InputError("An MQTT certificate is set, but mqtt:// has no TLS. Use mqtts://.")
        tls = _tls() if parts.scheme == "mqtts" else None
        return cls(parts.hostname, port, prefix, tls, username, password)

    def topic(self, event: Event) -> str:
        """PREFIX/SOURCE/TYPE, and then the name of the line or the zone."""
        levels = [event["source"], event["type"], event.get("line") or event.get("zone")]
        return "/".join([self.prefix, *(_level(level) for level in levels if level)])

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _level(name: str) -> str:
    """Always one level, never a wildcard, and nothing for which a broker would hang up."""
    return "".join(
        letter
        if letter.isprintable() and letter not in "/+#$%"
        else quote(letter, safe="", errors="replace")
        for letter in name
    )


def _variable(name: str) -> str | None:
    return os.environ.get(f"EDGETRACK_MQTT_{name}") or None


def _tls() -> ssl.SSLContext:
    name = "CA"
    try:
        context = ssl.create_default_context(cafile=_variable("CA"))
        name = "CERT"
        if certificate := _variable("CERT"):
            # An empty passphrase, or OpenSSL would wait for one on the terminal.
            context.load_cert_chain(certificate, _variable("KEY"), password="")
    except OSError as error:
        raise InputError(
            f"EDGETRACK_MQTT_{name} ({_variable(name)}) cannot be used: {error.strerror}. Name a "
            "PEM file" + (", and its key in EDGETRACK_MQTT_KEY." if name == "CERT" else ".")
        ) from None
    return context
