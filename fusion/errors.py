"""The error that this package raises for bad input."""


class FusionError(ValueError):
    """A calibration, a scan or a setting is wrong. The message names the cause and the fix."""
