"""Prometheus metrics, gathered when they are asked for."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from edgetrack.outputs.serve.view import View

if TYPE_CHECKING:
    from edgetrack.outputs.mqtt import Publisher

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_Family = type[CounterMetricFamily] | type[GaugeMetricFamily]

_PER_SOURCE: list[tuple[_Family, str, str, Callable[[View], float]]] = [
    (GaugeMetricFamily, "source_up", "1 while frames come.", lambda v: v.status == "up"),
    (GaugeMetricFamily, "fps", "Frames tracked a second.", lambda v: v.speed()[0]),
    (GaugeMetricFamily, "tracks", "Tracks in view.", lambda v: len(v.tracks()["tracks"])),
    (CounterMetricFamily, "frames", "Frames tracked.", lambda v: v.frames),
    (CounterMetricFamily, "frames_dropped", "Frames passed over.", lambda v: v.dropped),
    (CounterMetricFamily, "reconnections", "Returns.", lambda v: v.source.reconnections),
    (CounterMetricFamily, "pictures", "Pictures made for viewers.", lambda v: v.encoded),
]
_PER_ZONE: list[tuple[_Family, str, str]] = [
    (CounterMetricFamily, "entries", "Tracks that entered."),
    (CounterMetricFamily, "exits", "Tracks that left, or ended inside."),
    (GaugeMetricFamily, "occupancy", "Tracks inside."),
    (GaugeMetricFamily, "mean_dwell_s", "The mean time that those who left had stayed."),
]


class Metrics(Collector):
    def __init__(self, views: Sequence[View], publisher: "Publisher | None") -> None:
        self._views, self._publisher = views, publisher
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        for kind, name, meaning, value in _PER_SOURCE:
            family = kind(f"edgetrack_{name}", meaning, labels=["source"])
            for view in self._views:
                family.add_metric([view.source.name], float(value(view)))
            yield family
        yield self._stages()
        yield from self._counts()
        if mqtt := self._publisher:
            yield GaugeMetricFamily("edgetrack_mqtt_up", "1 while connected.", int(mqtt.connected))
            yield GaugeMetricFamily("edgetrack_mqtt_buffered", "Events that wait.", mqtt.buffered)
            yield CounterMetricFamily("edgetrack_mqtt_dropped", "Events lost.", mqtt.dropped)

    def _stages(self) -> Metric:
        name = "edgetrack_stage_seconds"
        family = Metric(name, "Time in each stage; quantiles are of recent frames.", "summary")
        for view in self._views:
            recent = view.speed()[1]
            for stage, (count, total_ms) in view.totals().items():
                labels = {"source": view.source.name, "stage": stage}
                family.add_sample(f"{name}_count", labels, count)
                family.add_sample(f"{name}_sum", labels, total_ms / 1000)
                for key, ms in recent.get(stage, {}).items():
                    quantile = str(int(key[1:]) / 100)
                    family.add_sample(name, {**labels, "quantile": quantile}, ms / 1000)
        return family

    def _counts(self) -> Iterator[Metric]:
        counted = [(view.source.name, view.counts()) for view in self._views]
        crossings = CounterMetricFamily(
            "edgetrack_line_crossings",
            "Tracks that crossed.",
            labels=["source", "line", "class", "direction"],
        )
        for source, counts in counted:
            for name, line in counts["lines"].items():
                for label, figures in line["classes"].items():
                    for direction in ("in", "out"):
                        crossings.add_metric([source, name, label, direction], figures[direction])
        yield crossings
        for kind, key, meaning in _PER_ZONE:
            metric = f"edgetrack_zone_{key}".replace("dwell_s", "dwell_seconds")
            family = kind(metric, meaning, labels=["source", "zone", "class"])
            for source, counts in counted:
                for name, zone in counts["zones"].items():
                    for label, figures in zone["classes"].items():
                        if figures[key] is not None:
                            family.add_metric([source, name, label], figures[key])
            yield family
