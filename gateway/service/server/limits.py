"""What one client may ask for. `docs/security.md` states each."""

MESSAGE_BYTES = 256 * 1024
"""Of a request or a response."""
CHUNK_BYTES = 65_535
HANDSHAKE_BYTES = 16 * 1024
"""Of a message from a client that has not logged in."""
LOGIN_SECONDS = 10.0
LOGGING_IN = 20
"""Connections at one time. Another one displaces the oldest, so that idle ones cannot lock anyone out."""
SESSION_SECONDS = 120.0
"""The longest silence."""
WRONG_PASSWORD_SECONDS = 1.0

OPERATIONS = 1000
"""Nodes or items in a request."""
HISTORY_NODES = 100
HISTORY_VALUES = 2000
"""In a response; a continuation point leads to the rest."""
METHOD_CALLS = 10
SLOW_REQUESTS = 4
"""History reads and calls that are under way."""
REFERENCES = 1000
"""Of a browsed node, likewise."""

PUBLISHING_MILLISECONDS = (10.0, 60_000.0)
QUEUE_LENGTH = 1000
QUEUED_VALUES = 50_000
"""Over all of a client's items."""
UNACKNOWLEDGED = 10
SPARE_PUBLISH_REQUESTS = 20
FILTER_PARTS = 200
"""Select clauses and operands of an event filter."""
