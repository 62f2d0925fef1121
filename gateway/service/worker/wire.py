"""Messages between the daemon and its own child, over a socket pair that nobody else holds."""

import pickle
import struct

LENGTH = struct.Struct("<Q")


def frame(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return LENGTH.pack(len(body)) + body
