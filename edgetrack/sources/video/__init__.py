"""Video, decoded by FFmpeg and shown the way a player shows it."""
