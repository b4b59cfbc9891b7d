"""Calls to a child of an older release, which does not listen for them. Its parent has to dial it."""

import asyncio

import grpc

from dasdec.node.errors import CallError
from dasdec.node.relay.call import Call
from dasdec.node.relay.channel import RenewedChannel
from dasdec.node.relay.dialled import DialledCall
from dasdec.node.rpc.transport import Dialler


class DialledChildren:
    """A child's connection opens with the first call, and goes when its link does."""

    def __init__(self, dialler: Dialler) -> None:
        self._dialler = dialler
        self._channels: dict[str, RenewedChannel] = {}
        self._closing: set[asyncio.Task[None]] = set()

    def open(self, child: str, method: str, request: bytes, more_requests: bool) -> Call:
        if not self._dialler.knows(child):
            advice = f"upgrade it, or give its parent --peer {child}=HOST:PORT"
            raise CallError(grpc.StatusCode.UNAVAILABLE, f"{child} is of a release that must be dialled: {advice}")
        if child not in self._channels:
            self._channels[child] = RenewedChannel(self._dialler, child, ping=False)
        channel = self._channels[child].get()
        if more_requests:
            return DialledCall(child, channel.stream_stream(method)(), request)
        return DialledCall(child, channel.unary_stream(method)(request))

    def disconnect(self, child: str) -> None:
        """The link's pings speak for this connection too, so calls to a frozen child end when its link does."""
        if channel := self._channels.pop(child, None):
            self._closing.add(closing := asyncio.create_task(channel.close()))
            closing.add_done_callback(self._closing.discard)

    async def closed(self) -> None:
        await asyncio.gather(*self._closing)
