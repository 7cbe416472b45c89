"""The errors that this package raises for a model that cannot run."""

from pathlib import Path

from tracker.errors import InputError


class EngineError(InputError):
    """The model cannot run as asked. The message gives the cause and the fix."""


class UnreadableModelError(EngineError):
    """The file is not a model of the kind that its suffix indicates."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"{path} is not a model that can be loaded ({cause}). Give a .pt, .onnx or OpenVINO "
            "model; a detector must be YOLOv8 or later."
        )


class MetadataError(EngineError):
    """A key in the model's metadata has an invalid value."""

    def __init__(self, key: str) -> None:
        super().__init__(
            f"The model's metadata is damaged: '{key}' is not valid. Export it again: edgetrack "
            "export --model MODEL.pt --format onnx"
        )
