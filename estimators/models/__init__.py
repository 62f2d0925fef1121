"""The one model type, its sources, and its discrete-time form."""
