"""Running the network only where and when it is needed, with optical flow in between."""
