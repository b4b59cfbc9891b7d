"""The paper's traces through a local cluster, with the store on."""

import asyncio
import math
import time
from pathlib import Path

from scripts.bench.floor import relay_trace
from scripts.bench.session import Figures, Session, show

from dasdec.local import LocalCluster
from dasdec.model.topology import Topology
from dasdec.replay import local_access, remote_access, replay
from dasdec.traces import read_trace


def measure(session: Session) -> None:
    monaco = session.city("Monaco", 1260)
    floor, whole, synced, relayed = session.medians(
        lambda: relay_trace(monaco),
        lambda: asyncio.run(_replay(monaco)),
        lambda: asyncio.run(_replay(monaco, seconds=1, fsync=True)),
        lambda: asyncio.run(_replay(monaco, seconds=1, through_root=True)),
    )
    show("Monaco's first arrivals, sent to their PoAs", whole["arrivals_a_second"], "/s", at_least=2000)
    show("  with fsync", synced["arrivals_a_second"], "/s")
    show("  all through one connection to the root", relayed["arrivals_a_second"], "/s")
    show(
        f"Monaco's {session.seconds} seconds, at --speed max",
        whole["elapsed_s"],
        "s",
        at_most=session.for_whole_trace(60),
    )
    show("  frames between datacenters", whole["messages"])
    show("  mean cost", whole["mean_cost"])
    show("  starting its 362 datacenters, not counted above", whole["start_s"], "s")
    show("bare relays on that tree, taking each event to the root and back", floor["elapsed_s"], "s")
    show("  frames between relays", floor["messages"])

    luxembourg = session.city("Luxembourg", 137)
    once = asyncio.run(_replay(luxembourg))
    later_s = once["elapsed_s"] - once["first_second_s"]
    show(f"Luxembourg's {session.seconds} seconds at --speed max, once", later_s, "s", at_most=session.seconds)
    show("  frames between datacenters", once["messages"])
    show("  mean cost", once["mean_cost"])
    show("  starting its 1,838 datacenters and placing the first crowd", once["start_s"] + once["first_second_s"], "s")


async def _replay(
    scenario: Path,
    *,
    seconds: float = math.inf,
    fsync: bool = False,
    through_root: bool = False,
) -> Figures:
    topology = Topology.load(scenario / "topology.yaml")
    events = [event for event in read_trace(scenario / "trace.csv", topology) if event.time < seconds]
    began = time.perf_counter()
    async with LocalCluster(topology, fsync=fsync) as cluster, local_access(cluster) as direct:
        start_s = time.perf_counter() - began
        access = await remote_access(direct.root, topology) if through_root else direct
        report = await replay(topology, events, access)
    assert not report.breaches, report.breaches[:3]
    arrivals = sum(event.time < 1 for event in events)
    return {
        **report.figures(),
        "start_s": start_s,
        "first_second_s": report.first_second_s,
        "arrivals_a_second": arrivals / report.first_second_s,
    }
