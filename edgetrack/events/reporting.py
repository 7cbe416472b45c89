"""Assembles counting, events and the live page for a run."""

from collections.abc import Mapping, Sequence, Set
from contextlib import ExitStack, closing
from typing import TYPE_CHECKING

from edgetrack.counting.counter import Counter
from edgetrack.counting.counts import Counts
from edgetrack.counting.output import CountsOutput
from edgetrack.counting.summary import FORMATS, SummaryFile
from edgetrack.errors import InputError, suggestion
from edgetrack.events.outputs import EventOutput, Listener
from edgetrack.outputs.base import Output
from edgetrack.outputs.opening import path_for
from edgetrack.result import Result
from edgetrack.settings import Settings
from edgetrack.sources import Source

if TYPE_CHECKING:
    from edgetrack.events.mqtt import Publisher
    from edgetrack.serve.server import Server


class Reporting:
    """Made before the model loads, so that a port in use or a wrong login is refused at once."""

    def __init__(self, settings: Settings, sources: Sequence[Source], resources: ExitStack) -> None:
        _check(settings, [source.name for source in sources])
        self._settings, self._sources, self._resources = settings, sources, resources
        self._counters: list[Counter] = []
        self._outputs: list[list[CountsOutput]] = [[] for _ in sources]
        self._listeners: list[Listener] = []
        self._server: Server | None = None
        publisher: Publisher | None = None
        if settings.mqtt:
            from edgetrack.events import broker, mqtt

            publisher = mqtt.Publisher(broker.Broker.parse(settings.mqtt), settings.mqtt_buffer)
            resources.callback(publisher.close)
            self._listeners.append(publisher.publish)
        if settings.serve:
            from edgetrack.serve import server

            self._server = server.Server(settings, sources, publisher)
            resources.callback(self._server.close)
            self._listeners.append(self._server.publish)

    def start(self, names: Mapping[int, str]) -> None:
        """`names` are the detector's classes."""
        self._counters = [
            Counter(self._settings.counting, source.name, names, source.live)
            for source in self._sources
        ]

    def outputs(self, index: int) -> list[Output]:
        """Opens the outputs of one source. The run's resources close them."""
        settings, source = self._settings, self._sources[index]
        outputs = self._outputs[index]

        def add(output: CountsOutput) -> None:
            outputs.append(self._resources.enter_context(closing(output)))

        if self._server:
            add(self._server.views[index])
        path = path_for(settings.events, source, settings) if settings.events else None
        add(EventOutput(path, self._listeners))
        if settings.counts:
            add(SummaryFile(path_for(settings.counts, source, settings), source.name))
        return list(outputs)

    def count(self, index: int, result: Result, alive_ids: Set[int]) -> None:
        result.counts = self._counters[index].update(result, alive_ids)

    def expire(self, index: int, time_s: float, alive_ids: Set[int]) -> Counts:
        """In place of `count` while a source gives no frame. Hand the result to `pass_on`."""
        return self._counters[index].expire(time_s, alive_ids)

    def pass_on(self, index: int, counts: Counts) -> None:
        for output in self._outputs[index]:
            output.take(counts)

    def record(self, index: int, stages_ms: Mapping[str, float], end_to_end_ms: float) -> None:
        if self._server:
            self._server.views[index].record({**stages_ms, "end_to_end": end_to_end_ms})


def _check(settings: Settings, names: list[str]) -> None:
    counting = settings.counting
    for placed in (*counting.lines, *counting.zones, *counting.ground):
        if placed.source is not None and placed.source not in names:
            raise InputError(
                f"The counting settings name the source {placed.source!r}, which this run does "
                f"not have. {suggestion(placed.source, names)} --source NAME=SOURCE names one."
            )
    if settings.events and settings.events.suffix.lower() != ".jsonl":
        raise InputError(f"--events {settings.events}: end the name in .jsonl.")
    if settings.counts and settings.counts.suffix.lower() not in FORMATS:
        raise InputError(f"--counts {settings.counts}: end the name in .json or .csv.")
    if settings.counts and not (counting.lines or counting.zones):
        raise InputError(
            "--counts has nothing to count. Set counting.lines or counting.zones with --config; "
            "the page of --serve writes them for you."
        )
