"""Noise that is not a zero-mean Gaussian: its distributions, and when each applies."""
