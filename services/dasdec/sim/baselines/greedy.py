"""First-fit, CPVNF and MultiScaler. Each is an order of services and a choice among the datacenters with room."""

from collections.abc import Callable
from typing import Any

from dasdec.sim.baselines.ledger import DoesNotFitError, Ledger, Option, Service, by_rank


def first_fit(ledger: Ledger, waiting: list[Service]) -> None:
    """In random order, each on the highest datacenter."""
    place_in_turn(ledger, waiting, order=lambda service: 0, choose=lambda service, options: options[-1])


def cpvnf(ledger: Ledger, waiting: list[Service]) -> None:
    """Those that need most CPU at the PoA first, each where it costs least."""
    place_in_turn(
        ledger,
        waiting,
        order=lambda service: -service.options[0].cpu,
        choose=lambda service, options: min(options, key=lambda option: ledger.cost(service, option)),
    )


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

    If that fails too it is undone, so that only waiting services are ever rejected.
    """

    def place(service: Service) -> bool:
        if options := ledger.with_room(service):
            ledger.place(service, choose(service, options))
        return bool(options)

    left_out = [service for service in sorted(waiting, key=order) if not place(service)]
    if not left_out:
        return
    with ledger.attempt():
        hosted = ledger.hosted()
        for service in hosted:
            ledger.evict(service)
        everybody = sorted(hosted + left_out, key=by_rank)
        if not all(map(place, sorted(everybody, key=order))):
            raise DoesNotFitError
