from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.wire.strategies import LONG_BATCHES, REQUEST, directed_batches

from dasdec.node.links.framing import Framing
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import RPC_OF, Copy, Inventory, Placed, Prices, PushUp, Seek, Sync
from dasdec.v1 import custody_pb2, placing_pb2, request_pb2, tracking_pb2
from dasdec.v1 import datacenter_pb2 as pb
from dasdec.wire import assembly
from dasdec.wire.frames import MAX_FRAME_BYTES, FrameError
from dasdec.wire.layout import lay_out
from dasdec.wire.schema import SLOT_OF, STREAM_OF, STREAMS, fields_of, slots
from dasdec.wire.size import frame_size, sequence_size

PLACED = Placed(Copy(REQUEST, "cloud", 1))


def overtaking(frames, choose):
    """Each stream keeps its own order, and `choose` says which one delivers next."""
    frames = list(frames)
    while frames:
        streams = [stream for stream, _ in frames]
        yield frames.pop(streams.index(choose(streams)))


def carry(batches, upward, choose=lambda streams: streams[-1]):
    """The sender's counts, once the messages are seen to arrive as sent, and to be sized and counted rightly."""
    metrics = Metrics()
    sender, receiver = Framing(upward, metrics), Framing(not upward, metrics)
    sent = [frame for batch in batches for frame in sender.pack(batch)]
    deliveries = [receiver.unpack(*frame) for frame in overtaking(sent, choose)]
    messages, arrived = ([message for batch in each for message in batch] for each in (batches, deliveries))
    assert arrived == messages
    assert list(map(type, arrived)) == list(map(type, messages))
    sizes = [len(data) + 5 for _, data in sent]
    layouts = [layout for batch in batches for layout in lay_out(batch)]
    assert [frame_size(layout) + sequence_size(number) for number, layout in enumerate(layouts, 1)] == sizes
    assert max(sizes) < MAX_FRAME_BYTES
    assert vars(metrics.sent) == vars(metrics.received)
    assert (metrics.sent.frames, sum(metrics.sent.bytes.values())) == (len(sizes), sum(sizes))
    assert Counter(metrics.sent.messages) == Counter(RPC_OF[type(message)] for message in messages)
    return metrics.sent


def test_the_papers_kinds_have_the_streams_named_for_them_and_the_rest_share_link():
    assert set(STREAMS) == {"Link", "Sfs", "PushUp", "PushDown", "Ack"}
    assert {rpc: STREAM_OF[kind] for kind, rpc in RPC_OF.items()} == {
        **{rpc: rpc for rpc in ("Sfs", "PushUp", "PushDown", "Ack")},
        **dict.fromkeys(("Handover", "Reconcile", "Trade", "Workload", "Custody", "Relay"), "Link"),
    }


def test_every_kind_has_one_place_on_its_own_stream():
    places = {
        (kind, stream, slot.name, slot.number)
        for stream in STREAMS
        for upward in (True, False)
        for kind, slot in slots(stream, upward).items()
    }
    assert places == {(kind, STREAM_OF[kind], SLOT_OF[kind].name, SLOT_OF[kind].number) for kind in RPC_OF}


def test_no_message_names_a_capacity():
    files = [module.DESCRIPTOR for module in (pb, custody_pb2, placing_pb2, request_pb2, tracking_pb2)]
    fields = {field.name for file in files for kind in file.message_types_by_name.values() for field in kind.fields}
    assert {field.name for kind in RPC_OF for field in fields_of(kind)} <= fields
    assert {name for name in fields if "cpu" in name or "capacity" in name} == {"cpu", "deficit_cpu"}


@settings(max_examples=200)
@given(directed_batches, st.randoms(use_true_random=False))
def test_batches_take_one_frame_on_each_stream_and_arrive_as_sent_whichever_stream_is_quickest(batch, chance):
    upward, messages = batch
    counted = carry([messages, messages[::-1]], upward, chance.choice)
    assert counted.frames == 2 * len({STREAM_OF[type(message)] for message in messages})


def test_a_batch_is_held_until_it_is_whole():
    messages = [PLACED, PushUp(REQUEST, 1, "poa-0")] * 100
    sent, receiver = Framing(False, Metrics()).pack(messages), Framing(True, Metrics())
    assert [(stream, receiver.unpack(stream, data)) for stream, data in sent] == [("Ack", []), ("PushUp", messages)]
    assert carry([messages] * 100, False).frames == 200


def test_each_kind_of_a_mixed_frame_counts_its_own_bytes():
    counted = carry([[Prices((), ()), Sync("poa-0")] * 100], True).bytes
    assert counted["Reconcile"] == pb.LinkRequest(syncs=[{"branch": "poa-0"}] * 100).ByteSize()
    assert [rpc for rpc, size in counted.items() if size] == ["Reconcile", "Trade"]


@pytest.mark.parametrize(("copies", "frames"), [(0, 1), (1022, 1), (1023, 2), (1024, 2), (1025, 3), (3000, 4)])
def test_a_frame_holds_1024_items(copies, frames):
    batch = [Inventory("metro", 2, ()), Inventory("metro", 2, (Copy(REQUEST, "h", 1),) * copies)]
    assert carry([batch], False).frames == frames


@pytest.mark.parametrize(("upward", "messages"), LONG_BATCHES)
def test_more_than_one_grpc_message_can_hold_is_split_and_joined(upward, messages):
    assert sum(carry([messages * 2], upward).bytes.values()) > 2 * MAX_FRAME_BYTES


@pytest.mark.parametrize(
    ("sent", "complaint"),
    [
        ([pb.SfsRequest(sequence=0)], "count from 1"),
        ([pb.SfsRequest(sequence=1), pb.AckRequest(sequence=1)], "came on Ack after frame 1"),
        ([pb.SfsRequest(sequence=3), pb.SfsRequest(sequence=2)], "came on Sfs after frame 3"),
        ([pb.SfsRequest(sequence=n) for n in range(2, 5000)], "frame 1 is missing"),
        ([pb.LinkRequest(sequence=1, datacenter="e1")], "datacenter has no place in a frame"),
        ([pb.SfsRequest(sequence=1, seeks=[{"cause": 99}])], "unknown value 99"),
        ([pb.SfsRequest(sequence=1, seeks=[{}] * 1025)], "more than 1024 seeks"),
        ([pb.SfsRequest(sequence=1, seeks=[{}], order=[1])], "does not list"),
        ([pb.SfsRequest(sequence=1, seeks=[{}, {}], order=[0, 0])], "does not list"),
        ([pb.SfsRequest(sequence=1, order=[0])], "does not list"),
        ([pb.SfsRequest(sequence=1, continuation=2)], "empty frame"),
        ([pb.SfsRequest(sequence=1, continuation=9, seeks=[{}])], "unknown continuation 9"),
        ([pb.SfsRequest(sequence=n, continuation=1, seeks=[{}]) for n in range(1, 6)], "more frames than"),
        ([pb.SfsRequest(sequence=n, continuation=n, seeks=[{}]) for n in (1, 2)], "disagree"),
        ([pb.SfsRequest(sequence=1, continuation=2, seeks=[{}]), pb.SfsRequest(sequence=2)], "one to a frame"),
        ([pb.SfsRequest(sequence=1, continuation=2, seeks=[{}]), pb.SfsRequest(sequence=2, offers=[{}])], "one kind"),
    ],
)
def test_frames_that_break_the_contract_are_named(sent, complaint):
    receiver = Framing(False, Metrics())
    with pytest.raises(FrameError, match=complaint):
        [receiver.unpack(type(frame).__name__.removesuffix("Request"), frame.SerializeToString()) for frame in sent]


def test_only_waiting_frames_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(assembly, "MAX_HELD_BYTES", 1000)
    sender, receiver = Framing(True, Metrics()), Framing(False, Metrics())
    batches = [[Seek(REQUEST, 1), Sync("poa-0")], [Sync("poa-0")]] * 100

    def deliver():
        return [receiver.unpack(*frame) for batch in batches for frame in sender.pack(batch)]

    assert [batch for batch in deliver() if batch] == batches
    sender.pack([Seek(REQUEST, 1)])  # which is lost
    batches = [[Sync("poa-0")]] * 100
    with pytest.raises(FrameError, match="waiting for another"):
        deliver()
