"""Replays a scenario through a local cluster, with the store on."""

import math
import time
from pathlib import Path

import uvloop
from scripts.bench.session import Figures

from dasdec.local import LocalCluster
from dasdec.model.topology import Topology
from dasdec.replay import local_access, remote_access, replay
from dasdec.traces import read_trace


def replay_live(
    scenario: Path,
    *,
    speed: float = math.inf,
    seconds: float = math.inf,
    fsync: bool = False,
    through_root: bool = False,
    trades: bool = True,
) -> Figures:
    topology = Topology.load(scenario / "topology.yaml")
    if not trades:
        topology = topology.replace(trade_horizon="0s")
    events = [event for event in read_trace(scenario / "trace.csv", topology) if event.time < seconds]

    async def run() -> Figures:
        began = time.perf_counter()
        async with LocalCluster(topology, fsync=fsync) as cluster, local_access(cluster) as direct:
            start_s = time.perf_counter() - began
            access = await remote_access(direct.root, topology) if through_root else direct
            report = await replay(topology, events, access, speed=speed)
        assert not report.breaches, report.breaches[:3]
        arrivals = sum(event.time < 1 for event in events)
        return {**report.figures(), "start_s": start_s, "arrivals_a_second": arrivals / report.first_second_s}

    return uvloop.run(run())
