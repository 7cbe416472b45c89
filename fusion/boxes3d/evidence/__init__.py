"""The 3D `default` tracker: both sensors correct the same tracks, and add to their evidence."""
