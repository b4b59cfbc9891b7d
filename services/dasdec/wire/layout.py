"""Cuts a batch of messages into parts that each fit a frame, without encoding them."""

from collections.abc import Iterator, Sequence
from typing import Any

from dasdec.protocol.messages import Message
from dasdec.wire.schema import LISTS_OF, NUMBER_OF

# An item is a message or an element of its lists. The longest is under 3 KiB, so a frame stays below gRPC's 4 MiB.
MAX_FRAME_ITEMS = 1024
GRPC_PREFIX_BYTES = 5

# Its messages, and whether it is a piece of a long message that the next part continues.
Part = tuple[Sequence[Message], bool]


def parts_of(messages: Sequence[Message]) -> Sequence[Part]:
    if len(messages) == 1 and not LISTS_OF[type(messages[0])]:  # as most batches are
        return ((messages, False),)
    parts: list[Part] = []
    start = items = 0
    for index, message in enumerate(messages):
        weight = 1
        for position in LISTS_OF[type(message)]:
            weight += len(message[position])  # type: ignore[arg-type]
        if items and items + weight > MAX_FRAME_ITEMS:
            parts.append((messages[start:index], False))
            start, items = index, 0
        if weight > MAX_FRAME_ITEMS:
            parts += _pieces(message)
            start = index + 1
        else:
            items += weight
    if items:
        parts.append((messages[start:], False))
    return parts


def field_numbers(messages: Sequence[Message]) -> list[int]:
    return [NUMBER_OF[type(message)] for message in messages]


def order_of(messages: Sequence[Message]) -> Sequence[int]:
    """Each message's field number, or nothing if protobuf keeps them in this order anyway."""
    numbers = field_numbers(messages)
    return () if numbers == sorted(numbers) else numbers


def _pieces(message: Any) -> Iterator[Part]:
    kind = type(message)
    lists = LISTS_OF[kind]
    step = MAX_FRAME_ITEMS // len(lists)
    longest = max(len(message[position]) for position in lists)
    for start in range(0, longest, step):
        piece = message._replace(**{kind._fields[at]: message[at][start : start + step] for at in lists})
        yield [piece], start + step < longest
