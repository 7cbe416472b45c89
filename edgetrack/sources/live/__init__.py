"""Sources that do not wait for their reader: cameras, network streams and pipelines."""
