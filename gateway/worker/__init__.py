"""The primary estimator in a child process that can be killed."""
