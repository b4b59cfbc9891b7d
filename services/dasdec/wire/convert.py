"""Copies one of the protocol's tuples into its protobuf, and back."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.wire.schema import Field, fields_of, numbers_of


def encoder(kind: Any) -> Callable[[Any, Any], None]:
    """`encode(value, proto)` fills an empty protobuf. Setting fields one by one is quicker than its constructor."""
    setters = [(at, field.name, _setter(field), _false_is_sent(field)) for at, field in enumerate(fields_of(kind))]

    def encode(value: Any, proto: Any) -> None:
        for at, name, set_field, false_is_sent in setters:
            if (item := value[at]) or false_is_sent:  # this also drops the sign of -0.0, which would cost nine bytes
                set_field(proto, name, item)

    return encode


def _false_is_sent(field: Field) -> bool:
    """As a rule a false value is protobuf's default, but an enum may number its false member otherwise."""
    is_enum = field.wire_type == FieldDescriptor.TYPE_ENUM
    return is_enum and any(number and not member for member, number in numbers_of(field.kind).items())


def _setter(field: Field) -> Callable[[Any, str, Any], None]:
    if field.kind is None and field.repeated:
        return lambda proto, name, items: getattr(proto, name).extend(items)
    if field.kind is None:
        return setattr
    if field.wire_type == FieldDescriptor.TYPE_ENUM:
        numbers = numbers_of(field.kind)
        return lambda proto, name, member: setattr(proto, name, numbers[member])
    encode = encoder(field.kind)

    def set_list(proto: Any, name: str, items: Any) -> None:
        add = getattr(proto, name).add
        for item in items:
            encode(item, add())

    def set_message(proto: Any, name: str, item: Any) -> None:
        inner = getattr(proto, name)
        inner.SetInParent()
        encode(item, inner)

    return set_list if field.repeated else set_message


def decoder(kind: Any) -> Callable[[Any], Any]:
    """The function raises KeyError for a number that an enum does not have."""
    fields = fields_of(kind)
    read = attrgetter(*kind._fields) if len(fields) > 1 else lambda proto: [getattr(proto, f.name) for f in fields]
    converters = [
        (at, field.optional and field.name, _converter(field))
        for at, field in enumerate(fields)
        if field.kind or field.repeated
    ]
    new = tuple.__new__

    def decode(proto: Any) -> Any:
        items = [*read(proto)]
        for at, optional, convert in converters:
            items[at] = None if optional and not proto.HasField(optional) else convert(items[at])
        return new(kind, items)

    return decode if converters else lambda proto: new(kind, read(proto))


def _converter(field: Field) -> Callable[[Any], Any]:
    if field.kind is None:
        return lambda items: (*items,)
    if field.wire_type == FieldDescriptor.TYPE_ENUM:
        return {number: member for member, number in numbers_of(field.kind).items()}.__getitem__
    decode = decoder(field.kind)
    if field.repeated:
        return lambda items: (*map(decode, items[:]),)  # not `tuple(map())`: see node/collector.py
    return decode
