"""Arbitrary messages: of the right types and within what the wire can carry, but otherwise senseless."""

from google.protobuf.descriptor import FieldDescriptor
from hypothesis import strategies as st

from dasdec.protocol.messages import Copy, Endpoint, Entry, Handover, Inventory, Placed, PushDownReply, Release, Request
from dasdec.wire.schema import fields_of, kinds

REQUEST = Request("u1", "poa-0", "rt", 1)
_LONGEST = Request("é" * 128, "p" * 63, "c" * 63, 2**63, pinned=True)
_UP, _DOWN = Release(Copy(REQUEST, "cloud", 1)), Placed(Copy(REQUEST, "cloud", 1))
_HANDOVER = Handover(_LONGEST, _LONGEST, "h" * 63, True, "k" * 63, Endpoint("h" * 63, "r" * 256, "a" * 1024))
# Each is more than a gRPC message can hold, after whether it travels up.
LONG_BATCHES = [
    (False, [_DOWN, Inventory("metro", 2, tuple(Copy(_LONGEST, "h" * 63, n) for n in range(12_000))), _DOWN]),
    (True, [_UP, PushDownReply(7, (Entry(_LONGEST, 1, 17),) * 700, (Entry(_LONGEST, 2, 19),) * 11_000), _UP]),
    (True, [_UP, *[_HANDOVER] * 3000, _UP]),
]

SCALARS = {
    FieldDescriptor.TYPE_STRING: st.text(max_size=8) | st.text(min_size=100, max_size=140),
    FieldDescriptor.TYPE_UINT32: st.integers(0, 2**32 - 1),
    FieldDescriptor.TYPE_UINT64: st.integers(0, 2**64 - 1),
    FieldDescriptor.TYPE_SINT32: st.integers(-(2**31), 2**31 - 1),
    FieldDescriptor.TYPE_SINT64: st.integers(-(2**63), 2**63 - 1),
    FieldDescriptor.TYPE_BOOL: st.booleans(),
    FieldDescriptor.TYPE_DOUBLE: st.floats(allow_nan=False),
}


def instances(kind, scalar=lambda field: SCALARS[field.wire_type]):
    def values(field):
        if field.wire_type == FieldDescriptor.TYPE_ENUM:
            return st.sampled_from(field.kind)
        if field.kind is None:
            return scalar(field)
        inner = instances(field.kind, scalar)
        if field.repeated:
            return st.lists(inner, max_size=3).map(tuple)
        return st.none() | inner if field.optional else inner

    return st.builds(kind, *map(values, fields_of(kind)))


def batches(upward):
    return st.lists(st.one_of(map(instances, kinds(upward))), min_size=1, max_size=8)


directed_batches = st.one_of(st.tuples(st.just(upward), batches(upward)) for upward in (True, False))
