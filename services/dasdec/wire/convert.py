"""Turns one message into the arguments of its protobuf, and a protobuf back into the message."""

from collections.abc import Callable
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.wire.schema import compile_function, fields_of, numbers_of


def encoder(kind: Any) -> Callable[[Any], dict[str, Any]]:
    """Nested dicts, since protobuf builds a whole frame from them in one call to C."""
    namespace: dict[str, Any] = {}
    items = []
    for index, field in enumerate(fields_of(kind)):
        code, convert = f"value[{index}]", f"from_{field.name}"
        if field.wire_type == FieldDescriptor.TYPE_ENUM:
            namespace[convert] = numbers_of(field.kind)
            code = f"{convert}[{code}]"
        elif field.wire_type == FieldDescriptor.TYPE_DOUBLE:
            code = f"{code} + 0.0"  # drops the sign of -0.0, which would cost nine bytes
        elif field.kind:
            namespace[convert] = encoder(field.kind)
            code = f"list(map({convert}, {code}))" if field.repeated else f"{code} and {convert}({code})"
        items.append(f"{field.name!r}: {code}")
    return compile_function(f"encode_{kind.__name__}", [f"return {{{', '.join(items)}}}"], namespace)


def decoder(kind: Any) -> Callable[[Any], Any]:
    """The function raises KeyError for a number that an enum does not have."""
    namespace: dict[str, Any] = {"new": tuple.__new__, "kind": kind}
    items = []
    for field in fields_of(kind):
        code, convert = f"value.{field.name}", f"to_{field.name}"
        if field.wire_type == FieldDescriptor.TYPE_ENUM:
            namespace[convert] = {number: member for member, number in numbers_of(field.kind).items()}
            code = f"{convert}[{code}]"
        elif field.kind:
            namespace[convert] = decoder(field.kind)
            code = f"tuple(map({convert}, {code}[:]))" if field.repeated else f"{convert}({code})"
            if field.optional:
                code += f" if value.HasField({field.name!r}) else None"
        items.append(f"({code}), ")
    return compile_function(f"decode_{kind.__name__}", [f"return new(kind, ({''.join(items)}))"], namespace)
