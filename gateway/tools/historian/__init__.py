"""Recorded data in files."""
