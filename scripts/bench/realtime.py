"""Luxembourg's trace through a local cluster, at its own pace. It runs once, since it lasts as long as the trace."""

import math

from scripts.bench.live import replay_live
from scripts.bench.session import Session, show

from dasdec.client import UnavailableError


def measure(session: Session) -> None:
    lag = f"Luxembourg's {session.seconds} seconds in real time: the greatest lag"
    try:
        paced = replay_live(session.city("Luxembourg", 137), speed=1)
    except UnavailableError as error:
        show(lag, math.inf, "s", at_most=1)
        print(f"    the cluster fell too far behind to finish: {error}")
        return
    show(lag, paced["max_lag_s"], "s", at_most=1)
    show("  a user's wait, median", paced["latency_p50_ms"], "ms", at_most=1000)
    show("  seconds that had not settled when the next was due", paced["unsettled_seconds"])
    show("  frames between datacenters", paced["messages"])
    show("  mean cost", paced["mean_cost"])
    show("  starting its 1,838 datacenters", paced["start_s"], "s")
