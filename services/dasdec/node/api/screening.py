"""A site speaks only for its own branch. So in a tree with sites, a relay reads the listings that it passes on."""

from collections.abc import Callable
from typing import Any

from google.protobuf.message import DecodeError
from grpc import StatusCode

from dasdec.model.local_config import LocalConfig
from dasdec.node.errors import CallError
from dasdec.v1 import placement_pb2 as pb

# For each listing, the field of its items, and the field of an item that says which datacenter it comes from.
_ITEMS = {
    "List": ("placements", "poa"),
    "ListDatacenters": ("datacenters", "name"),
    "ListAllocations": ("allocations", "datacenter"),
}


def may_speak_for(local: LocalConfig, child: str, name: str) -> bool:
    """Whether nobody else is known to have that name. A branch may have grown since it was last described."""
    return name not in ("", local.name) and name not in local.ancestors and local.routes.get(name, child) == child


def screen(local: LocalConfig, child: str, method: str, data: bytes) -> bytes:
    """A response of that child, less what it says of others. Raises CallError if it cannot be read."""

    def is_own(name: str) -> bool:
        return may_speak_for(local, child, name)

    try:
        response = getattr(pb, f"{method}Response").FromString(data)
    except DecodeError:
        raise CallError(StatusCode.UNAVAILABLE, f"{child} sent what is not a {method}Response") from None
    if method == "Watch":
        for update in response.updates:
            _keep(update.placements, lambda placement: is_own(placement.poa))
            _keep(update.unreachable, is_own)
        _keep(response.updates, lambda update: is_own(update.poa) if update.poa else bool(update.unreachable))
    else:
        items, source = _ITEMS[method]
        _keep(getattr(response, items), lambda item: is_own(getattr(item, source)))
        for names in (response.unreachable, getattr(response, "withheld", [])):
            _keep(names, is_own)
    return bytes(response.SerializeToString())


def _keep(items: Any, is_wanted: Callable[[Any], bool]) -> None:
    if not all(map(is_wanted, items)):
        wanted = list(filter(is_wanted, items))
        del items[:]
        items.extend(wanted)
