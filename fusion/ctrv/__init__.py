"""Tracking in a moving vehicle's frame, at constant turn rate and velocity."""
