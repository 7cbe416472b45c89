"""A frame's way from its source to the outputs. Start reading at `CameraGroup.process`."""
