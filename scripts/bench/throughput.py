"""Monaco's trace through a local cluster as fast as it goes, with the store on."""

from scripts.bench.live import replay_live
from scripts.bench.session import Session, show


def measure(session: Session) -> None:
    monaco = session.city("Monaco", 1260)
    whole, untraded, synced, relayed = session.medians(
        lambda: replay_live(monaco),
        lambda: replay_live(monaco, trades=False),
        lambda: replay_live(monaco, seconds=1, fsync=True),
        lambda: replay_live(monaco, seconds=1, through_root=True),
    )
    show("Monaco's first arrivals, sent to their PoAs", whole["arrivals_a_second"], "/s", at_least=2000)
    show("  with fsync", synced["arrivals_a_second"], "/s")
    show("  all through one connection to the root", relayed["arrivals_a_second"], "/s")
    show(f"Monaco's {session.seconds} seconds, at --speed max", whole["elapsed_s"], "s")
    show("  frames between datacenters", whole["messages"])
    show("  mean cost", whole["mean_cost"])
    show("  starting its 362 datacenters, not counted above", whole["start_s"], "s")
    show("  with no trades", untraded["elapsed_s"], "s")
    show("    frames between datacenters", untraded["messages"])
    show("    mean cost", untraded["mean_cost"])
