"""`ctrv` in the frame loop: from a camera's boxes, raw scans and the GPS/IMU to absolute motion."""
