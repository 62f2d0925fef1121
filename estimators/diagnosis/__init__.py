"""Which sensors to distrust, and which outputs that touches."""
