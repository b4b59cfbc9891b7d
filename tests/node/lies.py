"""Messages made of a tree's own names and small numbers, so that many pass for true and meet real state."""

from functools import cache
from math import inf, nan

from google.protobuf.descriptor import FieldDescriptor

from dasdec.wire.schema import fields_of

SERVICES = ["a", "b", "c", "d"]
CLASSES = ["low", "mid", "any", "any", "any", "odd"]
BAD_TEXTS = ["", "nobody", "A B", "x" * 2000, "a\nb", "east\n"]

cached_fields_of = cache(fields_of)


def lie(kind, topology, chance):
    """`chance` is a `random.Random`."""

    def text(name):
        if chance.random() < 0.04:
            return chance.choice(BAD_TEXTS)
        if name in ("service", "run", "keep", "address", "detail"):
            return chance.choice(SERVICES)
        if name in ("to", "holder") and chance.random() < 0.4:
            return chance.choice(["/", "/", "/0"])
        if name == "application":
            return ""
        if name == "service_class":
            return chance.choice(CLASSES)
        return chance.choice(topology.poas if name.endswith("poa") else ["", *topology.level])

    def value(field):
        match field.wire_type:
            case FieldDescriptor.TYPE_MESSAGE if field.repeated:
                return tuple(lie(field.kind, topology, chance) for _ in range(chance.randrange(3)))
            case FieldDescriptor.TYPE_MESSAGE:
                return None if field.optional and chance.random() < 0.5 else lie(field.kind, topology, chance)
            case FieldDescriptor.TYPE_ENUM:
                return chance.choice(list(field.kind))
            case FieldDescriptor.TYPE_STRING:
                return text(field.name)
            case FieldDescriptor.TYPE_BOOL:
                return chance.random() < 0.2
            case FieldDescriptor.TYPE_DOUBLE:
                return chance.choice([0.0, 3.0, 100.0, 100.0, -5.0, 1.7e308, -1.7e308, inf, nan])
        largest = 2**64 - 1 if field.wire_type == FieldDescriptor.TYPE_UINT64 else 2**31 - 1
        return largest if chance.random() < 0.03 else chance.choice([0, 1, 1, 1, 2, 2, 3])

    return kind(*map(value, cached_fields_of(kind)))
