"""Refuses a bad command before it changes or holds anything."""

from typing import Any

from dasdec.model.errors import InputError
from dasdec.model.names import check_service_id
from dasdec.model.seat import Seat
from dasdec.node import limits
from dasdec.node.errors import invalid, quote
from dasdec.node.links.vetting import is_name
from dasdec.v1 import placement_pb2 as pb


def check_command(seat: Seat, kind: str, call: Any) -> None:
    check_service(call.service)
    arrives = kind in ("place", "move")
    if arrives and not call.poa:
        raise invalid("the PoA is missing")
    # Only the root knows every PoA. That of a get, a renewal or a release is a hint, and may have been removed.
    if call.poa and (_is_no_poa(seat, call.poa) or (arrives and not seat.parent and call.poa not in seat.poa_set)):
        hint = f", as {seat.poas[0]} is" if seat.poas else f"; no site has yet told {seat.name} of any"
        raise invalid(f"{quote(call.poa)} is not a PoA{hint}")
    if (arrives or kind == "release") and call.version > limits.MAX_VERSION:
        raise invalid(f"the version is above {limits.MAX_VERSION}")
    if arrives:
        _check_arrival(seat, call)


def _check_arrival(seat: Seat, call: pb.PlaceRequest | pb.MoveRequest) -> None:
    moves = isinstance(call, pb.MoveRequest)
    if call.service_class not in seat.classes and (call.service_class or not moves):
        raise invalid(f"there is no class {quote(call.service_class)}; the classes are {', '.join(seat.classes)}")
    if isinstance(call, pb.MoveRequest) and call.from_poa and _is_no_poa(seat, call.from_poa):
        raise invalid(f"from_poa {quote(call.from_poa)} is not a PoA")
    if call.HasField("wait_for_room"):
        wait_ns = call.wait_for_room.seconds * 10**9 + call.wait_for_room.nanos
        if not 0 <= wait_ns <= limits.MAX_WAIT_FOR_ROOM_S * 10**9:
            raise invalid(f"wait_for_room must be between 0 and {limits.MAX_WAIT_FOR_ROOM_S} seconds")


def _is_no_poa(seat: Seat, name: str) -> bool:
    if name in seat.poa_set:
        return False
    return name == seat.name or name in seat.routes or name in seat.ancestors or not is_name(name)


def check_service(service: str) -> None:
    try:
        check_service_id(service)
    except InputError as error:
        raise invalid(str(error)) from None


def child_toward(seat: Seat, datacenter: str) -> str | None:
    """None for the datacenter itself, which an empty name means too."""
    if datacenter in ("", seat.name):
        return None
    if datacenter not in seat.routes:
        raise invalid(f"{quote(datacenter)} is not in the subtree of {seat.name}")
    return seat.routes[datacenter]
