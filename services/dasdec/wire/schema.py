"""Pairs each of the protocol's tuples with the protobuf message of the same name, and with the stream that carries it.

All the rest of `wire` works from these pairs, so a new field or a new kind of message needs no code here.
"""

import re
from enum import Enum
from types import NoneType
from typing import Any, NamedTuple, get_args, get_type_hints

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message_factory import GetMessageClass

from dasdec.protocol import messages
from dasdec.protocol.messages import RPC_OF, Message
from dasdec.v1 import datacenter_pb2

LINK = "Link"
STREAMS = tuple(datacenter_pb2.DESCRIPTOR.services_by_name["DatacenterService"].methods_by_name)
RPCS = tuple(dict.fromkeys(RPC_OF.values()))  # the groups of kinds, as metrics and traces name them
STREAM_OF = {kind: rpc if rpc in STREAMS else LINK for kind, rpc in RPC_OF.items()}

_POOL = datacenter_pb2.DESCRIPTOR.pool
_KINDS = {kind.__name__: kind for kind in RPC_OF}


class Field(NamedTuple):
    name: str
    number: int
    wire_type: int  # one of FieldDescriptor.TYPE_*
    kind: Any  # the tuple or the enum that it holds, or None for a scalar
    repeated: bool
    optional: bool


def fields_of(kind: Any) -> list[Field]:
    declared = proto_class(kind).DESCRIPTOR.fields_by_name
    if set(declared) != set(kind._fields):
        raise TypeError(f"{kind.__name__} has the fields {kind._fields}, but its proto gives it {[*declared]}")
    fields = []
    for name, hint in get_type_hints(kind).items():
        field = declared[name]
        inner = field.message_type or field.enum_type
        held = getattr(messages, inner.name) if inner else None
        fields.append(Field(name, field.number, field.type, held, field.is_repeated, NoneType in get_args(hint)))
    return fields


def numbers_of(enum: type[Enum]) -> dict[Enum, int]:
    """Each member's number on the wire. One that the proto does not name is its default, and costs no bytes."""
    prefix = re.sub("(?<=.)(?=[A-Z])", "_", enum.__name__).upper()
    declared = {value.name: value.number for value in _POOL.FindEnumTypeByName(f"dasdec.v1.{enum.__name__}").values}
    numbers = {member: declared.get(f"{prefix}_{member.name}", 0) for member in enum}
    if len(set(numbers.values())) != len(numbers):
        raise TypeError(f"the proto lacks a value of {enum.__name__}")
    return numbers


def proto_class(kind: Any) -> Any:
    return GetMessageClass(_POOL.FindMessageTypeByName(f"dasdec.v1.{kind.__name__}"))


def frame_class(stream: str, upward: bool) -> Any:
    return getattr(datacenter_pb2, stream + ("Request" if upward else "Response"))


def slots(stream: str, upward: bool) -> dict[type[Message], FieldDescriptor]:
    """The kinds of message that a frame may carry, and the field that lists each."""
    fields = frame_class(stream, upward).DESCRIPTOR.fields
    return {
        _KINDS[field.message_type.name]: field
        for field in fields
        if field.message_type and field.message_type.name in _KINDS
    }


def kinds(upward: bool) -> list[type[Message]]:
    """Those that may travel that way."""
    return [kind for stream in STREAMS for kind in slots(stream, upward)]


# A kind that travels both ways has the same name and number in both of its stream's frames.
SLOT_OF = {kind: slot for stream in STREAMS for upward in (True, False) for kind, slot in slots(stream, upward).items()}

# The positions of the fields that can make a message arbitrarily long.
LISTS_OF = {kind: [index for index, field in enumerate(fields_of(kind)) if field.repeated] for kind in RPC_OF}
