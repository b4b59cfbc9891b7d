"""One request at a time, from a PoA to a root five hops up and back, beside a bare relay in the same processes."""

import asyncio
import multiprocessing
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from itertools import count
from multiprocessing.synchronize import Barrier
from pathlib import Path
from statistics import median
from typing import NamedTuple

import uvloop
from scripts.bench import relay
from scripts.bench.session import Session, show

from dasdec.client import Client
from dasdec.local.ports import reserve
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.collector import calm_collector
from dasdec.node.server import DatacenterServer
from dasdec.replay.report import percentile

LEVELS = 6
ROUNDS_A_REPEAT = 300
WARM_UP_ROUNDS = 30
PAUSE_S = 0.003  # lets each request find the chain at rest


class Hop(NamedTuple):
    """One level of the chain: a datacenter that syncs its store, one that does not, and a relay."""

    configs: dict[bool, NodeConfig]
    listen: dict[bool, str]
    relay_listen: str
    relay_parent: str | None


def measure(session: Session) -> None:
    topology = Topology.from_spec({"fatTree": {"levels": LEVELS, "fanout": 1}, "leafCpu": 10**6}, "chain")
    delays_ms = 1000 * topology.settings.sfs_delay_s * sum(level + 1 for level in range(LEVELS))
    show("configured accumulation delays", delays_ms, "ms")
    for layout, processes in (("one process", 1), ("a process each", LEVELS)):
        with ExitStack() as resources:
            hops = _chain(topology, resources)
            _spawn([hops[index::processes] for index in range(processes)], session.folder / layout, resources)
            times = uvloop.run(_take_turns(hops[0], topology, ROUNDS_A_REPEAT * session.repeats))
        floor = median(times["stream"])
        show(f"{layout}: bare relay on open streams, median", floor, "ms")
        show(f"{layout}: bare relay on open streams, 99th percentile", percentile(times["stream"], 99), "ms")
        show(f"{layout}: bare relay by unary calls, median", median(times["unary"]), "ms")
        for store in ("store on", "store on, with fsync"):
            show(f"{layout}: {store}, median", median(times[store]), "ms", at_most=2 * floor + delays_ms)
            show(
                f"{layout}: {store}, 99th percentile", percentile(times[store], 99), "ms", at_most=4 * floor + delays_ms
            )


def _chain(topology: Topology, resources: ExitStack) -> list[Hop]:
    names = topology.paths[topology.poas[0]]
    addresses = {fsync: dict(zip(names, reserve(LEVELS, 0, resources), strict=True)) for fsync in (False, True)}
    relays = [*reserve(LEVELS, 0, resources), None]
    return [
        Hop(
            {fsync: NodeConfig("chain", "chain", topology.local_config(name), addresses[fsync]) for fsync in addresses},
            {fsync: addresses[fsync][name] for fsync in addresses},
            relays[level],
            relays[level + 1],
        )
        for level, name in enumerate(names)
    ]


def _spawn(groups: list[list[Hop]], folder: Path, resources: ExitStack) -> None:
    context = multiprocessing.get_context("spawn")
    linked = context.Barrier(len(groups) + 1)
    for group in groups:
        process = context.Process(target=_host, args=(group, folder, linked), daemon=True)
        process.start()
        resources.callback(process.join)
        resources.callback(process.kill)
    linked.wait(timeout=60)


def _host(hops: list[Hop], folder: Path, linked: Barrier) -> None:
    async def serve() -> None:
        relays = [await relay.start_relay(hop.relay_listen, hop.relay_parent) for hop in hops]
        servers = [
            DatacenterServer(
                config, listen=hop.listen[fsync], data_dir=folder / f"{config.local.name}-{fsync}", fsync=fsync
            )
            for hop in hops
            for fsync, config in hop.configs.items()
        ]
        for server in servers:
            await server.start()
        for server in servers:
            await server.linked()
        calm_collector()
        await asyncio.to_thread(linked.wait)
        await relays[0].wait_for_termination()

    uvloop.run(serve())  # as a datacenter's process does


async def _take_turns(poa: Hop, topology: Topology, rounds: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    serial = count()

    async def timed(name: str, call: Callable[[], Awaitable[object]]) -> None:
        await asyncio.sleep(PAUSE_S)
        began = time.perf_counter()
        await call()
        times.setdefault(name, []).append(1000 * (time.perf_counter() - began))

    async with (
        relay.connect(poa.relay_listen) as bare,
        Client(poa.listen[False]) as fast,
        Client(poa.listen[True]) as safe,
    ):
        stream, unary = bare.stream_stream(relay.STREAM)(), bare.unary_unary(relay.UNARY)

        async def round_trip() -> None:
            await stream.write(relay.PAYLOAD)
            await stream.read()

        async def place(client: Client) -> None:
            placement = await client.place(f"u{next(serial)}", poa=topology.poas[0], service_class="non-rt")
            assert placement.datacenter == topology.root, placement

        for _ in range(WARM_UP_ROUNDS + rounds):
            await timed("stream", round_trip)
            await timed("unary", lambda: unary(relay.PAYLOAD))
            await timed("store on", lambda: place(fast))
            await timed("store on, with fsync", lambda: place(safe))
    return {name: sorted(samples[WARM_UP_ROUNDS:]) for name, samples in times.items()}
