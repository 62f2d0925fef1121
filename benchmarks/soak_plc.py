"""The soak's PLC. It serves the newest row that it was sent, so the simulated plant outlives it.

Arguments: its endpoint, its socket's descriptor, and how many other namespaces come before the plant's.
"""

import asyncio
import contextlib
import gc
import json
import logging
import socket
import sys
from datetime import UTC, datetime

from asyncua import ua

from gateway.service.opcua.listener import new_server

TAGS = [
    "omega_F1",
    "omega_F2",
    "omega_B1",
    "refill_F1",
    "refill_F2",
    "M_F1",
    "M_F2",
    "F_B1_out",
    "C_B1_out",
    "Beat",
]
WRITTEN = {"SoftSensor.C_B1_out": 0.0, "SoftSensor.Valid": False, "SoftSensor.Heartbeat": 0.0}
DECOY = 0.5  # in each other namespace, under the same names


async def main(endpoint, descriptor, others):
    server = await new_server(endpoint, "Soak PLC")
    for uri in [*(f"urn:other:{number}" for number in range(int(others))), "urn:softsensor:plant"]:
        index = await server.register_namespace(uri)
        for name, value in (dict.fromkeys(TAGS, DECOY) | WRITTEN).items():
            node = await server.nodes.objects.add_variable(ua.NodeId(name, index), f"{index}:{name}", value)
            await node.set_writable(name in WRITTEN)
    gc.freeze()
    rows, listening = socket.socket(fileno=int(descriptor)), False
    rows.setblocking(False)
    while True:
        newest = await asyncio.get_running_loop().sock_recv(rows, 4096)
        with contextlib.suppress(BlockingIOError):
            while True:
                newest = rows.recv(4096)
        stamp, values, bad = json.loads(newest)
        for name in TAGS:
            status = ua.StatusCode(ua.StatusCodes.BadSensorFailure if name == bad else ua.StatusCodes.Good)
            data = ua.DataValue(ua.Variant(values[name]), status, datetime.fromtimestamp(stamp, UTC))
            await server.write_attribute_value(ua.NodeId(name, index), data)
        if not listening:
            await server.start()
            print(listening := True, flush=True)


if __name__ == "__main__":
    logging.disable()
    asyncio.run(main(*sys.argv[1:]))
