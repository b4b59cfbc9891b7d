"""First-fit, CPVNF and MultiScaler. Each is an order of services and a choice among the datacenters with room."""

import math
from collections.abc import Callable
from typing import Any

from dasdec.sim.baselines.ledger import Ledger, Option, Service, by_rank


def first_fit(ledger: Ledger, waiting: list[Service]) -> None:
    """In random order, each on the highest datacenter."""
    place_in_turn(ledger, waiting, order=lambda service: 0, choose=lambda service, options: options[-1])


def cpvnf(ledger: Ledger, waiting: list[Service]) -> None:
    """Those that need most CPU at the PoA first, each where it costs least."""
    migration_cost = ledger.topology.migration_cost

    def cheapest(service: Service, options: list[Option]) -> Option:
        """By `ledger.cost`, written out: calling it for each option would double the time of a run."""
        best, least, previous = options[0], math.inf, service.previous
        for option in options:
            cost = option.cost + migration_cost if previous and option.datacenter != previous else option.cost
            if cost < least:
                best, least = option, cost
        return best

    place_in_turn(ledger, waiting, order=lambda service: -service.options[0].cpu, choose=cheapest)


def multiscaler(ledger: Ledger, waiting: list[Service]) -> None:
    """Critical services first, from the fullest old host on; each on the datacenter with the most free CPU."""
    free_cpu = ledger.free_cpu
    place_in_turn(
        ledger,
        waiting,
        order=lambda service: (not service.previous, free_cpu.get(service.previous, 0), len(service.options)),
        choose=lambda service, options: max(options, key=lambda option: free_cpu[option.datacenter]),
    )


def place_in_turn(
    ledger: Ledger,
    waiting: list[Service],
    order: Callable[[Service], Any],
    choose: Callable[[Service, list[Option]], Option],
) -> None:
    """Place each service, by ascending `order` and then by rank. If one does not fit, re-place everybody, once.

    If that fails too nothing moves, so that only waiting services are ever rejected.
    """
    left_out = []
    for service in sorted(waiting, key=order):
        if options := ledger.with_room(service):
            ledger.place(service, choose(service, options))
        else:
            left_out.append(service)
    if not left_out:
        return
    # Most attempts fail, and one that succeeds moves few. So it is worked out on the free CPU alone.
    moves = []
    with ledger.as_if_empty() as free_cpu:
        for service in sorted(sorted(ledger.hosted() + left_out, key=by_rank), key=order):
            if not (options := ledger.with_room(service)):
                return
            option = choose(service, options)
            free_cpu[option.datacenter] -= option.cpu
            if option != service.host:
                moves.append((service, option))
    for service, _ in moves:
        ledger.evict(service)
    for service, option in moves:
        ledger.place(service, option)
