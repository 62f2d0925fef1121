"""Stored samples as a CSV file, and the replay that reproduces what was published for them."""
