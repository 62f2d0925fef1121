"""Numerics only: models, losses, filters, moving horizon estimation and diagnosis.

Nothing here opens a socket or reads a clock. The product's public surface is the command line, the site
file and the tags; these modules are internal.
"""
