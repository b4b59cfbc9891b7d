"""How a session's messages become frames, and how those are counted."""

from collections.abc import Collection
from typing import Protocol

from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import Message
from dasdec.wire.frames import PARSERS, Pieces, encode, in_order
from dasdec.wire.layout import parts_of
from dasdec.wire.schema import EXCHANGE


class Framing(Protocol):
    rpcs: Collection[str]

    def pack(self, messages: list[Message]) -> list[tuple[str, bytes]]:
        """Each frame, after the RPC that is to carry it."""

    def unpack(self, rpc: str, data: bytes) -> list[Message]:
        """The messages that can now be delivered, in order. Raises FrameError."""


class OneStream:
    """A stream keeps its own order, so a batch is as a rule one frame."""

    rpcs: Collection[str] = (EXCHANGE,)

    def __init__(self, upward: bool, metrics: Metrics) -> None:
        self._upward = upward
        self._parser = PARSERS[not upward]
        self._sent, self._received = metrics.sent, metrics.received
        self._pieces: Pieces | None = None

    def pack(self, messages: list[Message]) -> list[tuple[str, bytes]]:
        frames = []
        for part, continued in parts_of(messages):
            data = encode(part, self._upward, continued)
            self._sent.count_frame(part, len(data), continued)
            frames.append((EXCHANGE, data))
        return frames

    def unpack(self, rpc: str, data: bytes) -> list[Message]:
        messages, header = self._parser.parse(data)
        if "order" in header:
            messages = in_order(messages, header["order"])
        continued = "continued" in header
        self._received.count_frame(messages, len(data), continued)
        if not (continued or self._pieces):
            return messages
        pieces = self._pieces or Pieces()
        pieces.add(messages, len(data))
        self._pieces = pieces if continued else None
        return [] if continued else [pieces.whole()]
