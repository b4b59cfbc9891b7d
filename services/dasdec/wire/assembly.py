"""Puts the frames that one direction's streams bring back together, as the batches that were sent."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple

from dasdec.protocol.messages import Message
from dasdec.protocol.session import GapError, Sequencer
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE
from dasdec.wire.frames import Frame, FrameError
from dasdec.wire.schema import LISTS_OF, STREAMS

MAX_HELD_BYTES = 64 * 2**20  # of frames that wait for another: an inventory of about a million copies


class _Held(NamedTuple):
    messages: list[Message]
    continuation: int
    order: Sequence[int]
    size: int


class Assembler:
    """Takes frames as they come, and gives back messages in the order of sending, a whole batch at a time."""

    def __init__(self) -> None:
        self._sequencer: Sequencer[_Held] = Sequencer()
        self._batch: list[_Held] = []
        self._held_bytes = 0
        # The streams whose last frame waits for an earlier one, which only another stream can bring, and its number.
        self.ahead: dict[str, int] = {}

    def accept(self, stream: str, frame: Frame, size: int) -> list[Message]:
        messages, sequence, continuation, order = frame
        sequencer = self._sequencer
        if not (continuation or order or self._batch) and sequencer.passes(sequence):  # as most frames do
            return messages
        if sequence <= (passed := self.ahead.get(stream, sequencer.delivered)):
            raise FrameError(f"frame {sequence} came on {stream} after frame {passed}; they count from 1")
        self._held_bytes += size
        if self._held_bytes > MAX_HELD_BYTES:
            raise FrameError(f"more than {MAX_HELD_BYTES // 2**20} MiB of frames are waiting for another")
        try:
            next_frames = sequencer.accept(sequence, _Held(messages, continuation, order, size))
        except GapError as error:
            raise FrameError(str(error)) from None
        if not next_frames:
            self.ahead[stream] = sequence
        elif self.ahead:
            for caught_up in [name for name, last in self.ahead.items() if last <= sequencer.delivered]:
                del self.ahead[caught_up]
        messages = []
        for ready in next_frames:
            if ready.continuation:
                self._hold(ready)
            else:
                batch, self._batch = [*self._batch, ready], []
                self._held_bytes -= sum([part.size for part in batch])
                messages += _join(batch)
        return messages

    def _hold(self, frame: _Held) -> None:
        self._batch.append(frame)
        if not frame.messages:
            raise FrameError("an empty frame is continued")
        if frame.continuation not in (CONTINUATION_BATCH, CONTINUATION_MESSAGE):
            raise FrameError(f"a frame has the unknown continuation {frame.continuation}")
        if frame.continuation != self._batch[0].continuation:
            raise FrameError("the frames of a batch disagree on how they continue")
        if frame.continuation == CONTINUATION_BATCH and len(self._batch) >= len(STREAMS):
            raise FrameError("a batch has more frames than there are streams")


def _join(batch: list[_Held]) -> list[Message]:
    messages, order = [message for frame in batch for message in frame.messages], batch[-1].order
    if batch[0].continuation == CONTINUATION_MESSAGE:
        if any(len(frame.messages) != 1 for frame in batch) or len(set(map(type, messages))) != 1:
            raise FrameError("the pieces of a long message must be of one kind, and one to a frame")
        return [_whole(messages)]
    if not order:
        return messages
    if len(order) != len(messages) or sorted(order) != [*range(len(messages))]:
        raise FrameError("the order does not list the batch's messages")
    ordered = messages.copy()
    for position, message in zip(order, messages, strict=True):
        ordered[position] = message
    return ordered


def _whole(pieces: list[Any]) -> Message:
    kind = type(pieces[0])
    lists = {kind._fields[at]: tuple(chain.from_iterable(piece[at] for piece in pieces)) for at in LISTS_OF[kind]}
    message: Message = pieces[0]._replace(**lists)
    return message
