"""Numbered frames, on an RPC for each kind of message, for a neighbour that lacks `Exchange`.

The comment on `DatacenterService` gives the rules.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dasdec.protocol.messages import RPC_OF, Message
from dasdec.protocol.session import GapError, Sequencer
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE
from dasdec.wire.frames import ENCODERS, FrameError, Parser, Pieces, check_held, in_order
from dasdec.wire.layout import field_numbers, parts_of
from dasdec.wire.schema import RPCS, frame_class, slots

_PARSERS = {(rpc, upward): Parser(rpc, upward) for rpc in RPCS for upward in (True, False) if any(slots(rpc, upward))}


@dataclass(slots=True)
class Frame:
    messages: list[Message]
    size: int
    sequence: int = 0
    continuation: int = 0
    order: Sequence[int] = ()

    @property
    def completed(self) -> int:
        """How many messages end in this frame."""
        return 0 if self.continuation == CONTINUATION_MESSAGE else len(self.messages)


def encode(messages: Sequence[Message], upward: bool, sequence: int) -> Iterator[tuple[str, bytes, int]]:
    """Each frame's RPC, its bytes, and how many messages end in it. The frames are numbered from `sequence`."""
    for part, continued in parts_of(messages):
        groups: dict[str, list[Message]] = {}
        for message in part:
            groups.setdefault(RPC_OF[type(message)], []).append(message)
        order = field_numbers(part)
        implied = [number for group in groups.values() for number in sorted(field_numbers(group))]
        for index, (rpc, group) in enumerate(groups.items(), 1):
            frame = frame_class(rpc, upward)(sequence=sequence)
            if continued or index < len(groups):
                frame.continuation = CONTINUATION_MESSAGE if continued else CONTINUATION_BATCH
            elif order != implied:
                frame.order.extend(order)
            for message in group:
                ENCODERS[type(message)](message, frame)
            yield rpc, frame.SerializeToString(), 0 if continued else len(group)
            sequence += 1


def decode(rpc: str, upward: bool, data: bytes) -> Frame:
    if not (parser := _PARSERS.get((rpc, upward))):
        raise FrameError(f"nothing travels {'up' if upward else 'down'} on {rpc}")
    messages, header = parser.parse(data)
    return Frame(messages, len(data), **header)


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
        check_held(self._held_bytes)
        try:
            next_frames = self._sequencer.accept(frame.sequence, frame)
        except GapError as error:
            raise FrameError(str(error)) from None
        messages: list[Message] = []
        for ready in next_frames:
            self._delivered += 1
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
    if all(frame.continuation == CONTINUATION_BATCH for frame in early):
        messages = [message for frame in batch for message in frame.messages]
        return in_order(messages, last.order) if last.order else messages
    if any(frame.continuation != CONTINUATION_MESSAGE for frame in early):
        raise FrameError("the frames of a batch disagree on how they continue")
    pieces = Pieces()
    for frame in batch:
        pieces.add(frame.messages, frame.size)
    return [pieces.whole()]
