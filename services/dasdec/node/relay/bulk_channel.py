"""A child's second connection to its parent, for bulk data, which would delay the link's frames and pings.

It opens when it is first needed, and goes with the link's session.
"""

import asyncio
from typing import Any

from dasdec.node.errors import unreachable
from dasdec.node.links.servicer import SESSION_KEY
from dasdec.node.relay.call import RelayedCall
from dasdec.node.relay.channel import RenewedChannel
from dasdec.node.relay.dialled import DialledCall
from dasdec.node.rpc.transport import Dialler


class BulkChannel:
    def __init__(self, dialler: Dialler) -> None:
        self._dialler = dialler
        self._parent = self._session = ""
        self._channel: RenewedChannel | None = None
        self._closing: set[asyncio.Task[None]] = set()

    def begin(self, parent: str, session: str) -> None:
        self.end(self._session)
        self._parent, self._session = parent, session

    def end(self, session: str) -> None:
        if session == self._session:
            channel, self._channel, self._session = self._channel, None, ""
            if channel:
                self._closing.add(closing := asyncio.create_task(channel.close()))
                closing.add_done_callback(self._closing.discard)

    async def closed(self) -> None:
        self.end(self._session)
        await asyncio.gather(*self._closing)

    def call(self, method: str, metadata: tuple[tuple[str, str], ...]) -> Any:
        """Starts a gRPC call that streams both ways. Raises CallError if there is no session."""
        # Its session ends a moment after the configuration has lost that parent.
        if not (self._session and self._dialler.knows(self._parent)):
            raise unreachable(self._parent or "the parent")
        self._channel = self._channel or RenewedChannel(self._dialler, self._parent)
        return self._channel.call(method, metadata)

    def open(self, method: str, request: bytes) -> RelayedCall:
        """For a method that takes a stream."""
        return DialledCall(self._parent, self.call(method, ((SESSION_KEY, self._session),)), request)
