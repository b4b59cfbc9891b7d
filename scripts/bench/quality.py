"""Cost, overhead and least capacity on the paper's traces. The simulator is deterministic, so each runs once."""

import math

from scripts.bench.session import Session, show, simulate

from dasdec.evaluation.bounds import find_bounds
from dasdec.model.topology import Topology
from dasdec.traces import read_trace

# The authors' `lbound` in Luxembourg, and 1.03 times it in Monaco.
MOST_COST = {
    ("Luxembourg", 137): 608_315,
    ("Luxembourg", 209): 452_824,
    ("Monaco", 1260): 1_000_000,
    ("Monaco", 1680): 861_000,
}
MOST_OVERHEAD = {"wire_bytes": 2.0, "migrations": 1.3, "decision_p99_ms": 1.0}
RT_SHARES = (0.1, 0.3, 0.5, 0.7, 1.0)
HEADROOM_PERCENT = 103


def measure(session: Session) -> None:
    for (city, leaf_cpu), most_cost in MOST_COST.items():
        scenario = session.city(city, leaf_cpu)
        ours, published = simulate(scenario), simulate(scenario, "--algorithm", "dasdec-paper")
        show(f"{city} at {leaf_cpu}: mean cost", ours["mean_cost"], at_most=session.for_whole_trace(most_cost))
        for key, most in MOST_OVERHEAD.items():
            ratio = ours[key] / published[key] if published[key] else math.nan
            show(f"  {key}, against dasdec-paper", ratio, "x", at_most=session.for_whole_trace(most))
    for city in ("Luxembourg", "Monaco"):
        for rt_share in RT_SHARES:
            scenario = session.city(city, 1, rt_share)
            topology = Topology.load(scenario / "topology.yaml")
            least = find_bounds(topology, read_trace(scenario / "trace.csv", topology)).whole
            leaf_cpu = math.ceil(least * HEADROOM_PERCENT / 100)
            rejected = simulate(scenario, "--leaf-cpu", leaf_cpu)["rejected"]
            show(
                f"{city}, RT share {rt_share:g}: rejected at {leaf_cpu} (the least possible is {least})",
                rejected,
                at_most=0,
            )
