"""Asks the doctor, and reads what it says."""

import asyncio
import socket
from contextlib import ExitStack, asynccontextmanager, contextmanager

from tests.node.tree import PATIENCE_S

from dasdec.doctor.examination import examine

SPEC = {
    "datacenters": [
        {"name": "cloud", "cpu": 7001},
        {"name": "metro", "parent": "cloud", "cpu": 7002},
        {"name": "home", "parent": "metro", "cpu": 7003},
        {"name": "park", "parent": "cloud", "cpu": 7004},
    ],
    "serviceClasses": [{"name": "any", "cpu": [1, 1, 1], "cost": [9, 5, 1]}],
}
EVERYONE = ["cloud", "home", "metro", "park"]
# A label may have 63 characters, so no resolver can make a query of this.
NO_SUCH_HOST = "x" * 64 + ".invalid"


async def ask(address, tls_dir=None, timeout_s=PATIENCE_S):
    return (await examine(address, tls_dir, timeout_s)).report


async def finds(address, *expected, tls_dir=None, timeout_s=PATIENCE_S):
    """Asks until the findings are just these, each given as `Reason@datacenter`, and returns them in that order."""
    seen = None
    try:
        async with asyncio.timeout(PATIENCE_S):
            while True:
                seen = (await ask(address, tls_dir, timeout_s)).findings
                found = {f"{finding.reason}@{finding.datacenter}": finding for finding in seen}
                if len(seen) == len(expected) and set(found) == set(expected):
                    return [found[key] for key in expected]
                await asyncio.sleep(0.1)
    except TimeoutError:
        raise AssertionError(f"expected {expected}, and the doctor found {seen}") from None


async def misdirect(tree, child, address):
    """Restarts the child with that address for its parent."""
    await tree.stop(child)
    await tree.start(child, addresses=tree.addresses | {tree.topology.parent[child]: address})


@contextmanager
def black_hole():
    """A port of our own that drops connections, as a firewall would: its backlog is full."""
    with ExitStack() as held:
        listener = held.enter_context(socket.create_server(("127.0.0.1", 0), backlog=0))
        for _ in range(4):
            filler = held.enter_context(socket.socket())
            filler.setblocking(False)
            filler.connect_ex(listener.getsockname())
        yield f"127.0.0.1:{listener.getsockname()[1]}"


@asynccontextmanager
async def web_server():
    def answer(_, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
