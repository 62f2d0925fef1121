"""Fits a model's constants and its sensors' noise to recorded runs."""
