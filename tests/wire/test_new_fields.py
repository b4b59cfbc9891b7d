"""A message may gain a field of any type, with no change to `wire`."""

from typing import NamedTuple

import pytest
from google.protobuf import descriptor_pb2, descriptor_pool
from google.protobuf.descriptor import FieldDescriptor

from dasdec.protocol.messages import Seek
from dasdec.v1.datacenter_pb2 import SfsRequest
from dasdec.wire import schema, size
from dasdec.wire.convert import decoder, encoder


@pytest.mark.parametrize(
    ("wire_type", "value"),
    [
        (FieldDescriptor.TYPE_UINT64, 2**40),
        (FieldDescriptor.TYPE_INT64, -3),
        (FieldDescriptor.TYPE_FIXED64, 7),
        (FieldDescriptor.TYPE_FLOAT, 0.5),
        (FieldDescriptor.TYPE_BYTES, b"\0\xff"),
        (FieldDescriptor.TYPE_STRING, ("é", "", "b")),
        (FieldDescriptor.TYPE_UINT32, (0, 300)),
    ],
)
def test_it_is_encoded_decoded_and_sized(monkeypatch, wire_type, value):
    class Novel(NamedTuple):
        news: object

    label = FieldDescriptor.LABEL_REPEATED if isinstance(value, tuple) else FieldDescriptor.LABEL_OPTIONAL
    declared = {"name": "Novel", "field": [{"name": "news", "number": 1, "type": wire_type, "label": label}]}
    pool = descriptor_pool.DescriptorPool()
    pool.Add(
        descriptor_pb2.FileDescriptorProto(name="n", package="dasdec.v1", syntax="proto3", message_type=[declared])
    )
    monkeypatch.setattr(schema, "_POOL", pool)
    monkeypatch.setitem(schema.SLOT_OF, Novel, schema.SLOT_OF[Seek])

    proto = schema.proto_class(Novel)()
    encoder(Novel)(Novel(value), proto)
    assert decoder(Novel)(proto) == Novel(value)
    assert size._sizer(Novel)(Novel(value)) == SfsRequest(seeks=[{}]).ByteSize() + proto.ByteSize()
