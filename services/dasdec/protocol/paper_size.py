"""The size of a batch by the paper's table III, which counts only SFS, push-up and push-down."""

from collections.abc import Iterable, Mapping

from dasdec.model.local_config import ServiceClass
from dasdec.protocol.messages import Message, Offer, PushDown, PushDownReply, PushUp, Request, Seek

_HEADER_BITS = 80
_DATACENTER_BITS = 12
_SERVICE_BITS = 14
_CLASS_BITS = 4
_CPU_BITS = 5
_DEFICIT_BITS = 16
_PUSH_DOWN_HEADER_BITS = _HEADER_BITS + _DATACENTER_BITS + _DEFICIT_BITS
_COUNTED = frozenset((Seek, Offer, PushUp, PushDown, PushDownReply))


def paper_bits(messages: Iterable[Message], classes: Mapping[str, ServiceClass]) -> int:
    """The seeks and offers of one batch share a header, and so do its push-ups."""
    bits = header_bits = 0
    for message in messages:
        if type(message) not in _COUNTED:
            continue
        if type(message) is Offer or type(message) is PushUp or type(message) is Seek:
            header_bits = _HEADER_BITS
            bits += _record_bits(message.request, classes)
        elif type(message) is PushDown:
            bits += _PUSH_DOWN_HEADER_BITS + sum(_record_bits(e.request, classes) + _CPU_BITS for e in message.entries)
        elif type(message) is PushDownReply:
            bits += _PUSH_DOWN_HEADER_BITS + sum(_record_bits(e.request, classes) for e in message.taken)
    return bits + header_bits


def _record_bits(request: Request, classes: Mapping[str, ServiceClass]) -> int:
    # A record names each datacenter that the service may use, its present host and its future one.
    return _SERVICE_BITS + _CLASS_BITS + _DATACENTER_BITS * (len(classes[request.service_class].cpu) + 2)
