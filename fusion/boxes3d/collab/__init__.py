"""`collab3d`: Feng, Liu and Liu, Sensors 25(23) 7351, 2025."""
