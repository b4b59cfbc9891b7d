"""One request at a time, from a PoA to a root five hops up and back, beside a bare relay in the same processes."""

import asyncio
import multiprocessing
import time
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, ExitStack
from functools import partial
from itertools import count
from multiprocessing.synchronize import Barrier
from pathlib import Path
from random import Random
from statistics import median
from typing import NamedTuple

import uvloop
from scripts.bench import relay
from scripts.bench.session import Session, show

from dasdec.client import Client
from dasdec.local.ports import reserve
from dasdec.model.node_config import NodeConfig
from dasdec.model.topology import Topology
from dasdec.node.certificates import issue_all
from dasdec.node.collector import calm_collector
from dasdec.node.server import DatacenterServer
from dasdec.replay.report import percentile

LEVELS = 6
ROUNDS_A_REPEAT = 300
WARM_UP_ROUNDS = 30
PAUSE_S = 0.003  # lets each request find the chain at rest


class Variant(NamedTuple):
    fsync: bool
    tls: bool

    @property
    def name(self) -> str:
        return "store on" + ", with fsync" * self.fsync + ", with TLS" * self.tls


VARIANTS = [Variant(fsync, tls) for tls in (False, True) for fsync in (False, True)]


class Hop(NamedTuple):
    """One level of the chain: a datacenter of each variant, and a relay."""

    configs: dict[Variant, NodeConfig]
    listen: dict[Variant, str]
    relay_listen: str
    relay_parent: str | None


def measure(session: Session) -> None:
    topology = Topology.from_spec({"fatTree": {"levels": LEVELS, "fanout": 1}, "leafCpu": 10**6}, "chain")
    delays_ms = 1000 * topology.settings.sfs_delay_s * sum(level + 1 for level in range(LEVELS))
    show("configured accumulation delays", delays_ms, "ms")
    for layout, processes in (("one process", 1), ("a process each", LEVELS)):
        with ExitStack() as resources:
            hops = _chain(topology, resources)
            folder = session.folder / layout
            issue_all(folder / "tls", topology.name, topology.level)
            _spawn([hops[index::processes] for index in range(processes)], folder, resources)
            times = uvloop.run(_take_turns(hops[0], topology, folder / "tls/client", ROUNDS_A_REPEAT * session.repeats))
        floor = median(times["stream"])
        show(f"{layout}: bare relay on open streams, median", floor, "ms")
        show(f"{layout}: bare relay on open streams, 99th percentile", percentile(times["stream"], 99), "ms")
        show(f"{layout}: bare relay by unary calls, median", median(times["unary"]), "ms")
        for store in ("store on", "store on, with fsync"):
            show(f"{layout}: {store}, median", median(times[store]), "ms", at_most=2 * floor + delays_ms)
            show(
                f"{layout}: {store}, 99th percentile", percentile(times[store], 99), "ms", at_most=4 * floor + delays_ms
            )
            plain, secure = median(times[store]), median(times[f"{store}, with TLS"])
            show(f"{layout}: {store}, with TLS, median", secure, "ms")
            show(f"{layout}: {store}, with TLS over without", secure / plain, "times")


def _chain(topology: Topology, resources: ExitStack) -> list[Hop]:
    names = topology.paths[topology.poas[0]]
    addresses = {each: dict(zip(names, reserve(LEVELS, 0, resources), strict=True)) for each in VARIANTS}
    relays = [*reserve(LEVELS, 0, resources), None]
    return [
        Hop(
            {each: NodeConfig("chain", "chain", topology.local_config(name), addresses[each]) for each in VARIANTS},
            {each: addresses[each][name] for each in VARIANTS},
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
                config,
                listen=hop.listen[variant],
                data_dir=folder / variant.name / config.local.name,
                fsync=variant.fsync,
                tls_dir=folder / "tls/datacenters" / config.local.name if variant.tls else None,
            )
            for hop in hops
            for variant, config in hop.configs.items()
        ]
        for server in servers:
            await server.start()
        for server in servers:
            await server.linked()
        calm_collector()
        await asyncio.to_thread(linked.wait)
        await relays[0].wait_for_termination()

    uvloop.run(serve())  # as a datacenter's process does


async def _take_turns(poa: Hop, topology: Topology, tls_dir: Path, rounds: int) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {}
    serial, draw = count(), Random(0)

    async def timed(name: str, call: Callable[[], Awaitable[object]]) -> None:
        await asyncio.sleep(PAUSE_S)
        began = time.perf_counter()
        await call()
        times.setdefault(name, []).append(1000 * (time.perf_counter() - began))

    async with relay.connect(poa.relay_listen) as bare, AsyncExitStack() as stack:
        clients = {
            each.name: await stack.enter_async_context(Client(poa.listen[each], tls_dir=tls_dir if each.tls else None))
            for each in VARIANTS
        }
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
            # A call's time depends on the one before it, so each variant has every place in the order.
            for name in draw.sample(list(clients), len(clients)):
                await timed(name, partial(place, clients[name]))
    return {name: sorted(samples[WARM_UP_ROUNDS:]) for name, samples in times.items()}
