"""Draws a service class for each arrival, for sources that carry none."""

import math
import random
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate

from dasdec.model.errors import InputError
from dasdec.model.events import Event
from dasdec.model.topology import Topology

PAPER_RT_SHARE = 0.3


def shares_of(topology: Topology, rt_share: float | None = None) -> dict[str, float]:
    """The class named `rt` gets `rt_share`, by default the paper's, and the others split the rest evenly."""
    others = [name for name in topology.classes if name != "rt"]
    if "rt" not in topology.classes or not others:
        if rt_share is not None:
            raise InputError("an RT share needs a topology with a class named rt, and at least one other")
        return dict.fromkeys(topology.classes, 1.0)
    share = PAPER_RT_SHARE if rt_share is None else rt_share
    if not 0 <= share <= 1:
        raise InputError(f"the RT share is {share:g}; it must be from 0 to 1")
    return {"rt": share} | dict.fromkeys(others, (1 - share) / len(others))


def draw_classes(
    events: Iterable[Event], shares: Mapping[str, float], seed: int, *, by_id: bool = False
) -> Iterator[Event]:
    """One draw for each arrival, in order: with one seed, a larger RT share only turns more of the same users RT.

    With `by_id` the draw follows from the id, so that a user who returns has its old class with nothing remembered.
    """
    total = math.fsum(shares.values())
    if not 0 < total < math.inf or min(shares.values()) < 0:
        raise InputError("the shares of the classes must not be negative, and at least one must be positive")
    names = [name for name, share in shares.items() if share]
    edges = list(accumulate(shares[name] / total for name in names[:-1]))
    in_order = random.Random(seed)

    def with_class(event: Event) -> Event:
        source = random.Random(f"{seed} {event.service}") if by_id else in_order
        return event._replace(service_class=names[bisect_right(edges, source.random())])

    return (with_class(event) if event.kind == "arrive" else event for event in events)
