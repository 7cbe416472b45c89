"""Video, decoded by FFmpeg and shown the way a player shows it."""

from edgetrack.sources.video.file import VideoFile

__all__ = ["VideoFile"]
