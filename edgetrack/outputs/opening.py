"""The list of outputs that the settings ask for. Optional ones are imported only if used."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from edgetrack.drawing.controls import Controls
from edgetrack.outputs.base import Output
from edgetrack.outputs.counts import SummaryFile
from edgetrack.outputs.events import EventOutput, Listener
from edgetrack.outputs.tracks import TracksFile
from edgetrack.settings.model import OutputSettings
from edgetrack.sources.base import Source, slug


def path_for(path: Path, source: Source, sources: Sequence[Source]) -> Path:
    """With several sources, each has its own file: `out.csv` becomes `out-NAME.csv`."""
    if "{source}" in str(path):
        return Path(str(path).replace("{source}", slug(source.name)))
    if len(sources) > 1:
        return path.parent / f"{path.stem}-{slug(source.name)}{path.suffix}"
    return path


def open_outputs(
    settings: OutputSettings, sources: Sequence[Source], resources: ExitStack
) -> Callable[[Controls, bool], list[Output]]:
    """Starts MQTT and the server now, so that a port in use is refused before the model loads.

    The function that it returns opens the files and gives the whole list. `resources` closes each
    output, whatever happens to the others.
    """
    listeners: list[Listener] = []
    views: list[Output] = []
    publisher = None
    if settings.mqtt:
        from edgetrack.outputs.mqtt.broker import Broker
        from edgetrack.outputs.mqtt.publisher import Publisher

        publisher = Publisher(Broker.parse(settings.mqtt), settings.mqtt_buffer)
        listeners.append(resources.enter_context(closing(publisher)).publish)
    if settings.serve:
        from edgetrack.outputs.serve.server import Server

        server = resources.enter_context(closing(Server(settings, sources, publisher)))
        listeners.append(server.publish)
        views += server.views

    def of_source(source: Source, controls: Controls, motion: bool) -> Iterator[Output]:
        for path in settings.tracks:
            yield TracksFile(path_for(path, source, sources), motion)
        if settings.output:
            from edgetrack.outputs.video import VideoWriter

            path = path_for(settings.output, source, sources)
            yield VideoWriter(path, source.frame_rate, endless=source.live)
        if settings.show:
            from edgetrack.outputs.window import Window

            yield Window(f"edgetrack: {source.name}", controls, paced=source.generated)
        yield from (view for view in views if view.source is source)
        if settings.events or listeners:
            events = settings.events and path_for(settings.events, source, sources)
            yield EventOutput(events, listeners)
        if settings.counts:
            yield SummaryFile(path_for(settings.counts, source, sources), source.name)

    def open_files(controls: Controls, motion: bool) -> list[Output]:
        outputs = []
        for source in sources:
            for output in of_source(source, controls, motion):
                output.source = source
                outputs.append(resources.enter_context(closing(output)))
        return outputs

    return open_files
