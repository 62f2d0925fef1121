"""The daemon against the simulated extended line at a 20 ms period. Run it with `make bench-live`.

A subscriber watches as a DCS would. Pass the number of seconds to run for; it fails if a target is missed.
"""

import asyncio
import contextlib
import socket
import subprocess
import sys
import time

import numpy as np
import psutil
from asyncua import Client, ua

PERIOD = 0.020


class Watcher:
    def __init__(self):
        self.beats, self.overruns, self.first_estimate = [], [], None

    def datachange_notification(self, node, value, data):
        stamps, tag = data.monitored_item.Value, node.nodeid.Identifier
        if tag == "Status.Heartbeat" and stamps.SourceTimestamp:
            self.beats.append((value, (stamps.ServerTimestamp - stamps.SourceTimestamp).total_seconds()))
        elif tag == "Status.Overruns":
            self.overruns.append(value)
        elif tag.startswith("Estimates") and value is not None and self.first_estimate is None:
            self.first_estimate = time.monotonic()


@contextlib.contextmanager
def running(*arguments):
    process = subprocess.Popen([sys.executable, "-m", "gateway", *arguments], stderr=subprocess.DEVNULL)
    try:
        yield psutil.Process(process.pid)
    finally:
        process.terminate()
        process.wait()


async def listening(port):
    async with asyncio.timeout(60):
        while True:
            with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return
            await asyncio.sleep(0.05)


async def watch(port, options, seconds):
    watcher, launched, resident = Watcher(), time.monotonic(), 0
    with running("run", *options) as daemon:
        await listening(port)
        client = Client(f"opc.tcp://127.0.0.1:{port}")
        client.session_timeout = 60_000
        async with client:
            index = await client.get_namespace_index("urn:softsensor")
            tags = ("Status.Heartbeat", "Status.Overruns", "Estimates.C_B2_out")
            subscription = await client.create_subscription(100, watcher)
            nodes = [client.get_node(ua.NodeId(tag, index)) for tag in tags]
            await subscription.subscribe_data_change(nodes, queuesize=1000, sampling_interval=0)
            async with asyncio.timeout(60):
                while watcher.first_estimate is None:  # noqa: ASYNC110
                    await asyncio.sleep(0.01)
            while time.monotonic() < watcher.first_estimate + seconds:
                await asyncio.sleep(1.0)
                resident = max(resident, sum(p.memory_info().rss for p in [daemon, *daemon.children()]))
    return watcher, watcher.first_estimate - launched, resident / 1e6


async def main(seconds):
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
        plant, own = one.getsockname()[1], two.getsockname()[1]
    keys = {"period": PERIOD, "deadline": PERIOD, "server.endpoint": f"opc.tcp://127.0.0.1:{own}"}
    keys["sources.plc.endpoint"] = f"opc.tcp://127.0.0.1:{plant}"
    options = ["liu_extended", *(f"--set={key}={value}" for key, value in keys.items())]
    with running("simulate", *options, "--scenario=liu_extended_overlapping_drifts"):
        await listening(plant)
        await watch(own, options, 0)  # warms the compile cache
        watcher, start_up, resident = await watch(own, options, seconds)

    counts, delays = np.array(watcher.beats).T
    samples = counts[-1] - counts[0] + 1
    # A skipped period counts as an overrun. A sample that is both late and from the fallback counts twice.
    late, fallback = int((delays > PERIOD).sum()), watcher.overruns[-1]
    print(f"{samples:.0f} samples: {late} late, {fallback} skipped or from the fallback")
    median, slow, slowest = np.percentile(delays, [50, 99, 100]) * 1e3
    print(
        f"Sample to result: median {median:.1f} ms, 99th percentile {slow:.1f} ms, longest {slowest:.1f} ms"
    )
    figures = {
        "Samples late or from the fallback, %": (100 * (late + fallback) / samples, 0.1),
        "Most resident memory of daemon and workers, MB": (resident, 350),
        "From launch to the first estimate, s": (start_up, 5),
    }
    print("\n| Measure | Result | Target |\n|---|---|---|")
    for measure, (result, target) in figures.items():
        print(f"| {measure} | {result:.3g} | under {target} |")
    if any(result >= target for result, target in figures.values()):
        sys.exit("A target was missed.")


if __name__ == "__main__":
    asyncio.run(main(float(sys.argv[1]) if sys.argv[1:] else 300.0))
