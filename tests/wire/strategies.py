"""Arbitrary messages: of the right types and within what the wire can carry, but otherwise senseless."""

from google.protobuf.descriptor import FieldDescriptor
from hypothesis import strategies as st

from dasdec.wire.schema import RPCS, fields_of, slots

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


def kinds(upward):
    return [kind for rpc in RPCS for kind, _ in slots(rpc, upward)]


def batches(upward):
    return st.lists(st.one_of(map(instances, kinds(upward))), min_size=1, max_size=8)
