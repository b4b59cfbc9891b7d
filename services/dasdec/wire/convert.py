"""Adds one message to a frame's protobuf, and turns a protobuf back into the message. Nested ones are inlined."""

from collections.abc import Callable
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.wire.schema import SLOT_OF, Field, compile_function, fields_of, numbers_of


def encoder(kind: Any) -> Callable[[Any, Any], None]:
    """`encode(value, frame)`. Setting fields one by one is twice as quick as protobuf's constructors."""
    namespace: dict[str, Any] = {}
    lines = [f"value_out = frame.{SLOT_OF[kind].name}.add()", *_fill_message(kind, "value", namespace)]
    return compile_function(f"encode_{kind.__name__}", "value, frame", lines, namespace)


def _fill_message(kind: Any, name: str, namespace: dict[str, Any]) -> list[str]:
    """Copies the tuple in the variable `name` into the protobuf in `name_out`."""
    fields = fields_of(kind)
    lines = ["".join(f"{name}_{field.name}, " for field in fields) + f"= {name}"]
    for field in fields:
        lines += _fill_field(field, f"{name}_{field.name}", f"{name}_out.{field.name}", namespace)
    return lines


def _fill_field(field: Field, name: str, target: str, namespace: dict[str, Any]) -> list[str]:
    if field.wire_type == FieldDescriptor.TYPE_ENUM:
        namespace[f"{name}_numbers"] = numbers_of(field.kind)
        return [f"{target} = {name}_numbers[{name}]"]
    if not field.kind:
        return [f"if {name}: {target} = {name}"]  # this also drops the sign of -0.0, which would cost nine bytes
    if field.repeated:
        head = f"for {name}_item in {name}:"
        body = [f"{name}_item_out = {target}.add()", *_fill_message(field.kind, f"{name}_item", namespace)]
    else:
        head = f"if {name}:"
        body = [f"{name}_out = {target}", f"{name}_out.SetInParent()", *_fill_message(field.kind, name, namespace)]
    return [head, *(f"    {line}" for line in body)]


def decoder(kind: Any) -> Callable[[Any], Any]:
    """The function raises KeyError for a number that an enum does not have."""
    namespace: dict[str, Any] = {"new": tuple.__new__}
    lines: list[str] = []
    result = _read_message(kind, "value", lines, namespace)
    return compile_function(f"decode_{kind.__name__}", "value", [*lines, f"return {result}"], namespace)


def _read_message(kind: Any, name: str, lines: list[str], namespace: dict[str, Any]) -> str:
    """An expression for the tuple of the protobuf in the variable `name`. It needs `lines` run first."""
    items = []
    for field in fields_of(kind):
        code, inner = f"{name}.{field.name}", f"{name}_{field.name}"
        if field.wire_type == FieldDescriptor.TYPE_ENUM:
            namespace[inner] = {number: member for member, number in numbers_of(field.kind).items()}
            code = f"{inner}[{code}]"
        elif field.kind and field.repeated:
            namespace[inner] = decoder(field.kind)
            code = f"*map({inner}, {code}[:]),"  # not `tuple(map())`: see node/collector.py
        elif field.kind and field.optional:
            namespace[inner] = decoder(field.kind)
            code = f"{inner}({code}) if {name}.HasField({field.name!r}) else None"
        elif field.kind:
            lines.append(f"{inner} = {code}")
            code = _read_message(field.kind, inner, lines, namespace)
        items.append(f"({code}), ")
    namespace[kind.__name__] = kind
    return f"new({kind.__name__}, ({''.join(items)}))"
