"""The table of outputs, and the list of those that a run has open.

To add an output, write a subclass of `Output` and give it a setting and a row in `_TABLE`.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from copy import deepcopy
from itertools import chain
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

from edgetrack.counting.shapes import for_source
from edgetrack.drawing.controls import Controls
from edgetrack.errors import InputError
from edgetrack.events import Event
from edgetrack.formats.writing import FileRotator, check_writable, lock_output
from edgetrack.outputs.base import Output
from edgetrack.outputs.checks import check_alerts, check_counting
from edgetrack.outputs.events import Listener
from edgetrack.outputs.tracks import GROUND_COLUMNS
from edgetrack.outputs.window import why_no_window
from edgetrack.result import MOTION_KEYS
from edgetrack.settings.live import RolloverSettings
from edgetrack.settings.model import OutputSettings
from edgetrack.settings.section import listed, seconds_in
from edgetrack.sources.base import PushedSource, Source, same_file, slug

if TYPE_CHECKING:
    from edgetrack.outputs.clips import ClipFolder
    from edgetrack.outputs.history.writer import Writer
    from edgetrack.outputs.mqtt import Publisher
    from edgetrack.outputs.serve.server import Server

log = logging.getLogger(__name__)

_PROFILE_FILES = ("latency.json", "latency.csv", "latency.html")


class UserOutputs(NamedTuple):
    """What a Python program passes in, besides its settings."""

    outputs: Sequence[Output] = ()
    on_event: Callable[[Any], object] | None = None
    on_track_end: Callable[[Any], object] | None = None


class _Opening(NamedTuple):
    """What one source's output is opened with."""

    run: "Outputs"
    source: Source
    path: Any  # of its file, if it writes one
    rotator: FileRotator | None

    def named_file(self) -> tuple[Path, str, FileRotator | None]:
        return self.path, self.source.name, self.rotator


class _Kind(NamedTuple):
    setting: str  # the setting that asks for it, or else an attribute of `Outputs`
    output: str  # its class or function, within this package. It is imported only if it is used.
    arguments: Callable[[_Opening], tuple]
    suffixes: tuple[str, ...] = ()  # of its file, if each source has one


_TABLE = (
    _Kind("clips", "clips:ClipRecorder", lambda o: (o.run.clip_folder, o.source, o.run.blurs)),
    _Kind(
        "home_assistant",
        "home_assistant:HomeAssistant",
        lambda o: (o.run.publisher, o.source, o.run.controls),
    ),
    _Kind(
        "tracks",
        "tracks:TracksFile",
        lambda o: (o.path, o.source, o.rotator, o.run.extra_columns(o.source)),
        (".txt", ".csv", ".jsonl"),
    ),
    _Kind("tracks", "tracks:CvatFile", lambda o: (o.path, o.source, o.rotator), (".xml",)),
    _Kind("track_summary", "track_summary:TrackSummary", lambda o: (o.path, o.rotator), (".csv",)),
    _Kind(
        "history",
        "history.output:HistoryOutput",
        lambda o: (o.run.history, o.source, o.run.controls),
    ),
    _Kind(
        "output",
        "video:VideoWriter",
        lambda o: (o.path, o.source.frame_rate, o.source.live, o.rotator, o.source),
        (".mp4", ".m4v", ".mov"),
    ),
    _Kind("show", "window:Window", lambda o: (o.source, o.run.controls)),
    _Kind("serve", "serve.server:Server.view", lambda o: (o.run.server, o.source)),
    _Kind("serve", "serve.server:Server.teaching", lambda o: (o.run.server, o.source)),
    _Kind("listeners", "events:EventSender", lambda o: (o.run.listeners,)),
    _Kind("events", "events:EventFile", lambda o: (o.path, o.rotator), (".jsonl",)),
    _Kind("counts", "events:SummaryFile", _Opening.named_file, (".json", ".csv")),
    _Kind("movements", "movements:MovementsFile", _Opening.named_file, (".csv",)),
    _Kind("paths", "paths:PathsFile", lambda o: (o.path, o.rotator), (".png",)),
    _Kind("on_event", "events:EventSender", lambda o: ([o.run.send_to_user],)),
    _Kind("on_track_end", "track_summary:TrackEndCallback", lambda o: (o.run.on_track_end,)),
)


class Outputs:
    """Each source's list of outputs, and the services that all of them share.

    The constructor starts the services, so that a port or a path in use is refused before the
    model loads. Files are opened by `open`. Every output is closed, even if another one fails.
    """

    def __init__(
        self,
        settings: OutputSettings,
        sources: Sequence[Source],
        controls: Controls,
        input_files: Sequence[Path] = (),
        user: UserOutputs | None = None,
        check_only: bool = False,
    ) -> None:
        self.settings: OutputSettings = settings
        self._input_files = input_files
        self.controls: Controls = controls
        self._user_outputs, on_event, on_track_end = user or UserOutputs()
        self.on_event = on_event and _until_it_fails(on_event)
        self.on_track_end: Any = on_track_end and _until_it_fails(on_track_end)
        self.blurs: bool = bool(getattr(settings, "blur", ()))
        self.need_counts = bool(settings.reports or on_event or on_track_end)
        self.listeners: list[Listener] = []  # of events: MQTT, the webhook and the server
        self.history: Writer | None = None
        self.server: Server | None = None
        self.publisher: Publisher | None = None
        self.clip_folder: ClipFolder | None = None
        self._sources = {source.name: source for source in sources}
        given = [source for source in sources if not source.from_page]
        self._only_source = given[0] if len(given) == 1 else None
        self._lists: dict[str, list[Output]] = {}
        self._closers: dict[str, ExitStack] = {}
        self._locks: dict[Path, ExitStack] = {}
        self._check(sources)
        check_counting(settings, sources)
        if check_only:
            return
        # A recording can be tracked again, so only the files of live sources are rotated.
        rollover = settings.rollover
        every_s = seconds_in(rollover.every) if rollover.every else None
        self.rotator = FileRotator(every_s, rollover.keep_days, rollover.max_gb)
        if rollover != RolloverSettings() and sources and not any(each.live for each in sources):
            log.warning("The rollover settings are for live sources, and this run has none.")
        with ExitStack() as services:
            services.callback(lambda: self._unlock(list(self._locks)))
            # A lock creates its folder, which should not be left behind if the model is refused.
            self._lock([p for p in self.paths() if p.parent.exists() or p == settings.history])
            self._start_services(services)
            self._services = services.pop_all()

    def open(self, recorder: Output | None, motion: bool, refined: bool) -> None:
        """`recorder` takes every source's timings. With `motion`, tracks have speed and heading."""
        self._first_outputs = [recorder] if recorder else []
        self._motion, self._refined = motion, refined
        self._lock(self.paths())
        self._closers[""] = ExitStack()
        for output in self._user_outputs:
            self._closers[""].callback(output.close)
        for source in self._sources.values():
            self._open_source(source)
        if self.publisher and self.settings.home_assistant:
            from edgetrack.outputs.home_assistant import go_online

            go_online(self.publisher)

    def add(self, source: Source) -> None:
        self._check([*self._sources.values(), source])
        self._sources = self._sources | {source.name: source}
        try:
            self._lock(self.paths())
            self._open_source(source)
        except BaseException:
            self.remove(source.name)
            raise

    def remove(self, name: str) -> None:
        source, outputs = self._sources[name], self._lists.get(name, ())
        self._sources = {key: each for key, each in self._sources.items() if key != name}
        self._lists = {key: each for key, each in self._lists.items() if key != name}
        with ExitStack() as resources:
            resources.callback(self._unlock, self._paths_of(source))
            if self.server:
                resources.callback(self.server.remove, source)
            resources.push(self._closers.pop(name, ExitStack()))
            for output in (each for each in outputs if each not in self._user_outputs):
                output.on_removal()

    def of(self, name: str) -> list[Output]:
        """The outputs that take this source's results."""
        return self._lists[name]

    def idle(self) -> None:
        for output in chain(*self._lists.values()):
            output.on_idle()

    @property
    def keep_run_open(self) -> bool:
        return any(output.keeps_run_open for output in chain(*self._lists.values()))

    def paths(self, sources: Iterable[Source] | None = None) -> list[Path]:
        """Every file that is written."""
        settings, sources = self.settings, self._sources.values() if sources is None else sources
        paths = [path for source in sources for path in self._paths_of(source)]
        if settings.profile:
            paths += [settings.profile / name for name in _PROFILE_FILES]
        return [*paths, settings.history] if settings.history else paths

    def extra_columns(self, source: Source) -> list[str]:
        """The columns of a CSV of tracks, after the usual ones."""
        columns, identities = [*MOTION_KEYS] if self._motion else [], self.settings.identities
        if identities or for_source(self.controls.counting.ground, source.name):
            columns += GROUND_COLUMNS
        columns += ["camera_track"] if identities else []
        return [*columns, "filled"] if self._refined else columns

    def send_to_user(self, events: Sequence[Event]) -> None:
        assert self.on_event
        for event in events:
            self.on_event(deepcopy(event))  # the other outputs share the original

    def close(self) -> None:
        """Finish the files. The services stay up, so that they can pass the last events on."""
        with ExitStack() as resources:
            for closer in self._closers.values():
                resources.push(closer)

    def close_services(self) -> None:
        self._services.close()

    def _start_services(self, services: ExitStack) -> None:
        settings, drawn, sources = self.settings, None, list(self._sources.values())
        if settings.history:
            from edgetrack.outputs.history.drawn import Drawn
            from edgetrack.outputs.history.writer import Writer

            self.history = Writer(settings.history, settings.history_days)
            services.callback(self.history.close)
            drawn = Drawn(settings.history, settings.shapes, list(self._sources))
            services.callback(drawn.close)
        self.controls.counting = drawn.at_start if drawn else settings.shapes
        check_alerts(settings, self.controls.counting, sources)
        if settings.clips:
            from edgetrack.outputs.clips import ClipFolder

            self.clip_folder = ClipFolder(settings.clips, settings.clips_max_gb)
            services.callback(self.clip_folder.close)
        if settings.webhook:
            from edgetrack.outputs.webhook import Webhook

            webhook = services.enter_context(closing(Webhook(settings.webhook)))
            self.listeners.append(webhook.publish)
        if settings.mqtt:
            from edgetrack.outputs.home_assistant import last_will
            from edgetrack.outputs.mqtt import Broker, Publisher

            broker = Broker.parse(settings.mqtt)
            will = last_will(broker) if settings.home_assistant else None
            self.publisher = Publisher(broker, settings.mqtt_buffer, settings.mqtt_client_id, will)
            self.listeners.append(services.enter_context(closing(self.publisher)).publish)
        if settings.serve:
            from edgetrack.outputs.serve.server import Server

            self.server = Server(
                settings, sources, self.controls, self.publisher, self.history, drawn
            )
            self.listeners.append(services.enter_context(closing(self.server)).publish)

    def _open_source(self, source: Source) -> None:
        closer = self._closers[source.name] = ExitStack()
        outputs, rotator = [], self.rotator if source.live else None
        for kind, path in self._wanted(source):
            arguments = kind.arguments(_Opening(self, source, path, rotator))
            outputs.append(resolve_name(f"edgetrack.outputs.{kind.output}")(*arguments))
            closer.callback(outputs[-1].close)
        # The user's come last, so that the files have the frame on which one of those fails.
        outputs = [*self._first_outputs, *outputs, *self._user_outputs]
        self._lists = self._lists | {source.name: outputs}

    def _wanted(self, source: Source) -> Iterator[tuple[_Kind, Path | None]]:
        for kind in _TABLE:
            owner = self.settings if kind.setting in OutputSettings.model_fields else self
            if not (value := getattr(owner, kind.setting)):
                continue
            if not kind.suffixes:
                yield kind, None
            for path in listed(value) if kind.suffixes else ():
                if path.suffix.lower() in kind.suffixes:
                    yield kind, self._path_for(path, source)

    def _paths_of(self, source: Source) -> list[Path]:
        return [path for _, path in self._wanted(source) if path]

    def _path_for(self, path: Path, source: Source) -> Path:
        """With several sources, each has its own file: `out.csv` becomes `out-NAME.csv`."""
        if "{source}" in str(path):
            return Path(str(path).replace("{source}", slug(source.name)))
        if source is self._only_source:
            return path
        return path.parent / f"{path.stem}-{slug(source.name)}{path.suffix}"

    def _lock(self, paths: Iterable[Path]) -> None:
        for path in paths:
            if path not in self._locks:
                held = ExitStack()
                held.enter_context(lock_output(path))
                self._locks[path] = held

    def _unlock(self, paths: Iterable[Path]) -> None:
        for path in paths:
            self._locks.pop(path, ExitStack()).close()

    def _check(self, sources: Sequence[Source]) -> None:
        """Refuse the outputs that cannot be written or would destroy an input. Writes nothing."""
        settings = self.settings
        if settings.show and (reason := why_no_window()):
            raise InputError(
                f"--show cannot open a window: {reason}. Use --no-show, and --output to keep a "
                "video."
            )
        if settings.history and "{source}" in str(settings.history):
            raise InputError("--history takes no {source}: one file holds every source.")
        cameras = [each for each in sources if each.live and not isinstance(each, PushedSource)]
        for path in settings.tracks:
            if path.suffix.lower() == ".xml" and cameras:
                raise InputError(
                    f"--tracks {path}: CVAT's format belongs to a recording, and "
                    f"{cameras[0].name} is live. Record it, and track the recording."
                )
        readers = [reader for source in sources for reader in (source, source.lidar) if reader]
        for setting in dict.fromkeys(kind.setting for kind in _TABLE if kind.suffixes):
            suffixes = [end for kind in _TABLE if kind.setting == setting for end in kind.suffixes]
            for path in listed(getattr(settings, setting)):
                if path.suffix.lower() not in suffixes:
                    self._check_target(path, readers)  # which names the graver fault, if any
                    flag, choices = setting.replace("_", "-"), " or ".join(suffixes)
                    raise InputError(f"--{flag} {path}: end the name in {choices}.")
        targets = self.paths(sources)
        for place, target in enumerate(targets):
            if target not in self._locks:
                self._check_target(target, readers)
            if any(same_file(target, other) for other in targets[:place]):
                raise InputError(f"Two outputs would write {target}. Give each its own name.")

    def _check_target(self, target: Path, readers: Sequence[Any]) -> None:
        if target != self.settings.history or not target.is_file():  # only SQLite may open that
            check_writable(target)
        is_input = any(same_file(target, file) for file in self._input_files)
        if is_input or any(reader.reads(target) for reader in readers):
            raise InputError(f"The output {target} is an input of this run. Choose another name.")


def _until_it_fails(callback: Callable[[Any], object]) -> Callable[[Any], None]:
    """Its exception ends the run, and must not be replaced by a second one as the run closes."""
    failed = False

    def call(value: Any) -> None:
        nonlocal failed
        if not failed:
            failed = True
            callback(value)
            failed = False

    return call
