from collections import Counter

import pytest
from hypothesis import given, settings
from tests.wire.strategies import LONG_BATCHES, REQUEST, directed_batches

from dasdec.node.links.framing import OneStream
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import RPC_OF, Copy, Inventory, Placed, PushUp, Sync
from dasdec.v1 import datacenter_pb2 as pb
from dasdec.wire import frames
from dasdec.wire.frames import MAX_FRAME_BYTES, FrameError, encode
from dasdec.wire.schema import EXCHANGE, RPCS, SLOT_OF, slots
from dasdec.wire.size import frame_sizes

PLACED = Placed(Copy(REQUEST, "cloud", 1))


def carry(messages, upward):
    """The sender's counts, once the messages are seen to arrive as sent, and to be sized and counted rightly."""
    metrics = Metrics()
    sent = OneStream(upward, metrics).pack(messages)
    receiver = OneStream(not upward, metrics)
    arrived = [message for frame in sent for message in receiver.unpack(*frame)]
    assert arrived == messages
    assert list(map(type, arrived)) == list(map(type, messages))
    sizes = [len(data) + 5 for _, data in sent]
    assert frame_sizes(messages) == sizes
    assert max(sizes) < MAX_FRAME_BYTES
    assert vars(metrics.sent) == vars(metrics.received)
    assert (metrics.sent.frames, sum(metrics.sent.bytes.values())) == (len(sizes), sum(sizes))
    assert Counter(metrics.sent.messages) == Counter(RPC_OF[type(message)] for message in messages)
    return metrics.sent


def test_every_message_has_one_field_number_of_its_own_on_its_rpc():
    assert {kind: slot.rpc for kind, slot in SLOT_OF.items()} == RPC_OF
    assert len({slot.number for slot in SLOT_OF.values()}) == len(RPC_OF)
    assert all(SLOT_OF[kind] == slot for rpc in RPCS for upward in (True, False) for kind, slot in slots(rpc, upward))


def test_no_message_names_a_capacity():
    fields = {field.name for message in pb.DESCRIPTOR.message_types_by_name.values() for field in message.fields}
    assert {name for name in fields if "cpu" in name or "capacity" in name} == {"cpu", "deficit_cpu"}


@pytest.mark.parametrize("upward", [True, False])
def test_exchange_carries_every_kind_that_the_other_rpcs_do_under_the_same_name_and_number(upward):
    others = {kind: slot[1:] for rpc in RPCS for kind, slot in slots(rpc, upward)}
    assert {kind: slot[1:] for kind, slot in slots(EXCHANGE, upward)} == others


@settings(max_examples=200)
@given(directed_batches)
def test_a_batch_of_any_kinds_is_one_frame(batch):
    upward, messages = batch
    assert carry(messages, upward).frames == 1


def test_each_kind_of_a_mixed_frame_counts_its_own_bytes():
    push_up = PushUp(REQUEST, 1, "poa-0")
    counted = carry([PLACED, push_up] * 100, False).bytes
    assert counted["PushUp"] == 100 * len(encode([push_up], False))
    assert [rpc for rpc, size in counted.items() if size] == ["PushUp", "Ack"]


@pytest.mark.parametrize(("copies", "frames"), [(0, 1), (1022, 1), (1023, 2), (1024, 2), (1025, 3), (3000, 4)])
def test_a_frame_holds_1024_items(copies, frames):
    assert carry([PLACED, Inventory("metro", 2, (Copy(REQUEST, "h", 1),) * copies)], False).frames == frames


@pytest.mark.parametrize(("upward", "messages"), LONG_BATCHES)
def test_more_than_one_grpc_message_can_hold_is_split_and_joined(upward, messages):
    assert sum(carry(messages * 2, upward).bytes.values()) > 2 * MAX_FRAME_BYTES


@pytest.mark.parametrize(
    ("sent", "complaint"),
    [
        ([{"seeks": [{"cause": 99}]}], "unknown value 99"),
        ([{"seeks": [{}] * 1025}], "more than 1024 seeks"),
        ([{"seeks": [{}], "order": [5]}], "does not list"),
        ([{"order": [4]}], "does not list"),
        ([{"continued": True}], "one to a frame"),
        ([{"continued": True, "seeks": [{}]}, {}], "one to a frame"),
        ([{"continued": True, "replies": [{}]}, {"replies": [{}, {}]}], "one to a frame"),
        ([{"continued": True, "seeks": [{}]}, {"offers": [{}]}], "one kind"),
    ],
)
def test_frames_that_break_the_contract_are_named(sent, complaint):
    receiver = OneStream(False, Metrics())
    with pytest.raises(FrameError, match=complaint):
        [receiver.unpack(EXCHANGE, pb.ExchangeRequest(**frame).SerializeToString()) for frame in sent]


def test_a_kind_from_a_later_release_is_passed_over():
    unknown = b"\x9a\x06\x00"  # an empty message in field 99
    receiver = OneStream(False, Metrics())
    assert receiver.unpack(EXCHANGE, unknown) == []
    assert receiver.unpack(EXCHANGE, encode([Sync("e1")], True) + unknown) == [Sync("e1")]


def test_only_the_pieces_of_one_message_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(frames, "MAX_HELD_BYTES", 1000)
    receiver, piece = OneStream(True, Metrics()), [Inventory("metro", 2, (PLACED.copy,))]
    for continued in [True, False] * 100:
        assert len(receiver.unpack(EXCHANGE, encode(piece, False, continued))) == (not continued)
    with pytest.raises(FrameError, match="waiting for another"):
        [receiver.unpack(EXCHANGE, encode(piece, False, continued=True)) for _ in range(100)]
