"""Replaying recorded detections, and scoring, comparing and tuning trackers on them."""
