"""Monaco's trace through a local cluster as fast as it goes, with the store on."""

from scripts.bench.floor import relay_trace
from scripts.bench.live import replay_live
from scripts.bench.session import Session, show


def measure(session: Session) -> None:
    monaco = session.city("Monaco", 1260)
    floor, whole, untraded, synced, relayed = session.medians(
        lambda: relay_trace(monaco),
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
    show("bare relays on that tree, taking each event to the root and back", floor["elapsed_s"], "s")
    show("  frames between relays", floor["messages"])
    show(
        "Monaco, against those relays", whole["elapsed_s"] / floor["elapsed_s"], "x", at_most=session.for_whole_trace(3)
    )
    show("  with no trades", untraded["elapsed_s"] / floor["elapsed_s"], "x")
    show("    frames between datacenters", untraded["messages"])
    show("    mean cost", untraded["mean_cost"])
