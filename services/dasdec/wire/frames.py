"""Encodes batches of messages as frames, and puts the frames of one direction of a session together again."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

from google.protobuf.message import DecodeError

from dasdec.protocol.messages import Message
from dasdec.protocol.session import GapError, Sequencer
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE
from dasdec.wire.convert import decoder, encoder
from dasdec.wire.layout import MAX_FRAME_ITEMS, is_plain, lay_out
from dasdec.wire.schema import LISTS_OF, RPCS, SLOT_OF, frame_class, slots

MAX_FRAME_BYTES = 4 * 2**20
MAX_HELD_BYTES = 64 * 2**20  # of frames that wait for another: an inventory of about a million copies

_SEQUENCE, _CONTINUATION, _ORDER = 1, 2, 3  # their field numbers in every frame
_ENCODERS = {kind: (slot.rpc, encoder(kind)) for kind, slot in SLOT_OF.items()}
_FRAMES = {
    (rpc, upward): (frame_class(rpc, upward), {slot.number: decoder(kind) for kind, slot in slots(rpc, upward)})
    for rpc in RPCS
    for upward in (True, False)
}


class FrameError(ValueError):
    """The peer broke the wire contract."""


@dataclass(slots=True)
class Frame:
    sequence: int
    continuation: int
    order: Sequence[int]
    messages: list[Message]
    size: int
    completed: int  # how many messages end in this frame


def encode(messages: Sequence[Message], upward: bool, sequence: int) -> Iterable[tuple[str, bytes, int]]:
    """Each frame's RPC, its bytes, and how many messages end in it. The frames are numbered from `sequence`."""
    if not is_plain(messages):
        return _encode_all(messages, upward, sequence)
    rpc, add = _ENCODERS[type(messages[0])]
    frame = _FRAMES[rpc, upward][0]()
    frame.sequence = sequence
    for message in messages:
        add(message, frame)
    return ((rpc, frame.SerializeToString(), len(messages)),)


def _encode_all(messages: Sequence[Message], upward: bool, sequence: int) -> Iterator[tuple[str, bytes, int]]:
    for number, (rpc, groups, continuation, order) in enumerate(lay_out(messages), sequence):
        frame = _FRAMES[rpc, upward][0]()
        frame.sequence, frame.continuation = number, continuation
        if order:
            frame.order.extend(order)
        count = 0
        for kind, group in groups.items():
            add = _ENCODERS[kind][1]
            for message in group:
                add(message, frame)
            count += len(group)
        yield rpc, frame.SerializeToString(), 0 if continuation == CONTINUATION_MESSAGE else count


def decode(rpc: str, upward: bool, data: bytes) -> Frame:
    frame_type, decoders = _FRAMES[rpc, upward]
    if not decoders:
        raise FrameError(f"nothing travels {'up' if upward else 'down'} on {rpc}")
    try:
        frame = frame_type.FromString(data)
    except DecodeError:
        raise FrameError(f"the frame is not a {frame_type.__name__}") from None
    messages: list[Message] = []
    sequence, continuation, order = 0, 0, ()
    for field, value in frame.ListFields():
        number = field.number
        if number == _SEQUENCE:
            sequence = value
        elif number == _CONTINUATION:
            continuation = value
        elif number == _ORDER:
            order = value[:]
        elif len(value) > MAX_FRAME_ITEMS:
            raise FrameError(f"the frame has more than {MAX_FRAME_ITEMS} {field.name}")
        else:
            convert = decoders[number]
            try:
                for item in value[:]:
                    messages.append(convert(item))
            except KeyError as error:
                raise FrameError(f"an enum in {field.name} has the unknown value {error}") from None
    completed = 0 if continuation == CONTINUATION_MESSAGE else len(messages)
    return Frame(sequence, continuation, order, messages, len(data), completed)


class Assembler:
    """Takes frames as they come, and gives back messages in the order of sending, a whole batch at a time."""

    def __init__(self) -> None:
        self._sequencer: Sequencer[Frame] = Sequencer()
        self._delivered = 0
        self._batch: list[Frame] = []
        self._held_bytes = 0

    def accept(self, frame: Frame) -> list[Message]:
        if frame.sequence <= self._delivered:
            raise FrameError(f"frame {frame.sequence} came after frame {self._delivered}; they count from 1")
        self._held_bytes += frame.size
        if self._held_bytes > MAX_HELD_BYTES:
            raise FrameError(f"more than {MAX_HELD_BYTES // 2**20} MiB of frames are waiting for another")
        try:
            in_order = self._sequencer.accept(frame.sequence, frame)
        except GapError as error:
            raise FrameError(str(error)) from None
        messages: list[Message] = []
        for ready in in_order:
            self._delivered += 1
            if not (self._batch or ready.continuation or ready.order):  # a whole batch, as most frames are
                self._held_bytes -= ready.size
                messages += ready.messages
                continue
            self._batch.append(ready)
            if not ready.continuation:
                batch, self._batch = self._batch, []
                self._held_bytes -= sum([part.size for part in batch])
                messages += _join(batch)
            elif ready.continuation == CONTINUATION_BATCH and len(self._batch) >= len(RPCS):
                raise FrameError("a batch has more frames than there are RPCs")
            elif not ready.messages:
                raise FrameError("an empty frame is continued")
        return messages


def _join(batch: list[Frame]) -> list[Message]:
    *early, last = batch
    messages = [message for frame in batch for message in frame.messages]
    if all(frame.continuation == CONTINUATION_BATCH for frame in early):
        return _in_order(messages, last.order) if last.order else messages
    if any(frame.continuation != CONTINUATION_MESSAGE for frame in early):
        raise FrameError("the frames of a batch disagree on how they continue")
    if len(messages) != len(batch) or len(set(map(type, messages))) != 1:
        raise FrameError("the pieces of a long message must be of one kind, and one to a frame")
    return [_whole(messages)]


def _whole(pieces: list[Any]) -> Any:
    kind = type(pieces[0])
    lists = {kind._fields[at]: tuple(chain.from_iterable(piece[at] for piece in pieces)) for at in LISTS_OF[kind]}
    return pieces[0]._replace(**lists)


def _in_order(messages: list[Message], order: Sequence[int]) -> list[Message]:
    numbers = [SLOT_OF[type(message)].number for message in messages]
    if sorted(numbers) != sorted(order):
        raise FrameError("the order does not list the batch's messages")
    stacks: dict[int, list[Message]] = {number: [] for number in numbers}
    for number, message in zip(reversed(numbers), reversed(messages), strict=True):
        stacks[number].append(message)
    return [stacks[number].pop() for number in order]
