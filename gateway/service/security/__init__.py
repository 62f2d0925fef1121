"""Our certificate, the trust lists, and passwords."""
