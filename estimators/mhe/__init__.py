"""Moving horizon estimation."""
