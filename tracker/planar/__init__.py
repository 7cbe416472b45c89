"""The 2D box tracker: one table of tracks, and the compiled parts that presets choose among."""
