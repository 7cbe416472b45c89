"""Tracking of 3D boxes."""
