"""Fitting the constants of the 2D `default`."""
