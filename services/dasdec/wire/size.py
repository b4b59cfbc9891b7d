"""The bytes that a frame takes on the wire, by arithmetic alone.

To encode each frame and measure it would slow the simulator by a third. So a function is compiled for each kind of
message, as `dataclasses` compiles `__init__`. It does the sums for the types of field that are common, and leaves the
others to protobuf.
"""

from collections.abc import Callable
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.protocol.messages import Message
from dasdec.wire.layout import GRPC_PREFIX_BYTES, Layout
from dasdec.wire.schema import SLOT_OF, Field, fields_of, numbers_of, proto_class

_CONTINUATION_BYTES = 2


def _varint(number: int) -> int:
    return (number.bit_length() + 6) // 7 or 1


def _plus_varint(fixed: int, variable: str) -> str:
    return f"({fixed + 1} if {variable} < 128 else {fixed} + ({variable}.bit_length() + 6) // 7)"


def _message_lines(kind: Any, name: str, number: int, total: str, namespace: dict[str, Any]) -> list[str]:
    """Adds to `total` the size of the message in the variable `name`, as field `number`. Nested ones are inlined."""
    fields, size = fields_of(kind), f"{name}_size"
    lines = ["".join(f"{name}_{field.name}, " for field in fields) + f"= {name}", f"{size} = 0"]
    for field in fields:
        lines += _field_lines(kind, field, f"{name}_{field.name}", size, namespace)
    return [*lines, f"{total} += {size} + {_plus_varint(_varint(number << 3), size)}"]


def _field_lines(kind: Any, field: Field, name: str, total: str, namespace: dict[str, Any]) -> list[str]:
    tag = _varint(field.number << 3)
    match None if field.repeated and field.kind is None else field.wire_type:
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
            namespace[f"{name}_proto"] = proto_class(kind)
            body = [f"{total} += {name}_proto({field.name}={name}).ByteSize()"]
    return [f"if {name}:", *(f"    {line}" for line in body)]  # a default is not sent


def _sizer(kind: type[Message]) -> Callable[[Message], int]:
    namespace: dict[str, Any] = {}
    lines = _message_lines(kind, "value", SLOT_OF[kind].number, "total", namespace)
    source = "\n    ".join(["def size(value):", "total = 0", *lines, "return total"])
    exec(compile(source, f"<size of {kind.__name__}>", "exec"), namespace)  # it comes from the schema, never from input
    size: Callable[[Message], int] = namespace["size"]
    return size


SIZERS = {kind: _sizer(kind) for kind in SLOT_OF}  # what a message adds to its frame


def frame_size(layout: Layout) -> int:
    """With gRPC's prefix, and without its `sequence`."""
    _, messages, continuation, order = layout
    size = GRPC_PREFIX_BYTES + (continuation and _CONTINUATION_BYTES)
    for message in messages:
        size += SIZERS[type(message)](message)
    if order:
        length = sum(map(_varint, order))
        size += 1 + _varint(length) + length
    return size


def sequence_size(sequence: int) -> int:
    return 1 + (sequence.bit_length() + 6) // 7
