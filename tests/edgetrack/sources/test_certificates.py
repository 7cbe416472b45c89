"""Cameras behind TLS, on loopback, with a certificate that they signed themselves."""

import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler
from select import select
from socketserver import BaseRequestHandler

import pytest

import edgetrack
from support.needs import need
from support.servers import RtspCamera, walker_clip, web_server


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    need(shutil.which("openssl"), "needs openssl")
    folder = tmp_path_factory.mktemp("tls")
    for name, place in [("camera", "IP:127.0.0.1"), ("other", "DNS:other.invalid")]:
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes "
            f"-keyout {name}.key -out {name}.pem -subj /CN={name} -addext subjectAltName={place}"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    walker_clip(folder, repeats=20)
    return folder


def behind_tls(handler, certificate):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, certificate.with_suffix(".key"))
    return web_server(handler, context)


@contextmanager
def camera_url(scheme, folder, certificate):
    if scheme == "https":
        with behind_tls(partial(SimpleHTTPRequestHandler, directory=folder), certificate) as url:
            yield f"{url}/walker320.mp4"
        return

    class Relay(BaseRequestHandler):
        def handle(self):
            with suppress(OSError), socket.create_connection(("127.0.0.1", camera.port)) as plain:
                other = {plain: self.request, self.request: plain}
                while data := (ready := select(list(other), [], [])[0][0]).recv(1 << 16):
                    other[ready].sendall(data)

    with RtspCamera().start(folder / "walker320.mp4") as camera:  # noqa: SIM117
        with behind_tls(Relay, certificate) as url:
            yield f"{url.replace('https', 'rtsps')}/camera"


def frames(url, **stream):
    return len(list(edgetrack.track(url, detector="motion", max_frames=2, stream=stream)))


@pytest.mark.parametrize("scheme", ["https", "rtsps"])
def test_a_self_signed_camera_is_refused_until_it_is_trusted(scheme, folder):
    with camera_url(scheme, folder, folder / "camera.pem") as url:
        for trusted in ({}, {"ca_file": folder / "other.pem"}):
            with pytest.raises(edgetrack.InputError, match=r"self.signed.*stream\.ca_file"):
                frames(url, **trusted)
        assert frames(url, ca_file=folder / "camera.pem") == 2
        assert frames(url, verify_tls=False) == 2


def test_a_trusted_certificate_of_another_host_is_refused(folder):
    with (
        camera_url("https", folder, folder / "other.pem") as url,
        pytest.raises(edgetrack.InputError, match="mismatch"),
    ):
        frames(url, ca_file=folder / "other.pem")


def test_the_systems_authorities_are_trusted(folder, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(folder / "camera.pem"))
    with camera_url("https", folder, folder / "camera.pem") as url:
        assert frames(url) == 2


@pytest.mark.parametrize("name", ["absent.pem", "camera.key"])
def test_a_file_that_is_no_certificate_is_refused(folder, name):
    with pytest.raises(edgetrack.InputError, match="Give a PEM file"):
        frames("https://127.0.0.1:9/", ca_file=folder / name, wait=True)
