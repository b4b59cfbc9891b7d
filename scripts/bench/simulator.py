"""`dasdec simulate` over the paper's whole traces, from the start of its process to the end."""

from functools import partial

from scripts.bench.session import Session, show, simulate

# City, leafCpu and the most seconds. The baselines' are a twentieth of what the authors' simulator takes.
PROTOCOL = (("Monaco", 1260, 15), ("Luxembourg", 137, 60))
BASELINES = (("Monaco", 1260, 9), ("Luxembourg", 209, 15))
GREEDY = ("bupu", "first-fit", "cpvnf", "multiscaler")


def measure(session: Session) -> None:
    for city, leaf_cpu, most_s in PROTOCOL:
        (run,) = session.medians(partial(simulate, session.city(city, leaf_cpu)))
        show(f"dasdec, {city} at {leaf_cpu}", run["wall_s"], "s", at_most=session.for_whole_trace(most_s))
        show("  peak memory", run["peak_mb"], "MB", at_most=session.for_whole_trace(300))
    for city, leaf_cpu, most_s in BASELINES:
        scenario = session.city(city, leaf_cpu)
        runs = session.medians(*(partial(simulate, scenario, "--algorithm", name) for name in GREEDY))
        for name, run in zip(GREEDY, runs, strict=True):
            show(f"{name}, {city} at {leaf_cpu}", run["wall_s"], "s", at_most=session.for_whole_trace(most_s))
