"""The framing for a neighbour that lacks `Exchange`."""

from collections.abc import Collection

from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import Message
from dasdec.wire.legacy import Assembler, decode, encode
from dasdec.wire.schema import RPCS


class StreamForEachRpc:
    rpcs: Collection[str] = RPCS

    def __init__(self, upward: bool, metrics: Metrics) -> None:
        self._upward = upward
        self._metrics = metrics
        self._sequence = 1
        self._assembler = Assembler()

    def pack(self, messages: list[Message]) -> list[tuple[str, bytes]]:
        frames = []
        for rpc, data, completed in encode(messages, self._upward, self._sequence):
            self._metrics.sent.count(rpc, len(data), completed)
            frames.append((rpc, data))
        self._sequence += len(frames)
        return frames

    def unpack(self, rpc: str, data: bytes) -> list[Message]:
        frame = decode(rpc, not self._upward, data)
        self._metrics.received.count(rpc, len(data), frame.completed)
        return self._assembler.accept(frame)
