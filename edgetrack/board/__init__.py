"""What this machine is and has: a Jetson's identity and sensors, and `doctor`'s checks."""
