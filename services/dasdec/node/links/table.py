"""The present session with each neighbour, and the protocol's view of them."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from grpc import StatusCode

from dasdec.model.errors import InputError
from dasdec.model.node_config import NodeConfig
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError
from dasdec.node.links.framing import Framing
from dasdec.node.links.session import Session
from dasdec.node.links.vetting import Vetter
from dasdec.node.security.enrolment import other_site
from dasdec.node.telemetry.logs import Log
from dasdec.node.telemetry.metrics import Metrics
from dasdec.node.witness import Witness
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Message
from dasdec.protocol.output import Notice, Unlink
from dasdec.protocol.paper_size import paper_bits


class Links:
    def __init__(self, driver: Driver, witness: Witness, metrics: Metrics, log: Log) -> None:
        self.witness = witness
        self._driver = driver
        self._metrics = metrics
        self._log = log
        self._follow(driver.config)
        self._up: defaultdict[str, asyncio.Event] = defaultdict(asyncio.Event)
        self.sessions: dict[str, Session] = {}
        self.on_up: list[Callable[[str], None]] = []
        self.on_down: list[Callable[[str], None]] = []
        # Each is told whether a batch was sent or received, the neighbour, and the messages.
        self.on_traffic: list[Callable[[bool, str, list[Message]], None]] = []
        driver.on_messages.append(self._send)
        driver.on_serving.append(self._on_serving)
        driver.on_notices.append(self._on_notices)
        driver.on_config.append(self._on_config)

    def _on_config(self, config: NodeConfig) -> None:
        old = self._config
        self._follow(config)
        for neighbour, session in list(self.sessions.items()):
            if other_site(old, neighbour) != other_site(config, neighbour):
                session.end(f"{neighbour} is now at another site, as which it must be let in anew")

    def _follow(self, config: NodeConfig) -> None:
        self._config = config
        self._local = local = config.local
        self.neighbours = (local.parent, *local.children) if local.parent else local.children
        self._vetters = {neighbour: Vetter(local, neighbour) for neighbour in self.neighbours}

    async def wait_until_up(self, neighbour: str) -> None:
        while neighbour not in self.sessions:
            await self._up[neighbour].wait()

    def open(self, neighbour: str) -> Session:
        """Raises CallError if the datacenter is not serving."""
        if old := self.sessions.get(neighbour):
            old.end("a new session took its place")
        if not self._driver.serving:
            raise self._driver.unavailable()
        if neighbour not in self._vetters:  # it was when the handshake began
            raise CallError(StatusCode.FAILED_PRECONDITION, f"{neighbour} is no neighbour of {self._local.name} now")
        session = self.sessions[neighbour] = Session(
            framing=Framing(neighbour == self._local.parent, self._metrics),
            metrics=self._metrics,
            deliver=partial(self._receive, neighbour),
            on_end=partial(self._on_end, neighbour),
        )
        self._up[neighbour].set()
        self._log.info("link up", neighbour=neighbour)
        self._driver.apply(Datacenter.link_up, neighbour)
        for follower in self.on_up:
            follower(neighbour)
        return session

    def end_all(self, reason: str) -> None:
        for session in list(self.sessions.values()):
            session.end(reason)

    def _on_serving(self, serving: bool) -> None:
        if not serving:
            self.end_all(str(self._driver.unavailable()))

    def _on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Unlink and (session := self.sessions.get(notice.neighbour)):
                session.end(f"the topology has changed at {self._local.name}")

    def _on_end(self, neighbour: str, reason: str) -> None:
        del self.sessions[neighbour]
        self._up[neighbour].clear()
        self._metrics.link_failures[neighbour] += 1
        self._log.warning("link down", neighbour=neighbour, reason=reason)
        self._driver.apply(Datacenter.link_down, neighbour)
        for follower in self.on_down:
            follower(neighbour)

    def _send(self, batches: dict[str, list[Message]]) -> None:
        for neighbour, messages in batches.items():
            if session := self.sessions.get(neighbour):
                self._metrics.paper_bits += paper_bits(messages, self._driver.core.context.classes)
                for follower in self.on_traffic:
                    follower(True, neighbour, messages)
                session.send(messages)

    def _receive(self, neighbour: str, arrived: float, messages: list[Message]) -> None:
        """A bad message is dropped and the link kept: while a new topology rolls out, honest neighbours disagree."""
        for follower in self.on_traffic:
            follower(False, neighbour, messages)
        sound, refused = self._vetters[neighbour].sift(messages)
        for message, error in refused:
            self._refuse(neighbour, message, error)
        self._driver.receive(arrived, neighbour, sound)

    def _refuse(self, neighbour: str, message: Message, error: InputError) -> None:
        self._driver.apply(Datacenter.on_invalid_message, neighbour, message)
        count = self._metrics.invalid_messages = self._metrics.invalid_messages + 1
        if count <= 100 or count.bit_count() == 1:  # a flood must not fill the disk with logs
            kind = type(message).__name__
            self._log.warning("message refused", neighbour=neighbour, kind=kind, error=str(error), so_far=count)
