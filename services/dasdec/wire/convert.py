"""Copies one of the protocol's tuples into its protobuf, and back."""

from collections.abc import Callable
from itertools import compress
from operator import attrgetter
from typing import Any

from google.protobuf.descriptor import FieldDescriptor

from dasdec.wire.schema import Field, fields_of, numbers_of


def encoder(kind: Any) -> Callable[[Any, Any], None]:
    """`encode(value, proto)` fills an empty protobuf. Setting fields one by one is quicker than its constructor."""
    fields = fields_of(kind)
    setters = [(at, field.name, _setter(field)) for at, field in enumerate(fields)]
    # As a rule a false value is protobuf's default, which is not sent. But an enum may number its false member.
    numbered = [(field.name, number) for field in fields if (number := _number_of_false(field))]

    def encode(value: Any, proto: Any) -> None:
        for at, name, set_field in compress(setters, value):  # this also drops the sign of -0.0, which costs nine bytes
            set_field(proto, name, value[at])

    def encode_over_defaults(value: Any, proto: Any) -> None:
        for name, number in numbered:
            setattr(proto, name, number)
        encode(value, proto)

    return encode_over_defaults if numbered else encode


def _number_of_false(field: Field) -> int:
    if field.wire_type != FieldDescriptor.TYPE_ENUM:
        return 0
    return next((number for member, number in numbers_of(field.kind).items() if not member), 0)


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
