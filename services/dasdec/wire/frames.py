"""Messages as the frames of `Exchange`, and back."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError

from dasdec.protocol.messages import Message
from dasdec.wire.convert import decoder, encoder
from dasdec.wire.layout import MAX_FRAME_ITEMS, field_numbers, order_of
from dasdec.wire.schema import EXCHANGE, LISTS_OF, NUMBER_OF, frame_class, slots

MAX_FRAME_BYTES = 4 * 2**20
MAX_HELD_BYTES = 64 * 2**20  # of frames that wait for another: an inventory of about a million copies

ENCODERS = {kind: encoder(kind) for kind in NUMBER_OF}
_DECODERS = {kind: decoder(kind) for kind in NUMBER_OF}
_FRAMES = {upward: frame_class(EXCHANGE, upward) for upward in (True, False)}


class FrameError(ValueError):
    """The peer broke the wire contract."""


def encode(messages: Sequence[Message], upward: bool, continued: bool = False) -> bytes:
    """For one of the `parts_of` a batch."""
    frame = _FRAMES[upward]()
    for message in messages:
        ENCODERS[type(message)](message, frame)
    if len(messages) > 1:
        frame.order.extend(order_of(messages))
    if continued:
        frame.continued = True
    data: bytes = frame.SerializeToString()
    return data


class Parser:
    """For the frames of one RPC that travel one way."""

    def __init__(self, rpc: str, upward: bool) -> None:
        self._frame = frame_class(rpc, upward)
        fields = self._frame.DESCRIPTOR.fields_by_number
        self._decoders: dict[FieldDescriptor, Callable[[Any], Message]] = {
            fields[slot.number]: _DECODERS[kind] for kind, slot in slots(rpc, upward)
        }

    def parse(self, data: bytes) -> tuple[list[Message], dict[str, Any]]:
        """Its messages, in the order of their field numbers, and those of its other fields that are set."""
        messages: list[Message] = []
        header = {}
        try:
            for field, value in self._frame.FromString(data).ListFields():
                convert = self._decoders.get(field)
                if convert is None:
                    header[field.name] = value
                elif len(value) == 1:
                    messages.append(convert(value[0]))
                elif len(value) <= MAX_FRAME_ITEMS:
                    messages += map(convert, value[:])
                else:
                    raise FrameError(f"the frame has more than {MAX_FRAME_ITEMS} {field.name}")
        except DecodeError:
            raise FrameError(f"the frame is not a {self._frame.__name__}") from None
        except KeyError as error:
            raise FrameError(f"an enum in {field.name} has the unknown value {error}") from None
        return messages, header


PARSERS = {upward: Parser(EXCHANGE, upward) for upward in (True, False)}


def in_order(messages: list[Message], order: Sequence[int]) -> list[Message]:
    numbers = field_numbers(messages)
    if len(numbers) != len(order) or sorted(numbers) != sorted(order):
        raise FrameError("the order does not list the batch's messages")
    stacks: dict[int, list[Message]] = {number: [] for number in numbers}
    for number, message in zip(reversed(numbers), reversed(messages), strict=True):
        stacks[number].append(message)
    return [stacks[number].pop() for number in order]


class Pieces:
    """Of a message that was too long for one frame."""

    def __init__(self) -> None:
        self._pieces: list[Any] = []
        self._held_bytes = 0

    def add(self, messages: list[Message], frame_bytes: int) -> None:
        if len(messages) != 1 or (self._pieces and type(messages[0]) is not type(self._pieces[0])):
            raise FrameError("the pieces of a long message must be of one kind, and one to a frame")
        self._held_bytes += frame_bytes
        check_held(self._held_bytes)
        self._pieces += messages

    def whole(self) -> Message:
        pieces, kind = self._pieces, type(self._pieces[0])
        lists = {kind._fields[at]: tuple(chain.from_iterable(piece[at] for piece in pieces)) for at in LISTS_OF[kind]}
        message: Message = pieces[0]._replace(**lists)
        return message


def check_held(held_bytes: int) -> None:
    if held_bytes > MAX_HELD_BYTES:
        raise FrameError(f"more than {MAX_HELD_BYTES // 2**20} MiB of frames are waiting for another")
