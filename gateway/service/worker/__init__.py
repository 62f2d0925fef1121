"""The engine's heavy work, in child processes that can be killed."""
