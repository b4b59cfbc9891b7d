import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tests.wire.strategies import LONG_BATCHES, REQUEST, directed_batches

from dasdec.protocol.messages import Copy, Placed, PushUp, Seek, Sync
from dasdec.v1 import datacenter_pb2 as pb
from dasdec.wire import frames
from dasdec.wire.frames import MAX_FRAME_BYTES, FrameError
from dasdec.wire.legacy import Assembler, decode, encode


def carry(messages, upward, shuffle=list.reverse):
    sent = list(encode(messages, upward, 1))
    assert sum(count for _, _, count in sent) == len(messages)
    assert all(len(data) < MAX_FRAME_BYTES for _, data, _ in sent)
    shuffle(sent)
    assembler = Assembler()
    return [message for rpc, data, _ in sent for message in assembler.accept(decode(rpc, upward, data))]


@settings(max_examples=100)
@given(directed_batches, st.randoms(use_true_random=False))
def test_a_batch_arrives_as_sent_whichever_frame_comes_first(batch, chance):
    upward, messages = batch
    arrived = carry(messages, upward, chance.shuffle)
    assert arrived == messages
    assert list(map(type, arrived)) == list(map(type, messages))


def test_interleaved_messages_take_one_frame_for_each_rpc():
    messages = [Placed(Copy(REQUEST, "cloud", 1)), PushUp(REQUEST, 1, "poa-0")] * 100
    assert [rpc for rpc, _, _ in encode(messages, False, 1)] == ["Ack", "PushUp"]
    assert carry(messages, False) == messages


@pytest.mark.parametrize(("upward", "messages"), LONG_BATCHES)
def test_more_than_one_grpc_message_can_hold_is_split_and_joined(upward, messages):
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
