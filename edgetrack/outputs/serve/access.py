"""Where the server listens, and whom it answers."""

import errno
import hmac
import ipaddress
import logging
import os
import re
import socket
from dataclasses import dataclass, field

from aiohttp import web

from edgetrack.errors import InputError
from edgetrack.settings.live import DEFAULT_ADDRESS

log = logging.getLogger(__name__)

TOKEN_VARIABLE = "EDGETRACK_TOKEN"
_SHORT_TOKEN = 16
_MAKE_TOKEN = f"export {TOKEN_VARIABLE}=$(openssl rand -hex 16)"


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: str | None = field(repr=False)

    @classmethod
    def parse(cls, address: str) -> "Access":
        """`PORT`, `HOST` or `HOST:PORT`. Refuses to go beyond loopback without a token."""
        default_host, default_port = DEFAULT_ADDRESS.split(":")
        host, port = ("", address) if address.isdecimal() else _split(address)
        host = default_host if host.lower() in ("", "localhost") else host
        port = port or default_port
        if not _is_ip(host) or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
            raise InputError(
                f"--serve {address}: give a port, an IP address of this machine, or both, as in "
                f"{DEFAULT_ADDRESS}."
            )
        token = os.environ.get(TOKEN_VARIABLE, "").strip() or None
        if not token and not _is_loopback(host):
            raise InputError(
                f"--serve {address} would show the cameras to the network, so it needs a token: "
                f"{_MAKE_TOKEN}"
            )
        if token and not (token.isascii() and token.isprintable()):
            raise InputError(f"{TOKEN_VARIABLE} must be ASCII, to fit in a header: {_MAKE_TOKEN}")
        if token and len(token) < _SHORT_TOKEN:
            log.warning("%s is short enough to guess. Try: %s", TOKEN_VARIABLE, _MAKE_TOKEN)
        return cls(host, int(port), token)

    def listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(
                    f"--serve: port {self.port} is in use. Stop what uses it, or choose another "
                    "with --serve PORT."
                ) from None
            raise InputError(
                f"--serve cannot listen on {self.host}, port {self.port}: "
                f"{os.strerror(error.errno or 0)}. Choose another address."
            ) from None

    def check(self, request: web.Request, shows_data: bool) -> None:
        if request.method not in ("GET", "HEAD") and _from_another_site(request):
            raise web.HTTPForbidden(text="Other sites cannot change anything here.")
        if self.token is None:
            # Another site's page can reach loopback under its own name (DNS rebinding).
            if not _is_loopback(_split(request.headers.get("Host", ""))[0]):
                raise web.HTTPForbidden(
                    text=f"Unknown host. Use localhost, or start with {TOKEN_VARIABLE} set."
                )
            if shows_data and request.headers.get("Sec-Fetch-Site") == "cross-site":
                raise web.HTTPForbidden(text=f"Other sites need a token: set {TOKEN_VARIABLE}.")
        elif shows_data:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            if scheme.lower() != "bearer":
                given = request.query.get("token", "")
            if not hmac.compare_digest(given.strip().encode(errors="replace"), self.token.encode()):
                raise web.HTTPUnauthorized(
                    text="Send the token: Authorization: Bearer TOKEN",
                    headers={"WWW-Authenticate": "Bearer"},
                )


def _from_another_site(request: web.Request) -> bool:
    """Another port of this host is one too. A browser says so, or at least names the origin."""
    if site := request.headers.get("Sec-Fetch-Site"):
        return site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and origin.partition("://")[2] != request.headers.get("Host")


def _split(address: str) -> tuple[str, str]:
    """The host and the port, which may be empty."""
    if found := re.fullmatch(r"(?:\[([^\]]*)\]|([^:]*))(?::(\d*))?", address):
        return found[1] or found[2] or "", found[3] or ""
    return address, ""


def _is_ip(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


def _is_loopback(host: str) -> bool:
    return host.lower() == "localhost" or (_is_ip(host) and ipaddress.ip_address(host).is_loopback)
