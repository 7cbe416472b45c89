"""The commands that work on recorded or simulated data."""
