"""What gRPC alone costs on a whole tree: bare relays, laid out and scheduled as a local cluster's datacenters are."""

import asyncio
import math
import multiprocessing
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from itertools import groupby
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

import grpc
import uvloop
from scripts.bench import relay
from scripts.bench.session import Figures

from dasdec.local.layout import share_out
from dasdec.local.ports import raise_file_limit, reserve, unix_twin
from dasdec.local.scheduling import cores_for, keep_to
from dasdec.model.events import Event
from dasdec.model.topology import Topology
from dasdec.node.collector import calm_collector
from dasdec.traces import read_trace


def relay_trace(scenario: Path) -> Figures:
    """Each event after the first second goes from its PoA to the root and back, one second's events at a time."""
    topology = Topology.load(scenario / "topology.yaml")
    events = read_trace(scenario / "trace.csv", topology)
    names = list(topology.subtree(topology.root))
    groups = share_out(names, None, (), raise_file_limit())
    context = multiprocessing.get_context("spawn")
    started = context.Barrier(len(groups) + 1)
    with ExitStack() as resources:
        addresses = dict(zip(names, reserve(len(names), 0, resources), strict=True))
        for group, core in zip(groups, cores_for(len(groups)), strict=True):
            relays = [(addresses[name], addresses.get(topology.parent[name] or "")) for name in group]
            process = context.Process(target=_host, args=(relays, core, started), daemon=True)
            process.start()
            resources.callback(process.join)
            resources.callback(process.kill)
        started.wait(timeout=120)
        return uvloop.run(_play(topology, events, addresses))


def _host(relays: list[tuple[str, str | None]], core: int | None, started: Barrier) -> None:
    async def serve() -> None:
        servers = [await _start_relay(listen, parent) for listen, parent in relays]
        calm_collector()
        await asyncio.to_thread(started.wait)
        await servers[0].wait_for_termination()

    if core is not None:
        keep_to(core)
    uvloop.run(serve())


async def _start_relay(listen: str, parent: str | None) -> grpc.aio.Server:
    return await relay.start_relay(listen, parent and (unix_twin(parent) or parent), unix_twin(listen))


async def _play(topology: Topology, events: list[Event], addresses: dict[str, str]) -> Figures:
    async def round_trips(stream: Any, count: int) -> None:
        for _ in range(count):
            await stream.write(relay.PAYLOAD)
            await stream.read()

    seconds, poa_of = [], {}
    for _, second in groupby(events, lambda event: math.floor(event.time)):
        calls: Counter[str] = Counter()
        for event in second:
            poa_of[event.service] = event.poa or poa_of[event.service]
            calls[poa_of[event.service]] += 1
        seconds.append(calls)
    async with AsyncExitStack() as channels:
        streams = {}
        for poa in topology.poas:
            channel = await channels.enter_async_context(relay.connect(addresses[poa]))
            streams[poa] = channel.stream_stream(relay.STREAM)()
        await asyncio.gather(*(round_trips(stream, 1) for stream in streams.values()))
        began = time.perf_counter()
        for calls in seconds[1:]:
            await asyncio.gather(*(round_trips(streams[poa], count) for poa, count in calls.items()))
        elapsed_s = time.perf_counter() - began
    hops = sum(2 * (len(topology.paths[poa]) - 1) * count for calls in seconds[1:] for poa, count in calls.items())
    return {"elapsed_s": elapsed_s, "messages": hops}
