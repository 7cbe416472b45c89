"""Checking that a camera reached over TLS is the one that was meant."""

import socket
import ssl
from contextlib import suppress
from urllib.parse import urlsplit

from edgetrack.errors import InputError
from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live.address import StreamAddress

_TLS_PORTS = {"rtsps": 322, "https": 443, "rtmps": 443}


def tls_options(settings: StreamSettings) -> dict[str, str]:
    """For FFmpeg, which by itself checks nothing and may not find the system's authorities."""
    if not settings.verify_tls:
        return {"tls_verify": "0"}
    if settings.ca_file:
        _context(settings)  # refuses a file that is no certificate
    trusted = settings.ca_file or ssl.get_default_verify_paths().cafile
    return {"tls_verify": "1"} | ({"ca_file": str(trusted)} if trusted else {})


def check_certificate(address: StreamAddress, settings: StreamSettings) -> None:
    """Raises OSError with the cause and the fix if it is not trusted. Sends no password."""
    if address.scheme not in _TLS_PORTS or not settings.verify_tls:
        return
    parts, context = urlsplit(str(address)), _context(settings)
    place = parts.hostname, parts.port or _TLS_PORTS[address.scheme]
    try:
        with socket.create_connection(place, settings.open_timeout_s) as connection:
            context.wrap_socket(connection, server_hostname=parts.hostname).close()
    except ssl.SSLCertVerificationError as error:
        raise OSError(
            f"its certificate is not trusted ({error.verify_message.rstrip('.')}). Trust it with "
            "--set stream.ca_file=FILE.pem, or skip the check with --set stream.verify_tls=false"
        ) from None


def _context(settings: StreamSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if settings.ca_file is None:
        context.load_default_certs()
        return context
    with suppress(OSError):
        context.load_verify_locations(settings.ca_file)
        return context
    raise InputError(
        f"stream.ca_file: {settings.ca_file} cannot be read as a certificate. Give a PEM file."
    )
