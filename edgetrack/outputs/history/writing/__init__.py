"""From a run's results to the file."""
