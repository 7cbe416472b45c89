"""The launch file and the RViz configuration."""
