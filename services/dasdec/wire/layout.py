"""Lays messages out as frames, without encoding them. The comment on `DatacenterService` gives the rules."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from dasdec.protocol.messages import Message
from dasdec.v1.datacenter_pb2 import CONTINUATION_BATCH, CONTINUATION_MESSAGE, CONTINUATION_UNSPECIFIED
from dasdec.wire.schema import LISTS_OF, SLOT_OF

# An item is a message or an element of its lists. The longest is under 3 KiB, so a frame stays below gRPC's 4 MiB.
MAX_FRAME_ITEMS = 1024
GRPC_PREFIX_BYTES = 5


class Layout(NamedTuple):
    rpc: str
    groups: dict[type[Message], list[Message]]
    continuation: int
    order: Sequence[int]


def is_plain(messages: Sequence[Message]) -> bool:
    """Whether they make one frame, of one kind, and so need no laying out. Most batches do."""
    kind, items = type(messages[0]), 0
    lists = LISTS_OF[kind]
    for message in messages:
        if type(message) is not kind:
            return False
        items += 1
        for position in lists:
            items += len(message[position])  # type: ignore[arg-type]
    return items <= MAX_FRAME_ITEMS


def lay_out(messages: Sequence[Message]) -> Iterator[Layout]:
    start = items = 0
    for index, message in enumerate(messages):
        weight = 1
        for position in LISTS_OF[type(message)]:
            weight += len(message[position])  # type: ignore[arg-type]
        if items and items + weight > MAX_FRAME_ITEMS:
            yield from _batch(messages[start:index])
            start, items = index, 0
        if weight > MAX_FRAME_ITEMS:
            yield from _pieces(message)
            start = index + 1
        else:
            items += weight
    if items:
        yield from _batch(messages[start:])


def _batch(messages: Sequence[Message]) -> list[Layout]:
    kinds = list(map(type, messages))
    if kinds.count(first := kinds[0]) == len(kinds):
        return [Layout(SLOT_OF[first].rpc, {first: list(messages)}, CONTINUATION_UNSPECIFIED, ())]
    groups: dict[type[Message], list[Message]] = {kind: [] for kind in kinds}
    for kind, message in zip(kinds, messages, strict=True):
        groups[kind].append(message)
    frames: dict[str, dict[type[Message], list[Message]]] = {SLOT_OF[kind].rpc: {} for kind in groups}
    for kind in sorted(groups, key=lambda kind: SLOT_OF[kind].number):
        frames[SLOT_OF[kind].rpc][kind] = groups[kind]
    implied = [kind for frame in frames.values() for kind, group in frame.items() for _ in group]
    order = () if implied == kinds else [SLOT_OF[kind].number for kind in kinds]
    *early, last = frames
    layouts = [Layout(rpc, frames[rpc], CONTINUATION_BATCH, ()) for rpc in early]
    return [*layouts, Layout(last, frames[last], CONTINUATION_UNSPECIFIED, order)]


def _pieces(message: Any) -> Iterator[Layout]:
    kind = type(message)
    lists = LISTS_OF[kind]
    step = MAX_FRAME_ITEMS // len(lists)
    longest = max(len(message[position]) for position in lists)
    for start in range(0, longest, step):
        piece = message._replace(**{kind._fields[at]: message[at][start : start + step] for at in lists})
        continuation = CONTINUATION_MESSAGE if start + step < longest else CONTINUATION_UNSPECIFIED
        yield Layout(SLOT_OF[kind].rpc, {kind: [piece]}, continuation, ())
