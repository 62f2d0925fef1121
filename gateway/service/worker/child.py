"""The child process. It is sent a recipe, says that it is ready, then calls methods of what it made."""

import contextlib
import ctypes
import gc
import pickle
import signal
import socket
import sys
from typing import Any, BinaryIO

from gateway.service.worker.wire import LENGTH, frame

_PR_SET_PDEATHSIG = 1


def end_with_parent(ending: signal.Signals) -> None:
    """Have Linux send `ending` when the parent dies, even if this process is stuck."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ending.value)


def _receive(stream: BinaryIO) -> Any:
    header = stream.read(LENGTH.size)
    if len(header) < LENGTH.size:
        raise EOFError
    return pickle.loads(stream.read(LENGTH.unpack(header)[0]))


def main() -> None:
    end_with_parent(signal.SIGKILL)
    with (
        socket.socket(fileno=int(sys.argv[1])) as link,
        link.makefile("rb") as stream,
        contextlib.suppress(EOFError, ConnectionError),
    ):
        worker = _receive(stream)()
        gc.freeze()
        link.sendall(frame(worker.compiled))
        while True:
            method, argument = _receive(stream)
            link.sendall(frame(getattr(worker, method)(argument)))


if __name__ == "__main__":
    main()
