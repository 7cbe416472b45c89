"""Recorded LiDAR scans: finding them, pairing them with frames, and loading them."""
