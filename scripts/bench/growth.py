"""Generated cities in the simulator: ten times the area, and ten times the services in each datacenter."""

import time
from functools import partial
from pathlib import Path

from scripts.bench.session import Figures, Session, dasdec, show

from dasdec.model.topology import Topology
from dasdec.sim.run import simulate
from dasdec.traces import read_trace

LUXEMBOURG_POAS, LUXEMBOURG_USERS = 1524, 3000
SECONDS = 60


def measure(session: Session) -> None:
    def generate(poas: int, users: int) -> Path:
        out = session.folder / f"generated-{poas}-{users}"
        seconds = min(SECONDS, session.seconds)
        dasdec("generate", "--poas", poas, "--users", users, "--seconds", seconds, "--seed", session.seed, "--out", out)
        return out

    sizes = [(LUXEMBOURG_POAS * scale, LUXEMBOURG_USERS * scale) for scale in (1, 10)]
    small, large = session.medians(*(partial(_run, generate(*size)) for size in sizes))
    for (_, users), run in zip(sizes, (small, large), strict=True):
        show(f"{run['datacenters']:,.0f} datacenters and {users:,} users: time per event", run["event_us"], "us")
        show("  bytes per event", run["wire_bytes_per_event"], "B")
        show("  messages sent and received by the busiest datacenter", run["busiest_messages_per_second"], "/s")
    show("growth of time per event", large["event_us"] / small["event_us"], "x", at_most=1.5)
    show("growth of bytes per event", large["wire_bytes_per_event"] / small["wire_bytes_per_event"], "x", at_most=1.5)

    light, heavy = session.medians(*(partial(_run, generate(64, users)) for users in (2000, 20_000)))
    show("64 PoAs and 2,000 users: time per event", light["event_us"], "us")
    show("64 PoAs and 20,000 users: time per event", heavy["event_us"], "us")
    show("growth of time per event with the services held", heavy["event_us"] / light["event_us"], "x", at_most=1.5)


def _run(scenario: Path) -> Figures:
    topology = Topology.load(scenario / "topology.yaml")
    events = read_trace(scenario / "trace.csv", topology)
    began = time.process_time()
    figures = simulate(topology, events).figures()
    spent_s = time.process_time() - began
    return {**figures, "datacenters": len(topology.level), "event_us": 1e6 * spent_s / len(events)}
