from urllib.parse import unquote, urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edgetrack.errors import InputError, redact
from edgetrack.sources.live.address import StreamAddress, split_name
from support.cli import refused, run_cli

passwords = st.text("ab1@:/?#&= '\"é+$", max_size=8).map(lambda text: f"{text}SECRET{text[::-1]}")


@settings(derandomize=True, deadline=None, database=None)
@given(passwords)
def test_any_password_reaches_its_own_host_or_is_refused_and_is_never_shown(password):
    url = f"rtsp://admin:{password}@127.0.0.1:8554/main?channel=1"
    assert "SECRET" not in redact(f"Cannot open '{url}'.")
    try:
        address = StreamAddress.parse(url)
    except InputError as error:
        assert "SECRET" not in str(error)
        return
    parts = urlsplit(address.url)
    assert (unquote(parts.password), parts.hostname) == (password, "127.0.0.1")
    assert "SECRET" not in f"{address} {address!r}"


@pytest.mark.parametrize(
    "text",
    [
        "http://127.0.0.1/video.cgi?user=admin&pwd=SECRET",
        "rtsp://127.0.0.1/user=admin&password=SECRET&channel=1",
        "rtsp:/admin:SECRET@127.0.0.1",
        "The source 'admin:SECRET@127.0.0.1/main' does not exist.",
        'rtspsrc user-id=admin user-pw="my SECRET" ! fakesink',
        "rtspsrc user-pw='my SECRET' ! fakesink",
    ],
)
def test_redaction(text):
    assert "SECRET" not in redact(text)


@pytest.mark.parametrize(
    "text",
    [
        "--set takes key=value, such as tracker.max_age=10, not 'x'.",
        "Cannot write /data/me@work/clip@2x.mp4: no room.",
        "export EDGETRACK_TOKEN=$(openssl rand -hex 16)",
        "Serving on http://127.0.0.1:8080/",
    ],
)
def test_redaction_leaves_other_messages_alone(text):
    assert redact(text) == text


def test_a_password_may_come_from_the_environment(monkeypatch):
    url = "rtsp://admin:${GATE_PASSWORD}@127.0.0.1/main"
    monkeypatch.delenv("GATE_PASSWORD", raising=False)
    with pytest.raises(InputError, match="GATE_PASSWORD"):
        StreamAddress.parse(url)
    monkeypatch.setenv("GATE_PASSWORD", "50%25/@:#")
    assert unquote(urlsplit(StreamAddress.parse(url).url).password) == "50%25/@:#"


@pytest.mark.parametrize("url", ["rtsp://", "rtsp://a:99999/", "http://a b/", "http://a/?to=b@c"])
def test_bad_addresses_are_refused(url):
    with pytest.raises(InputError):
        StreamAddress.parse(url)


@pytest.mark.parametrize(
    "arguments", [["--source", "rstp://{}"], ["rtsp://{}"], ["--no-show", "rtsp://{}"]]
)
def test_a_mistyped_command_does_not_repeat_the_password(arguments):
    done = run_cli(*(word.format("admin:SECRET@127.0.0.1/main") for word in arguments))
    refused(done)
    assert "SECRET" not in done.stdout + done.stderr


def test_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "take=2.mp4").touch()
    assert split_name("gate=rtsp://127.0.0.1/?a=b") == ("gate", "rtsp://127.0.0.1/?a=b")
    for text in ("take=2.mp4", "rtsp://127.0.0.1/?a=b", "v4l2src device=/dev/video0 ! appsink"):
        assert split_name(text) == (None, text)
