"""Refuses a bad command before it changes or holds anything."""

from typing import Any

from dasdec.model.errors import InputError
from dasdec.model.local_config import LocalConfig
from dasdec.model.names import check_service_id
from dasdec.node import limits
from dasdec.node.errors import invalid, quote
from dasdec.node.links.vetting import is_name
from dasdec.v1 import placement_pb2 as pb


def check_command(local: LocalConfig, kind: str, call: Any) -> None:
    check_service(call.service)
    arrives = kind in ("place", "move")
    if arrives and not call.poa:
        raise invalid("the PoA is missing")
    # Only the root knows every PoA. That of a get, a renewal or a release is a hint, and may have been removed.
    if call.poa and (_is_no_poa(local, call.poa) or (arrives and not local.parent and call.poa not in local.poa_set)):
        hint = f", as {local.poas[0]} is" if local.poas else f"; no site has yet told {local.name} of any"
        raise invalid(f"{quote(call.poa)} is not a PoA{hint}")
    if (arrives or kind == "release") and call.version > limits.MAX_VERSION:
        raise invalid(f"the version is above {limits.MAX_VERSION}")
    if arrives:
        _check_arrival(local, call)


def _check_arrival(local: LocalConfig, call: pb.PlaceRequest | pb.MoveRequest) -> None:
    moves = isinstance(call, pb.MoveRequest)
    if call.service_class not in local.classes and (call.service_class or not moves):
        raise invalid(f"there is no class {quote(call.service_class)}; the classes are {', '.join(local.classes)}")
    if isinstance(call, pb.MoveRequest) and call.from_poa and _is_no_poa(local, call.from_poa):
        raise invalid(f"from_poa {quote(call.from_poa)} is not a PoA")
    if call.HasField("wait_for_room"):
        wait_ns = call.wait_for_room.seconds * 10**9 + call.wait_for_room.nanos
        if not 0 <= wait_ns <= limits.MAX_WAIT_FOR_ROOM_S * 10**9:
            raise invalid(f"wait_for_room must be between 0 and {limits.MAX_WAIT_FOR_ROOM_S} seconds")


def _is_no_poa(local: LocalConfig, name: str) -> bool:
    if name in local.poa_set:
        return False
    return name == local.name or name in local.routes or name in local.ancestors or not is_name(name)


def check_service(service: str) -> None:
    try:
        check_service_id(service)
    except InputError as error:
        raise invalid(str(error)) from None


def child_toward(local: LocalConfig, datacenter: str) -> str | None:
    """None for the datacenter itself, which an empty name means too."""
    if datacenter in ("", local.name):
        return None
    if datacenter not in local.routes:
        raise invalid(f"{quote(datacenter)} is not in the subtree of {local.name}")
    return local.routes[datacenter]
