"""What happens to a frame (`step.py`), and the threads that run it (`run.py`)."""
