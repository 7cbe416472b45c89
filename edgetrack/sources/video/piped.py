"""A video on standard input."""

import os
import select
import threading
from pathlib import Path
from uuid import uuid4

import av

from edgetrack.errors import InputError
from edgetrack.sources.video.decoder import open_container
from edgetrack.sources.video.file import VideoFile

_POLL_S = 0.1


class _Input:
    """Ends early once it is closed, even if the program that writes it is silent."""

    def __init__(self) -> None:
        self.ended = threading.Event()

    def read(self, count: int) -> bytes:
        while not self.ended.is_set():
            if os.name == "nt" or select.select([0], [], [], _POLL_S)[0]:
                return os.read(0, count)
        return b""


class PipedVideo(VideoFile):
    """No frame is lost: the program that writes it waits for the tracker."""

    def __init__(self, fps: float | None = None) -> None:
        self._input = _Input()
        super().__init__(Path("standard input"), fps)
        self.name, self.has_sound = "stdin", False

    def _open(self) -> "av.container.InputContainer":
        if os.isatty(0):
            raise InputError(
                "--source - reads a video from a pipe, as in: cat a.mkv | edgetrack ..."
            )
        try:
            # A playlist from the pipe must not name files or addresses.
            return open_container(self._input, container_options={"protocol_whitelist": "none"})
        except (av.FFmpegError, OSError):
            raise self._undecodable() from None

    def _undecodable(self) -> InputError:
        return InputError(
            "Standard input holds no video that can be decoded. Send one that plays without "
            "seeking, such as Matroska, MPEG-TS or MJPEG; most mp4 files need their own name."
        )

    def _digest(self) -> str:
        return uuid4().hex  # nothing shows whether it is the same video as last time

    def reads(self, path: Path) -> bool:
        return path.is_file() and os.path.samestat(path.stat(), os.fstat(0))

    def close(self) -> None:
        """Another thread may still be reading, so the container is left to go with this object."""
        self._input.ended.set()
