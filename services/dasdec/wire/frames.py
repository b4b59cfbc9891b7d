"""One frame as bytes, and back."""

from collections.abc import Sequence

from google.protobuf.message import DecodeError

from dasdec.protocol.messages import Message
from dasdec.wire.convert import decoder, encoder
from dasdec.wire.layout import MAX_FRAME_ITEMS, Layout
from dasdec.wire.schema import SLOT_OF, STREAMS, frame_class, slots

MAX_FRAME_BYTES = 4 * 2**20

_WAYS = [(stream, upward) for stream in STREAMS for upward in (True, False)]
_CLASSES = {upward: {stream: frame_class(stream, upward) for stream in STREAMS} for upward in (True, False)}
_ENCODERS = {kind: (slot.name, encoder(kind)) for kind, slot in SLOT_OF.items()}
_DECODERS = {slot: decoder(kind) for way in _WAYS for kind, slot in slots(*way).items()}
_SEQUENCES = {frame_class(*way).DESCRIPTOR.fields_by_name["sequence"] for way in _WAYS if slots(*way)}


class FrameError(ValueError):
    """The peer broke the wire contract."""


# Its messages by field number, and then its `sequence`, `continuation` and `order`.
Frame = tuple[list[Message], int, int, Sequence[int]]


def encode(layout: Layout, upward: bool, sequence: int) -> bytes:
    stream, messages, continuation, order = layout
    frame = _CLASSES[upward][stream]()
    frame.sequence = sequence
    for message in messages:
        slot, fill = _ENCODERS[type(message)]
        fill(message, getattr(frame, slot).add())
    if continuation:
        frame.continuation = continuation
    if order:
        frame.order.extend(order)
    data: bytes = frame.SerializeToString()
    return data


def decode(stream: str, upward: bool, data: bytes) -> Frame:
    proto = _CLASSES[upward][stream]
    messages: list[Message] = []
    sequence = continuation = 0
    order: Sequence[int] = ()
    try:
        for field, value in proto.FromString(data).ListFields():
            if convert := _DECODERS.get(field):
                if len(value) == 1:
                    messages.append(convert(value[0]))
                elif len(value) <= MAX_FRAME_ITEMS:
                    messages += map(convert, value[:])
                else:
                    raise FrameError(f"the frame has more than {MAX_FRAME_ITEMS} {field.name}")
            elif field in _SEQUENCES:
                sequence = value
            elif field.name == "continuation":
                continuation = value
            elif field.name == "order":
                order = value[:]
            else:
                raise FrameError(f"{field.name} has no place in a frame")
    except DecodeError:
        raise FrameError(f"the frame is not a {proto.__name__}") from None
    except KeyError as error:
        raise FrameError(f"an enum in {field.name} has the unknown value {error}") from None
    return messages, sequence, continuation, order
