"""Sends claims, handovers and listings in company: they wait for the end of the accumulation delay, as offers do.

So those from many children share a frame, and none gets in front of a crowd's offers.
"""

from dasdec.protocol.context import Context
from dasdec.protocol.messages import Message
from dasdec.protocol.placing.gathering import Gathering


class Batcher:
    def __init__(self, context: Context, gathering: Gathering) -> None:
        self._context = context
        self._gathering = gathering

    def send(self, neighbour: str, message: Message) -> None:
        context = self._context
        # What comes from the parent is in company already.
        if context.routes and context.sender != context.parent and context.variant.search_with_claim:
            context.hold(neighbour, message)
            self._gathering.wake()
        else:
            context.send(neighbour, message)

    def send_behind_search(self, message: Message) -> None:
        """Up, after whatever is gathering."""
        if self._gathering.idle:
            self.send(self._context.parent, message)
        else:
            self._context.hold(self._context.parent, message)

    def deliver(self, poa: str, message: Message) -> None:
        context = self._context
        if poa == context.name:
            context.post(message)
        else:
            self.send(context.routes.get(poa, context.parent), message)
