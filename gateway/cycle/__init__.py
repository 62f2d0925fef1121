"""From a sample to a result, with no I/O. `run` and `replay` share it."""
