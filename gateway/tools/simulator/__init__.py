"""A simulated plant, as an OPC UA server or as a file."""
