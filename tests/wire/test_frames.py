import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.wire.strategies import batches

from dasdec.protocol.messages import (
    RPC_OF,
    Copy,
    Endpoint,
    Entry,
    Handover,
    Inventory,
    Placed,
    PushDownReply,
    PushUp,
    Release,
    Request,
    Seek,
    Sync,
)
from dasdec.v1 import datacenter_pb2 as pb
from dasdec.wire import frames
from dasdec.wire.frames import MAX_FRAME_BYTES, Assembler, FrameError, decode, encode
from dasdec.wire.schema import RPCS, SLOT_OF, slots
from dasdec.wire.size import TYPICAL_SEQUENCE, batch_size, frame_sizes

REQUEST = Request("u1", "poa-0", "rt", 1)
LONGEST = Request("é" * 128, "p" * 63, "c" * 63, 2**63, pinned=True)
directed_batches = st.one_of(st.tuples(st.just(upward), batches(upward)) for upward in (True, False))


def carry(messages, upward, shuffle=list.reverse):
    sent = list(encode(messages, upward, 1))
    assert sum(count for _, _, count in sent) == len(messages)
    assert all(len(data) < MAX_FRAME_BYTES for _, data, _ in sent)
    shuffle(sent)
    assembler = Assembler()
    return [message for rpc, data, _ in sent for message in assembler.accept(decode(rpc, upward, data))]


def real_sizes(messages, upward):
    return [(rpc, len(data) + 5) for rpc, data, _ in encode(messages, upward, TYPICAL_SEQUENCE)]


def test_every_message_has_one_field_number_of_its_own_on_its_rpc():
    assert {kind: slot.rpc for kind, slot in SLOT_OF.items()} == RPC_OF
    assert len({slot.number for slot in SLOT_OF.values()}) == len(RPC_OF)
    assert all(SLOT_OF[kind] == slot for rpc in RPCS for upward in (True, False) for kind, slot in slots(rpc, upward))


def test_no_message_names_a_capacity():
    fields = {field.name for message in pb.DESCRIPTOR.message_types_by_name.values() for field in message.fields}
    assert {name for name in fields if "cpu" in name or "capacity" in name} == {"cpu", "deficit_cpu"}


@settings(max_examples=100)
@given(directed_batches, st.randoms(use_true_random=False))
def test_a_batch_arrives_as_sent_whichever_frame_comes_first(batch, chance):
    upward, messages = batch
    arrived = carry(messages, upward, chance.shuffle)
    assert arrived == messages
    assert list(map(type, arrived)) == list(map(type, messages))


@settings(max_examples=100)
@given(directed_batches)
def test_computed_sizes_equal_the_real_encoding(batch):
    upward, messages = batch
    assert frame_sizes(messages) == real_sizes(messages, upward)


def test_a_batch_is_not_given_the_framing_of_another_with_its_kinds_that_was_split_otherwise():
    for count in (1, 3000, 0, 200, 1023, 1024):
        messages = [Placed(Copy(REQUEST, "cloud", 1)), Inventory("metro", 2, (Copy(REQUEST, "h", 1),) * count)]
        sizes = [size for _, size in real_sizes(messages, False)]
        assert batch_size(messages) == (len(sizes), sum(sizes))


def test_interleaved_messages_take_one_frame_for_each_rpc():
    messages = [Placed(Copy(REQUEST, "cloud", 1)), PushUp(REQUEST, 1, "poa-0")] * 100
    assert [rpc for rpc, _ in frame_sizes(messages)] == ["Ack", "PushUp"]
    assert frame_sizes(messages) == real_sizes(messages, False)
    assert carry(messages, False) == messages


@pytest.mark.parametrize(
    ("upward", "long"),
    [
        (False, [Inventory("metro", 2, tuple(Copy(LONGEST, "h" * 63, number) for number in range(12_000)))]),
        (True, [PushDownReply(7, (Entry(LONGEST, 1, 17),) * 700, (Entry(LONGEST, 2, 19),) * 11_000)]),
        (
            True,
            [Handover(LONGEST, LONGEST, "h" * 63, True, "k" * 63, Endpoint("h" * 63, "r" * 256, "a" * 1024))] * 3000,
        ),
    ],
)
def test_more_than_one_grpc_message_can_hold_is_split_and_joined(upward, long):
    short = Release(Copy(REQUEST, "cloud", 1)) if upward else Placed(Copy(REQUEST, "cloud", 1))
    messages = [short, *long, short]
    assert sum(size for _, size in frame_sizes(messages)) > MAX_FRAME_BYTES
    assert frame_sizes(messages) == real_sizes(messages, upward)
    assert carry(messages, upward) == messages


@pytest.mark.parametrize(
    ("sent", "complaint"),
    [
        ([pb.SfsRequest(sequence=0)], "count from 1"),
        ([pb.SfsRequest(sequence=1), pb.SfsRequest(sequence=1)], "came after"),
        ([pb.SfsRequest(sequence=10**6)], "is missing"),
        ([pb.SfsRequest(sequence=1, seeks=[{"cause": 99}])], "unknown value 99"),
        ([pb.SfsRequest(sequence=1, seeks=[{}] * 2000)], "more than 1024 seeks"),
        ([pb.SfsRequest(sequence=1, seeks=[{}], order=[5])], "does not list"),
        ([pb.SfsRequest(sequence=1, continuation=2)], "empty frame"),
        ([pb.SfsRequest(sequence=n, continuation=1, seeks=[{}]) for n in range(1, 10)], "more frames than"),
        ([pb.SfsRequest(sequence=1, continuation=9, seeks=[{}]), pb.SfsRequest(sequence=2)], "disagree"),
        ([pb.SfsRequest(sequence=1, continuation=2, seeks=[{}]), pb.SfsRequest(sequence=2, offers=[{}])], "one kind"),
    ],
)
def test_frames_that_break_the_contract_are_named(sent, complaint):
    assembler = Assembler()
    with pytest.raises(FrameError, match=complaint):
        [assembler.accept(decode("Sfs", True, frame.SerializeToString())) for frame in sent]


def test_only_waiting_frames_count_against_the_limit(monkeypatch):
    monkeypatch.setattr(frames, "MAX_HELD_BYTES", 1000)
    assembler = Assembler()

    def deliver(sequences):
        for sequence in sequences:
            for rpc, data, _ in encode([Seek(REQUEST, 1), Sync("poa-0")], True, sequence):
                assembler.accept(decode(rpc, True, data))

    deliver(range(1, 201, 2))
    with pytest.raises(FrameError, match="waiting for another"):
        deliver(range(203, 401, 2))
