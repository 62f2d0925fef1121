"""Clients that take all they can of our own daemon. Arguments: its endpoint, its page's address, seconds."""

import asyncio
import contextlib
import logging
import sys
from collections import Counter

from asyncua import Client, ua

answers = Counter()


class Deaf:
    def datachange_notification(self, *_):
        pass


async def read(client, nodes):
    await client.read_values(nodes[:1] * 1000)


async def browse(client, _):
    widest = ua.BrowseDescription(ua.NodeId(ua.ObjectIds.BaseEventType), IncludeSubtypes=True)
    widest.ReferenceTypeId = ua.NodeId(ua.ObjectIds.References)
    await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=[widest] * 1000))


async def history(_, nodes):
    await nodes[0].read_raw_history()


async def subscribe(client, nodes):
    subscription = await client.create_subscription(0, Deaf())
    await subscription.subscribe_data_change(nodes * 300, queuesize=10**6)
    await asyncio.sleep(1.0)
    await subscription.delete()


async def reconnect(client, _):
    async with Client(client.server_url.geturl(), 30):
        pass


async def never_read(client, nodes):
    client.uaclient.protocol.transport.pause_reading()
    await asyncio.gather(*(read(client, nodes) for _ in range(100)), return_exceptions=True)


async def keep_asking(endpoint, habit):
    client = Client(endpoint, 60, watchdog_intervall=600)
    await client.connect()
    index = await client.get_namespace_index("urn:softsensor")
    nodes = [client.get_node(ua.NodeId(f"Status.{tag}", index)) for tag in ("SolveTime", "Heartbeat")]

    async def ask():
        while True:
            with contextlib.suppress(ua.UaStatusCodeError):
                await habit(client, nodes)
            answers[habit.__name__] += 1

    await asyncio.gather(*(ask() for _ in range(1 if habit is never_read else 3)))


async def fetch_pages(address):
    reader, writer = await asyncio.open_connection(*address.split(":"))
    while True:
        writer.write(
            b"".join(b"GET /%s HTTP/1.1\r\nHost: localhost\r\n\r\n" % p for p in (b"state", b"metrics") * 10)
        )
        await writer.drain()
        answers["page"] += (await reader.read(2**20)).count(b"HTTP/1.1 200")


async def main(endpoint, page, seconds):
    habits = [read, browse, history, subscribe, reconnect, never_read]
    work = [*(keep_asking(endpoint, habit) for habit in habits), *(fetch_pages(page) for _ in range(4))]
    await asyncio.wait([asyncio.create_task(client) for client in work], timeout=float(seconds))
    print(" ".join(f"{name}={count}" for name, count in sorted(answers.items())), flush=True)


if __name__ == "__main__":
    logging.disable()
    asyncio.new_event_loop().run_until_complete(main(*sys.argv[1:]))
