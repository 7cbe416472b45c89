"""Fitting the constants of the 3D `default`."""
