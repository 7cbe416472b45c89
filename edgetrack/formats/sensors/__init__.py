"""Calibration, point clouds and GPS/IMU records."""
