"""Turns one session's batches into numbered frames and back, and counts them."""

from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import Message
from dasdec.wire.assembly import Assembler
from dasdec.wire.frames import decode, encode
from dasdec.wire.layout import lay_out


class Framing:
    def __init__(self, upward: bool, metrics: Metrics) -> None:
        """`upward` is the way that this end sends."""
        self._upward = upward
        self._sent, self._received = metrics.sent, metrics.received
        self._sequence = 0
        self._assembler = Assembler()
        self.ahead = self._assembler.ahead

    def pack(self, messages: list[Message]) -> list[tuple[str, bytes]]:
        """Each frame, after the stream that is to carry it."""
        frames = []
        for layout in lay_out(messages):
            stream, carried, continuation, _ = layout
            self._sequence += 1
            data = encode(layout, self._upward, self._sequence)
            self._sent.count(carried, len(data), continuation)
            frames.append((stream, data))
        return frames

    def unpack(self, stream: str, data: bytes) -> list[Message]:
        """The messages that can now be delivered, in order. Raises FrameError."""
        frame = decode(stream, not self._upward, data)
        messages, _, continuation, _ = frame
        self._received.count(messages, len(data), continuation)
        return self._assembler.accept(stream, frame, len(data))
