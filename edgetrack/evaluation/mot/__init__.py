"""Replaying the recorded detections of a MOTChallenge folder."""
