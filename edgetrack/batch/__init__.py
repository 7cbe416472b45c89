"""Tracking a folder of videos, on local processes or on a Ray cluster."""
