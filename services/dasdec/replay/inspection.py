"""Reads a whole settled tree through its root, for the checker and for the traffic figures."""

from collections import defaultdict
from collections.abc import Mapping

import grpc

from dasdec.check.promises import Attached, Breach, Held, Holdings, User, check_settled
from dasdec.client import CallError, Client, Listing, State, Traffic, UnavailableError
from dasdec.client.records import Item
from dasdec.model.topology import Topology


def require_shared(listing: Listing[Item]) -> None:
    if listing.withheld:
        names = ", ".join(sorted(listing.withheld))
        advice = "its site must enrol the one above it as an admin"
        raise CallError(grpc.StatusCode.PERMISSION_DENIED, f"cannot read {names}: {advice}")


def whole(listing: Listing[Item]) -> list[Item]:
    require_shared(listing)
    if listing.unreachable:
        raise UnavailableError(grpc.StatusCode.UNAVAILABLE, f"cannot reach {', '.join(sorted(listing.unreachable))}")
    return listing.items


async def inspect(
    root: Client, topology: Topology, users: Mapping[str, User], ours: frozenset[str] | None = None
) -> list[Breach]:
    """Check a settled tree against `users`. An id that is not among `ours` is someone else's, and is trusted."""
    everyone = dict(users)
    attached: defaultdict[str, list[Attached]] = defaultdict(list)
    for placement in whole(await root.placements()):
        service = placement.service
        attached[placement.poa].append(Attached(service, placement.datacenter or "", placement.state is State.REJECTED))
        if ours is not None and service not in ours:
            everyone[service] = User(placement.poa, placement.service_class)
    held: defaultdict[str, list[Held]] = defaultdict(list)
    for allocation in whole(await root.allocations()):
        user = User(allocation.poa, allocation.service_class)
        held[allocation.datacenter].append(Held(allocation.service, user, allocation.reserved))
    holdings = [
        Holdings(
            status.name, status.available_cpu, held[status.name], attached[status.name], status.available_resources
        )
        for status in whole(await root.datacenters())
    ]
    return list(check_settled(topology, holdings, everyone))


async def read_traffic(root: Client) -> dict[str, Traffic]:
    return {status.name: status.sent for status in whole(await root.datacenters())}


def traffic_between(before: Mapping[str, Traffic], after: Mapping[str, Traffic]) -> Traffic:
    """A datacenter that restarted counts from zero again, so what it sent before that is missed."""
    messages = wire_bytes = paper_bits = 0
    for name, end in after.items():
        start = before[name] if before[name].messages <= end.messages else Traffic(0, 0, 0)
        messages += end.messages - start.messages
        wire_bytes += max(0, end.wire_bytes - start.wire_bytes)
        paper_bits += max(0, end.paper_bits - start.paper_bits)
    return Traffic(messages, wire_bytes, paper_bits)
