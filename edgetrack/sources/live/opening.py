"""Opening a stream by its address."""

from functools import partial

from edgetrack.settings.live import StreamSettings
from edgetrack.sources.live import stream_decoder, web
from edgetrack.sources.live.address import StreamAddress
from edgetrack.sources.live.stream import Connect, Stream
from edgetrack.sources.live.stream_decoder import tls_options


def open_stream(text: str, settings: StreamSettings, fps: float | None = None) -> Stream:
    """`fps` is for an address that gives stills, which have no rate of their own."""
    address = StreamAddress.parse(text)
    tls_options(settings)  # a wrong setting is refused now, not tried again for ever
    connect: Connect = partial(stream_decoder.pictures, address)
    if address.scheme.startswith("http"):
        connect = partial(web.pictures, address, fps)
    return Stream(address.host, settings, connect, address.account)
