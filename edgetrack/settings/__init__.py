"""Typed settings. Flags win over `--set`, that over the file, and the file over the defaults."""

from edgetrack.settings.loading import load_settings
from edgetrack.settings.model import Settings

__all__ = ["Settings", "load_settings"]
