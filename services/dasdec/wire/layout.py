"""Shares a batch of messages out among the fewest frames that keep each kind on its stream. It encodes nothing."""

from collections.abc import Iterator, Sequence
from typing import Any

from dasdec.protocol.messages import Message
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE, CONTINUATION_UNSPECIFIED
from dasdec.wire.schema import LISTS_OF, SLOT_OF, STREAM_OF

# An item is a message or an element of its lists. The longest is under 3 KiB, so a frame stays below gRPC's 4 MiB.
MAX_FRAME_ITEMS = 1024
GRPC_PREFIX_BYTES = 5

# A frame's stream, messages, `continuation` and `order`. datacenter.proto describes the last two.
Layout = tuple[str, Sequence[Message], int, Sequence[int]]

_NUMBER_OF = {kind: slot.number for kind, slot in SLOT_OF.items()}


def lay_out(messages: Sequence[Message]) -> list[Layout]:
    """The frames, in the order of sending. Too many items for one frame are sent as several batches."""
    if len(messages) == 1 and not LISTS_OF[kind := type(messages[0])]:  # as most batches are
        return [(STREAM_OF[kind], messages, CONTINUATION_UNSPECIFIED, ())]
    frames: list[Layout] = []
    start = items = 0
    for index, message in enumerate(messages):
        weight = 1
        for position in LISTS_OF[type(message)]:
            weight += len(message[position])  # type: ignore[arg-type]
        if items and items + weight > MAX_FRAME_ITEMS:
            frames += _by_stream(messages[start:index])
            start, items = index, 0
        if weight > MAX_FRAME_ITEMS:
            frames += _pieces(message)
            start = index + 1
        else:
            items += weight
    if items:
        frames += _by_stream(messages[start:])
    return frames


def _by_stream(messages: Sequence[Message]) -> list[Layout]:
    kind = type(messages[0])
    if all(type(message) is kind for message in messages):
        return [(STREAM_OF[kind], messages, CONTINUATION_UNSPECIFIED, ())]
    groups: dict[str, list[tuple[int, int]]] = {}
    for position, message in enumerate(messages):
        kind = type(message)
        groups.setdefault(STREAM_OF[kind], []).append((_NUMBER_OF[kind], position))
    frames: list[Layout] = []
    order: list[int] = []
    for stream, group in groups.items():
        group.sort()  # protobuf keeps a frame's messages by field number
        carried = []
        for _, position in group:
            order.append(position)
            carried.append(messages[position])
        if len(order) < len(messages):
            frames.append((stream, carried, CONTINUATION_BATCH, ()))
        else:
            frames.append((stream, carried, CONTINUATION_UNSPECIFIED, () if order == sorted(order) else order))
    return frames


def _pieces(message: Any) -> Iterator[Layout]:
    kind = type(message)
    lists = LISTS_OF[kind]
    step = MAX_FRAME_ITEMS // len(lists)
    longest = max(len(message[position]) for position in lists)
    for start in range(0, longest, step):
        piece = message._replace(**{kind._fields[at]: message[at][start : start + step] for at in lists})
        continuation = CONTINUATION_MESSAGE if start + step < longest else CONTINUATION_UNSPECIFIED
        yield STREAM_OF[kind], [piece], continuation, ()
