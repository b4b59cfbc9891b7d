"""One frame as bytes, and back."""

from collections.abc import Sequence
from dataclasses import dataclass

from google.protobuf.message import DecodeError

from dasdec.protocol.messages import Message
from dasdec.wire.convert import decoder, encoder
from dasdec.wire.layout import MAX_FRAME_ITEMS, Layout
from dasdec.wire.schema import SLOT_OF, STREAMS, frame_class, slots

MAX_FRAME_BYTES = 4 * 2**20

_WAYS = [(stream, upward) for stream in STREAMS for upward in (True, False)]
_CLASSES = {way: frame_class(*way) for way in _WAYS}
_ENCODERS = {kind: (slot.name, encoder(kind)) for kind, slot in SLOT_OF.items()}
_DECODERS = {slot: decoder(kind) for way in _WAYS for kind, slot in slots(*way).items()}


class FrameError(ValueError):
    """The peer broke the wire contract."""


@dataclass(slots=True)
class Frame:
    messages: list[Message]  # by field number
    size: int
    sequence: int = 0
    continuation: int = 0
    order: Sequence[int] = ()


def encode(layout: Layout, upward: bool, sequence: int) -> bytes:
    stream, messages, continuation, order = layout
    frame = _CLASSES[stream, upward]()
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
    proto, frame = _CLASSES[stream, upward], Frame([], len(data))
    try:
        for field, value in proto.FromString(data).ListFields():
            convert = _DECODERS.get(field)
            if convert is None:
                if (name := field.name) not in ("sequence", "continuation", "order"):
                    raise FrameError(f"{name} has no place in a frame")
                setattr(frame, name, value)
            elif len(value) == 1:
                frame.messages.append(convert(value[0]))
            elif len(value) <= MAX_FRAME_ITEMS:
                frame.messages += map(convert, value[:])
            else:
                raise FrameError(f"the frame has more than {MAX_FRAME_ITEMS} {field.name}")
    except DecodeError:
        raise FrameError(f"the frame is not a {proto.__name__}") from None
    except KeyError as error:
        raise FrameError(f"an enum in {field.name} has the unknown value {error}") from None
    return frame
