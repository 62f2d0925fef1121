"""`identify`: from a historian's export to a site file."""
