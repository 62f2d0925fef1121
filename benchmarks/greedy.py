"""What greedy clients cost a well-behaved one. Run it with `make bench-greedy`.

Our daemon publishes every 100 ms. So does the peer, asyncua's server as it comes, with nothing else to do.
"""

import asyncio
import contextlib
import logging
import subprocess
import sys
import tempfile
from datetime import UTC, datetime, timedelta

import numpy as np
from asyncua import Client, ua

from benchmarks.live import listening
from gateway.service.opcua.listener import data_value, new_server
from tests.live.rig import free_endpoints

PERIOD, SECONDS = 0.1, 30


async def serve_as_the_peer(endpoint):
    server, loop = await new_server(endpoint, "peer"), asyncio.get_running_loop()
    index = await server.register_namespace("urn:softsensor")
    tags = [ua.NodeId(f"Status.{name}", index) for name in ("SolveTime", "Heartbeat")]
    for tag in tags:
        await server.nodes.objects.add_variable(tag, f"{index}:{tag.Identifier}", 0.0)
    async with server:
        began = loop.time()
        for count in range(10**9):
            await asyncio.sleep(began + count * PERIOD - loop.time())
            due = datetime.now(UTC) - timedelta(seconds=loop.time() - began - count * PERIOD)
            for tag in tags:
                await server.write_attribute_value(
                    tag, data_value(float(count), ua.VariantType.Double, "Good", due)
                )


class Delays:
    def __init__(self):
        self.rows = []

    def datachange_notification(self, node, value, data):
        stamps = data.monitored_item.Value
        if due := stamps.SourceTimestamp:
            self.rows.append(
                [(end - due).total_seconds() for end in (stamps.ServerTimestamp, datetime.now(UTC))]
            )


async def measure(name, endpoint, page):
    await listening(int(endpoint.rpartition(":")[2]))
    async with Client(endpoint, 120, 600) as client:
        delays, index = Delays(), await client.get_namespace_index("urn:softsensor")
        heartbeat = client.get_node(ua.NodeId("Status.Heartbeat", index))
        await (await client.create_subscription(10, delays)).subscribe_data_change(heartbeat, queuesize=1000)
        await asyncio.sleep(5)
        greed = ["nice", "-n19", sys.executable, "-m", "tests.live.greed", endpoint, page, str(SECONDS)]
        for load, command in (("quiet", ["sleep", str(SECONDS)]), ("greedy clients", greed)):
            delays.rows.clear()
            await (
                await asyncio.create_subprocess_exec(*command, stdout=sys.stderr, stderr=subprocess.DEVNULL)
            ).wait()
            await client.nodes.server_state.read_value()
            await asyncio.sleep(1)
            rows = np.array(delays.rows) * 1e3
            cells = [f"{value:.3g}" for column in rows.T for value in (np.median(column), column.max())]
            late = (rows[:, 0] > PERIOD * 1e3).sum()
            print(f"| {name}, {load} | {' | '.join(cells)} | {late} of {len(rows)} |")


@contextlib.contextmanager
def running(*arguments):
    process = subprocess.Popen([sys.executable, "-m", *arguments], stderr=subprocess.DEVNULL)
    try:
        yield
    finally:
        process.kill()
        process.wait()


async def main():
    plant, own, peer, page = free_endpoints(4)
    page = page.removeprefix("opc.tcp://")
    print("| Server | Published, median ms | Longest | Received, median ms | Longest | Over a period late |")
    print("|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as store:
        keys = {"period": PERIOD, "deadline": PERIOD / 2, "divert.lookahead": 5 * PERIOD, "store.path": store}
        keys |= {"sources.plc.endpoint": plant, "server.endpoint": own, "web.listen": page}
        options = ["feeder_blender", *(f"--set={key}={value}" for key, value in keys.items())]
        with running("gateway", "simulate", *options), running("gateway", "run", *options):
            await measure("Ours", own, page)
    with running("benchmarks.greedy", peer):
        await measure("asyncua's", peer, page)


if __name__ == "__main__":
    logging.disable()
    asyncio.run(serve_as_the_peer(sys.argv[1]) if sys.argv[1:] else main())
