"""`calibrate`: from a site and recorded runs to a better site file."""
