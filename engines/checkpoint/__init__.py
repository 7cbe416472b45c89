"""Ultralytics' `.pt` checkpoints, read without torch and without running any of their code."""
