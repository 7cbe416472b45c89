"""The error that this package raises for bad input."""

from tracker.errors import InputError


class FusionError(InputError):
    """A calibration, a scan or a setting is wrong. The message names the cause and the fix."""
