"""Puts the frames that one direction's streams bring back together, as the batches that were sent."""

from itertools import chain
from typing import Any

from dasdec.protocol.messages import Message
from dasdec.protocol.session import GapError, Sequencer
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE
from dasdec.wire.frames import Frame, FrameError
from dasdec.wire.schema import LISTS_OF, STREAMS

MAX_HELD_BYTES = 64 * 2**20  # of frames that wait for another: an inventory of about a million copies


class Assembler:
    """Takes frames as they come, and gives back messages in the order of sending, a whole batch at a time."""

    def __init__(self) -> None:
        self._sequencer: Sequencer[Frame] = Sequencer()
        self._latest = dict.fromkeys(STREAMS, 0)  # the number of each stream's last frame
        self._in_order = 0  # every frame up to this one has come
        self._batch: list[Frame] = []
        self._held_bytes = 0

    def is_ahead(self, stream: str) -> bool:
        """Whether its last frame waits for an earlier one, which only another stream can bring."""
        return self._latest[stream] > self._in_order

    def accept(self, stream: str, frame: Frame) -> list[Message]:
        sequence, latest = frame.sequence, self._latest
        if sequence <= latest[stream] or sequence <= self._in_order:
            passed = max(latest[stream], self._in_order)
            raise FrameError(f"frame {sequence} came on {stream} after frame {passed}; they count from 1")
        latest[stream] = sequence
        self._held_bytes += frame.size
        if self._held_bytes > MAX_HELD_BYTES:
            raise FrameError(f"more than {MAX_HELD_BYTES // 2**20} MiB of frames are waiting for another")
        try:
            next_frames = self._sequencer.accept(sequence, frame)
        except GapError as error:
            raise FrameError(str(error)) from None
        messages: list[Message] = []
        for ready in next_frames:
            self._in_order += 1
            if ready.continuation:
                self._hold(ready)
            elif self._batch or ready.order:
                batch, self._batch = [*self._batch, ready], []
                self._held_bytes -= sum([part.size for part in batch])
                messages += _join(batch)
            else:  # a whole batch, as most frames are
                self._held_bytes -= ready.size
                messages += ready.messages
        return messages

    def _hold(self, frame: Frame) -> None:
        self._batch.append(frame)
        if not frame.messages:
            raise FrameError("an empty frame is continued")
        if frame.continuation not in (CONTINUATION_BATCH, CONTINUATION_MESSAGE):
            raise FrameError(f"a frame has the unknown continuation {frame.continuation}")
        if frame.continuation != self._batch[0].continuation:
            raise FrameError("the frames of a batch disagree on how they continue")
        if frame.continuation == CONTINUATION_BATCH and len(self._batch) >= len(STREAMS):
            raise FrameError("a batch has more frames than there are streams")


def _join(batch: list[Frame]) -> list[Message]:
    messages, order = [message for frame in batch for message in frame.messages], batch[-1].order
    if batch[0].continuation == CONTINUATION_MESSAGE:
        if any(len(frame.messages) != 1 for frame in batch) or len(set(map(type, messages))) != 1:
            raise FrameError("the pieces of a long message must be of one kind, and one to a frame")
        return [_whole(messages)]
    if not order:
        return messages
    if len(order) != len(messages) or sorted(positions := order[:]) != [*range(len(messages))]:
        raise FrameError("the order does not list the batch's messages")
    ordered = messages.copy()
    for position, message in zip(positions, messages, strict=True):
        ordered[position] = message
    return ordered


def _whole(pieces: list[Any]) -> Message:
    kind = type(pieces[0])
    lists = {kind._fields[at]: tuple(chain.from_iterable(piece[at] for piece in pieces)) for at in LISTS_OF[kind]}
    message: Message = pieces[0]._replace(**lists)
    return message
