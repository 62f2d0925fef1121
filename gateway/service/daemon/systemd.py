"""systemd's notification protocol, sd_notify(3). Without NOTIFY_SOCKET it does nothing."""

import contextlib
import os
import socket
import time

_PERIODS_OF_GRACE = 3


class ServiceManager:
    def __init__(self) -> None:
        address = os.environ.pop("NOTIFY_SOCKET", "")  # children must not speak for the service
        self._address = "\0" + address[1:] if address.startswith("@") else address

    def ready(self, period: float) -> None:
        """Also stretches a watchdog that is too short for a slow site to feed."""
        needed, current = int(_PERIODS_OF_GRACE * period * 1e6), os.environ.get("WATCHDOG_USEC", "")
        if current.isdecimal() and 0 < int(current) < needed:
            self._send(f"WATCHDOG_USEC={needed}")
        self._send("READY=1")

    def reloading(self) -> None:
        self._send(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")

    def feed_watchdog(self) -> None:
        self._send("WATCHDOG=1")

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, message: str) -> None:
        if self._address:
            with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
                sender.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)
