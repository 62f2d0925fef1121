"""An example of a consumer of our tags. It drives the simulated plant only, and is no part of the daemon."""
