"""Turns the protocol's messages into steps. It knows no kind of message by name, so a new kind needs no code here."""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any

from dasdec.node.probe import limits
from dasdec.protocol.messages import RPC_OF, Message, Request
from dasdec.transcript import describe
from dasdec.v1 import probe_pb2 as pb
from dasdec.v1 import request_pb2
from dasdec.wire.convert import encoder
from dasdec.wire.schema import LISTS_OF, kinds, proto_class

_VERBS = {pb.ACTION_PLACE: "places", pb.ACTION_RESERVE: "reserves room for", pb.ACTION_FREE: "frees"}

UPWARD = frozenset(kinds(upward=True))  # the kinds that a child may send

_encoder: Callable[[Any], Callable[[Message, Any], None]] = cache(encoder)


def values_of(field: str, value: tuple[Any, ...]) -> Iterator[Any]:
    """What each field of this name holds, at any depth of a message."""
    if field in getattr(value, "_fields", ()):
        yield getattr(value, field)
    for item in value:
        if isinstance(item, tuple):
            yield from values_of(field, item)


def message_step(
    datacenter: str, action: pb.Action.ValueType, neighbour: str, message: Message, service: str = ""
) -> pb.Step:
    """Of a list that is too long, it keeps only items that name `service`, if one is given."""
    message, omitted = _shortened(message, service)
    kind, rpc = type(message), RPC_OF[type(message)]
    what = f"sends to {neighbour}" if action == pb.ACTION_SEND else f"receives from {neighbour}"
    text = f"{datacenter} {what}: {describe(message)}" + (f", and {omitted:,} more items" if omitted else "")
    step = pb.Step(text=text, datacenter=datacenter, action=action, neighbour=neighbour, rpc=rpc, omitted=omitted)
    proto = proto_class(kind)()
    _encoder(kind)(_without_keys(message), proto)
    step.message.Pack(proto)
    return step


def room_step(datacenter: str, action: pb.Action.ValueType, request: Request) -> pb.Step:
    step = pb.Step(text=f"{datacenter} {_VERBS[action]} {describe(request)}", datacenter=datacenter, action=action)
    step.message.Pack(request_pb2.Request(**request._asdict()))
    return step


def _without_keys(value: Any) -> Any:
    """An instance's key would let whoever traces take its state."""
    if not isinstance(value, tuple):
        return value
    if fields := getattr(value, "_fields", None):
        return type(value)(*("" if name == "key" else _without_keys(getattr(value, name)) for name in fields))
    return (*map(_without_keys, value),)


def _shortened(message: Any, service: str) -> tuple[Message, int]:
    omitted = 0
    for index in LISTS_OF[type(message)]:
        if len(items := message[index]) > limits.MAX_ITEMS_SHOWN:
            wanted = (item for item in items if not service or service in values_of("service", (item,)))
            kept = (*islice(wanted, limits.MAX_ITEMS_SHOWN),)
            message = message._replace(**{message._fields[index]: kept})
            omitted += len(items) - len(kept)
    return message, omitted
