"""The child's end of a link: it dials its parent for as long as it runs."""

import asyncio
import random
from collections.abc import Callable, Coroutine
from contextlib import suppress
from time import monotonic
from typing import Any

import grpc

from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.errors import CallError, invalid, parse
from dasdec.node.links import version
from dasdec.node.links.servicer import SERVICE, SESSION_KEY
from dasdec.node.links.session import Stream
from dasdec.node.links.sites.handshake import SiteHandshake
from dasdec.node.links.table import Links
from dasdec.node.rpc.transport import BROKEN_STREAM, Dialler, RawChannel
from dasdec.node.security.tls import Trust
from dasdec.node.telemetry.logs import Log
from dasdec.v1.datacenter_pb2 import LinkRequest, LinkResponse
from dasdec.wire.schema import LINK, STREAMS

# Serves the parent's calls on this connection, for the session of this name.
Listen = Callable[[RawChannel, str], Coroutine[Any, Any, None]]


class Uplink:
    def __init__(
        self, config: NodeConfig, links: Links, dialler: Dialler, listen: Listen, handshake: SiteHandshake, log: Log
    ) -> None:
        assert config.local.parent
        self._parent = config.local.parent
        self._hello = LinkRequest(
            datacenter=config.local.name,
            topology_identity=config.identity_shared_with(self._parent),
            parent=self._parent,
            link_version=version.LINK_VERSION,
        )
        self._links = links
        self._dialler = dialler
        self._listen = listen
        self._handshake = handshake
        self._log = log
        self.failure: BaseException | None = None  # of the last attempt that failed

    async def run(self) -> None:
        pause_s, complaint = limits.FIRST_REDIAL_S, ""
        while True:
            began, dialled_with = monotonic(), self._dialler.trust
            try:
                async with self._dialler.dial(self._parent, ping=True) as channel:
                    await self._hold_session(channel, dialled_with)
            except (*BROKEN_STREAM, CallError, TimeoutError) as error:
                self.failure = error
                if self._handshake.turned_away(self._parent, error):
                    complaint = ""
                elif complaint != (complaint := self._dialler.explain(self._parent, error, dialled_with)):
                    self._log.warning("cannot reach the parent", parent=self._parent, error=complaint)
            except Exception as error:  # a datacenter that stopped dialling would be cut off for good
                self._log.error("dialling the parent failed", error)
            else:
                complaint = ""
                if monotonic() - began > limits.LAST_REDIAL_S:
                    pause_s = limits.FIRST_REDIAL_S
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))  # so that siblings do not all return at once
            pause_s = min(2 * pause_s, limits.LAST_REDIAL_S)

    async def _hold_session(self, channel: RawChannel, dialled_with: Trust | None) -> None:
        witness = self._links.witness
        hello = LinkRequest(marks=witness.greeting_for(self._parent), applications=self._handshake.applications())
        for part in (self._hello, self._handshake.offer()):
            hello.MergeFrom(part)
        link: Stream = channel.stream_stream(f"/{SERVICE}/{LINK}")()
        async with asyncio.timeout(limits.HANDSHAKE_TIMEOUT_S):
            with suppress(asyncio.InvalidStateError):  # the call has failed already, and the read says why
                await link.write(hello.SerializeToString())
            welcome = await link.read()
        greeting = LinkResponse() if welcome is grpc.aio.EOF else parse(LinkResponse, welcome)
        name = greeting.session
        if not (name.isascii() and name.isalnum()):
            raise invalid("the parent named no session")
        self._dialler.confirm(self._parent, dialled_with)  # a revocation meanwhile found no session to end
        witness.compare(self._parent, greeting.marks)
        witness.remember(self._parent, greeting.marks)
        if hello.applications != self._handshake.applications():
            raise invalid("the classes changed during the greeting")
        session = self._links.open(self._parent)
        try:
            session.attach(LINK, link)
            for stream in STREAMS:
                if stream != LINK:
                    call = channel.stream_stream(f"/{SERVICE}/{stream}")(metadata=((SESSION_KEY, name),))
                    session.attach(stream, call)
            session.run(self._listen(channel, name))
            self._handshake.welcomed(self._parent)
            await session.ended()
        finally:
            session.end("this datacenter is shutting down")
