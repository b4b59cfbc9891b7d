"""Pairs each of the protocol's tuples with the protobuf message of the same name, field by field.

The converters are compiled from these pairs, as `dataclasses` compiles `__init__`. That is several times faster than
walking descriptors for each message, and a new field needs no code here.
"""

import re
from collections.abc import Callable, Iterator
from enum import Enum
from types import NoneType
from typing import Any, NamedTuple, get_args, get_type_hints

from dasdec.protocol import messages
from dasdec.protocol.messages import RPC_OF, Message
from dasdec.v1 import datacenter_pb2

EXCHANGE = "Exchange"
RPCS = tuple(dict.fromkeys(RPC_OF.values()))  # the others, by which kinds of message are grouped


class Field(NamedTuple):
    name: str
    number: int
    wire_type: int  # one of FieldDescriptor.TYPE_*
    kind: Any  # the tuple or the enum that it holds, or None for a scalar
    repeated: bool
    optional: bool


class Slot(NamedTuple):
    """Where a kind of message goes in a frame."""

    rpc: str
    name: str
    number: int


def fields_of(kind: Any) -> list[Field]:
    declared = datacenter_pb2.DESCRIPTOR.pool.FindMessageTypeByName(f"dasdec.v1.{kind.__name__}").fields_by_name
    if set(declared) != set(kind._fields):
        raise TypeError(f"{kind.__name__} has the fields {kind._fields}, but datacenter.proto gives it {[*declared]}")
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
    descriptor = datacenter_pb2.DESCRIPTOR.pool.FindEnumTypeByName(f"dasdec.v1.{enum.__name__}")
    declared = {value.name: value.number for value in descriptor.values}
    numbers = {member: declared.get(f"{prefix}_{member.name}", 0) for member in enum}
    if len(set(numbers.values())) != len(numbers):
        raise TypeError(f"datacenter.proto lacks a value of {enum.__name__}")
    return numbers


def frame_class(rpc: str, upward: bool) -> Any:
    return getattr(datacenter_pb2, rpc + ("Request" if upward else "Response"))


def slots(rpc: str, upward: bool) -> Iterator[tuple[type[Message], Slot]]:
    """The kinds of message that a frame may carry, by field number."""
    for field in sorted(frame_class(rpc, upward).DESCRIPTOR.fields, key=lambda field: field.number):
        if field.message_type:
            yield getattr(messages, field.message_type.name), Slot(rpc, field.name, field.number)


def compile_function(name: str, parameters: str, lines: list[str], namespace: dict[str, Any]) -> Callable[..., Any]:
    """The source comes from the schema alone, never from input."""
    source = f"def {name}({parameters}):\n" + "".join(f"    {line}\n" for line in lines)
    exec(compile(source, f"<{name}>", "exec"), namespace)
    function: Callable[..., Any] = namespace[name]
    return function


SLOT_OF = {kind: slot for rpc in RPCS for upward in (True, False) for kind, slot in slots(rpc, upward)}
NUMBER_OF = {kind: slot.number for kind, slot in SLOT_OF.items()}

# The positions of the fields that can make a message arbitrarily long.
LISTS_OF = {kind: [index for index, field in enumerate(fields_of(kind)) if field.repeated] for kind in RPC_OF}
