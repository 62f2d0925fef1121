"""Recursive filters, whose run time is bounded."""
