"""Live sources, which deliver frames at their own pace: cameras, streams and pipelines."""
