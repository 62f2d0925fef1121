"""Simulated studies that set our figures beside published ones. `softsensor study` runs them."""
