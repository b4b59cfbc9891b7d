"""Bottom-up, push-up: the centralised algorithm that DASDEC distributes."""

from collections import defaultdict

from dasdec.sim.baselines.ledger import DoesNotFitError, Ledger, Service, by_rank


def bupu(ledger: Ledger, waiting: list[Service]) -> None:
    """Place services as low as they fit, and then push them up. A failure re-places the subtree in which it arose."""
    blocked: defaultdict[str, list[Service]] = defaultdict(list)
    for service in _fill_upward(ledger, waiting):
        blocked[service.options[-1].datacenter].append(service)
    touched = dict.fromkeys(waiting)
    for top, services in blocked.items():
        with ledger.attempt():
            touched |= dict.fromkeys(_place_anew(ledger, top, services))
    _push_up(ledger, sorted(touched, key=by_rank))


def _place_anew(ledger: Ledger, top: str, blocked: list[Service]) -> list[Service]:
    """Clear the subtree of `top` and fill it again. Returns every service that this touched."""
    services = ledger.hosted(top)
    for service in services:
        ledger.evict(service)
    services = sorted(services + blocked, key=by_rank)
    left_out = _fill_upward(ledger, services)
    if not left_out:
        return services
    ceilings = sorted((service.options[-1] for service in left_out), key=lambda option: option.level)
    if ceilings[0].level <= ledger.topology.level[top]:
        raise DoesNotFitError
    # They were crowded out to higher datacenters, which are full too.
    return services + _place_anew(ledger, ceilings[-1].datacenter, left_out)


def _fill_upward(ledger: Ledger, services: list[Service]) -> list[Service]:
    """Fill each level before the next, tightest latency first, and return those that found no room."""
    queues: defaultdict[int, list[tuple[Service, int]]] = defaultdict(list)
    queues[0] = [(service, 0) for service in services]
    left_out = []
    while queues:
        for service, step in sorted(queues.pop(min(queues)), key=lambda entry: entry[0].options[-1].level):
            option = service.options[step]
            if option.cpu <= ledger.free_cpu[option.datacenter]:
                ledger.place(service, option)
            elif step + 1 < len(service.options):
                queues[service.options[step + 1].level].append((service, step + 1))
            else:
                left_out.append(service)
    return left_out


def _push_up(ledger: Ledger, services: list[Service]) -> None:
    """Largest CPU first, then loosest latency. One that rises frees room for others, so go on until none does."""
    services = sorted(services, key=lambda service: (-(service.host.cpu if service.host else 0), -len(service.options)))
    rising = True
    while rising:
        rising = False
        for service in services:
            if not (host := service.host):
                continue
            for option in reversed(ledger.with_room(service)):
                if option.level > host.level and ledger.cost(service, option) < ledger.cost(service, host):
                    ledger.place(service, option)
                    rising = True
                    break
