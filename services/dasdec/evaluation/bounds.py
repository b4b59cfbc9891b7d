"""The least `leafCpu` at which the end of every second of a trace can be placed, by any algorithm at all."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from dasdec.evaluation.search import bracket
from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.extras import require_research
from dasdec.model.spec import MAX_CPU
from dasdec.model.topology import Topology
from dasdec.sim.baselines.driver import by_second


class Bounds(NamedTuple):
    fractional: int  # if a service may be split among datacenters
    whole: int


def find_bounds(topology: Topology, events: Sequence[Event]) -> Bounds:
    require_research("finding the least capacity", "highspy", "numpy")
    fractional = _least(topology, events, 0, whole=False)
    return Bounds(fractional, _least(topology, events, fractional, whole=True))


def ample_leaf_cpu(topology: Topology, events: Sequence[Event]) -> int:
    """With this, any one datacenter that `leafCpu` sizes could host everybody, so more can change nothing."""
    largest = max(max(entry.cpu) for entry in topology.classes.values())
    return min(MAX_CPU, largest * sum(event.kind == "arrive" for event in events))


def _least(topology: Topology, events: Sequence[Event], floor: int, *, whole: bool) -> int:
    """Greedy packing finds the second that looks hardest. The solver runs there, and then only where doubt is left."""
    from dasdec.evaluation.packing import Packing

    packing, limit = Packing(topology), ample_leaf_cpu(topology, events)
    fits_greedily, fits = partial(packing.fits_greedily, whole=whole), partial(packing.fits, whole=whole)

    ceiling: int | None = floor
    hardest: Counter[tuple[str, str]] = Counter()
    for _, demand in _demands(events):
        if ceiling is not None and not fits_greedily(demand, ceiling):
            ceiling, hardest = bracket(partial(fits_greedily, demand), ceiling, limit).enough, demand.copy()
    if ceiling is not None and (ceiling == floor or not fits(hardest, ceiling - 1)):
        return ceiling

    least = bracket(partial(fits, hardest), floor, limit).enough or floor
    for second, demand in _demands(events):
        if (enough := bracket(partial(fits, demand), least, limit).enough) is None:
            cause = "the datacenters that have their own cpu, or are draining, cannot hold them"
            raise InputError(f"no leafCpu is enough for the users of second {second}: {cause}")
        least = enough
    return least


def _demands(events: Sequence[Event]) -> Iterator[tuple[int, Counter[tuple[str, str]]]]:
    """Yields the same counter each time, brought up to date."""
    users: dict[str, tuple[str, str]] = {}
    demand: Counter[tuple[str, str]] = Counter()
    for second, batch in by_second(events):
        for _, kind, service, poa, service_class in batch:
            if kind != "arrive":
                old = users.pop(service)
                service_class = service_class or old[1]
                demand[old] -= 1
                if not demand[old]:
                    del demand[old]
            if kind != "leave":
                users[service] = (poa, service_class)
                demand[poa, service_class] += 1
        yield second, demand
