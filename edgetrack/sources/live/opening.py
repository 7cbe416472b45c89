"""Opening a stream by its address."""

from functools import partial

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live import stream_decoder
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.certificates import tls_options
from edgetrack.sources.live.stream import Connect, Stream
from edgetrack.sources.live.web import request


def open_stream(text: str, settings: StreamSettings, fps: float | None = None) -> Stream:
    """`fps` is for an address that gives stills, which have no rate of their own."""
    address = StreamAddress.parse(text)
    tls_options(settings)  # a wrong setting is refused now, not tried again for ever
    connect: Connect = partial(stream_decoder.pictures, address)
    if address.scheme.startswith("http"):
        connect = partial(request.pictures, address, fps)
    return Stream(address.host, settings, connect, address.account)
