"""The distance to each tracked box, from a LiDAR scan."""
