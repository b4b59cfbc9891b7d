"""The bytes that a batch takes on the wire, by arithmetic alone, for the simulator."""

from collections.abc import Callable, Sequence
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.protocol.messages import Message
from dasdec.wire.layout import GRPC_PREFIX_BYTES, MAX_FRAME_ITEMS, lay_out
from dasdec.wire.schema import LISTS_OF, SLOT_OF, Field, compile_function, fields_of, numbers_of

TYPICAL_SEQUENCE = 1000  # frames 128 to 16,383 of a session spend two bytes on their number


def _varint(number: int) -> int:
    return (number.bit_length() + 6) // 7 or 1


def _plus_varint(fixed: int, variable: str) -> str:
    return f"({fixed + 1} if {variable} < 128 else {fixed} + ({variable}.bit_length() + 6) // 7)"


def _message_lines(kind: Any, name: str, number: int, total: str, namespace: dict[str, Any]) -> list[str]:
    """Adds to `total` the size of the message in the variable `name`, as field `number`. Nested ones are inlined."""
    fields, size = fields_of(kind), f"{name}_size"
    lines = ["".join(f"{name}_{field.name}, " for field in fields) + f"= {name}", f"{size} = 0"]
    for field in fields:
        lines += _field_lines(field, f"{name}_{field.name}", size, namespace)
    return [*lines, f"{total} += {size} + {_plus_varint(_varint(number << 3), size)}"]


def _field_lines(field: Field, name: str, total: str, namespace: dict[str, Any]) -> list[str]:
    tag = _varint(field.number << 3)
    match field.wire_type:
        case FieldDescriptor.TYPE_MESSAGE if field.repeated:
            inner = _message_lines(field.kind, f"{name}_item", field.number, total, namespace)
            return [f"for {name}_item in {name}:", *(f"    {line}" for line in inner)]
        case FieldDescriptor.TYPE_MESSAGE:
            body = _message_lines(field.kind, name, field.number, total, namespace)
        case FieldDescriptor.TYPE_ENUM:
            namespace[f"{name}_sizes"] = {member: wire and tag + 1 for member, wire in numbers_of(field.kind).items()}
            return [f"{total} += {name}_sizes[{name}]"]
        case FieldDescriptor.TYPE_STRING:
            body = [
                f"length = len({name}) if {name}.isascii() else len({name}.encode())",
                f"{total} += length + {_plus_varint(tag, 'length')}",
            ]
        case FieldDescriptor.TYPE_UINT32 | FieldDescriptor.TYPE_UINT64:
            body = [f"{total} += {_plus_varint(tag, name)}"]
        case FieldDescriptor.TYPE_SINT32 | FieldDescriptor.TYPE_SINT64:
            body = [f"zigzag = ({name} << 1) ^ ({name} >> 63)", f"{total} += {_plus_varint(tag, 'zigzag')}"]
        case FieldDescriptor.TYPE_BOOL:
            body = [f"{total} += {tag + 1}"]
        case FieldDescriptor.TYPE_DOUBLE:
            body = [f"{total} += {tag + 8}"]
        case _:
            raise TypeError(f"the field {field.name} has a type whose size is not known here")
    return [f"if {name}:", *(f"    {line}" for line in body)]  # a default is not sent


def _sizer(kind: type[Message]) -> Callable[[Message], int]:
    namespace: dict[str, Any] = {}
    lines = _message_lines(kind, "value", SLOT_OF[kind].number, "total", namespace)
    return compile_function(f"size_{kind.__name__}", "value", ["total = 0", *lines, "return total"], namespace)


HEADER_BYTES = GRPC_PREFIX_BYTES + 1 + _varint(TYPICAL_SEQUENCE)
_SIZERS = {kind: _sizer(kind) for kind in SLOT_OF}
# For each kind that fits one frame when sent alone, what it adds to the frame's header.
LONE_SIZERS = {kind: sizer for kind, sizer in _SIZERS.items() if not LISTS_OF[kind]}
_MAX_FRAMINGS = 4096
_framings: dict[tuple[type[Message], ...], tuple[int, int]] = {}  # the frames, and the bytes that they add


def batch_size(messages: Sequence[Message]) -> tuple[int, int]:
    """Its frames and their bytes. Unless it is long enough to be split, only its kinds decide how it is framed."""
    kinds, content = tuple(map(type, messages)), 0
    for message in messages:
        content += _SIZERS[type(message)](message)
    may_be_split = content > 2 * MAX_FRAME_ITEMS  # an item takes two bytes at least
    if may_be_split or not (framing := _framings.get(kinds)):
        frames = frame_sizes(messages)
        framing = len(frames), sum(size for _, size in frames) - content
        if not may_be_split and len(_framings) < _MAX_FRAMINGS:
            _framings[kinds] = framing
    return framing[0], framing[1] + content


def frame_sizes(messages: Sequence[Message]) -> list[tuple[str, int]]:
    """The RPC and the bytes of each frame, gRPC's prefix included, as a datacenter's metrics count them."""
    sizes = []
    for rpc, groups, continuation, order in lay_out(messages):
        size = HEADER_BYTES + (2 if continuation else 0)
        for kind, group in groups.items():
            size += sum(map(_SIZERS[kind], group))
        if order:
            size += 1 + _varint(len(order)) + len(order)  # every field number is below 128
        sizes.append((rpc, size))
    return sizes
