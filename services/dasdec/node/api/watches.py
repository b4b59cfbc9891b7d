"""Watches: a PoA's feed of its users' changes, and a relay's following of its children's."""

import asyncio
from collections.abc import Mapping
from contextlib import aclosing

from grpc import StatusCode

from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.api.branch import Branch
from dasdec.node.api.checks import check_service, child_toward
from dasdec.node.api.funnel import ITEMS_A_PART, Funnel
from dasdec.node.api.records import placement
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError
from dasdec.node.security.access import Context
from dasdec.protocol.output import Notice, Status
from dasdec.v1 import placement_pb2 as pb

_REOPEN_AFTER_S = 0.25


class _Watcher:
    """What one watcher at a PoA has yet to be sent."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._held_bytes = 0
        self._error: CallError | None = None
        self._has_news = asyncio.Event()

    def add(self, parts: list[bytes]) -> None:
        if self._error:
            return
        self._parts += parts
        self._held_bytes += sum(map(len, parts))
        self._has_news.set()
        if self._held_bytes > limits.MAX_WATCH_BACKLOG_BYTES:
            self.end(CallError(StatusCode.RESOURCE_EXHAUSTED, "the watcher fell too far behind; watch again"))

    def end(self, error: CallError) -> None:
        self._error, self._parts = error, []
        self._has_news.set()

    async def take(self) -> list[bytes]:
        await self._has_news.wait()
        if self._error:
            raise self._error
        self._has_news.clear()
        parts, self._parts, self._held_bytes = self._parts, [], 0
        return parts


class Watches:
    def __init__(self, driver: Driver, branches: Mapping[str, Branch]) -> None:
        self._driver = driver
        self._local = driver.config.local
        self._children_changed = asyncio.Event()
        self._branches = branches
        self._watchers: dict[str, set[_Watcher]] = {}  # by service, and under "" those of all
        self.revision = 0
        self.count = 0
        driver.on_notices.append(self._on_notices)
        driver.on_serving.append(self._on_serving)
        driver.on_config.append(self._on_config)

    async def serve(self, request: pb.WatchRequest, context: Context) -> None:
        if request.service:
            check_service(request.service)
        funnel = Funnel(context)
        if child := child_toward(self._local, request.subtree):
            sources = [self._follow(self._branches[child], request, funnel)]
        elif self._branches:
            whole = pb.WatchRequest(service=request.service)
            sources = [self._follow(branch, whole, funnel) for branch in self._branches.values()]
        else:
            sources = [self._feed(request.service, funnel)]
        self.count += 1
        try:
            await funnel.run([*sources, self._end_when_children_change(self._children_changed)])
        finally:
            self.count -= 1

    async def _end_when_children_change(self, changed: asyncio.Event) -> None:
        await changed.wait()
        raise CallError(StatusCode.UNAVAILABLE, f"the children of {self._local.name} have changed; watch again")

    def _on_config(self, config: NodeConfig) -> None:
        if config.local.children != self._local.children:
            self._children_changed.set()
            self._children_changed = asyncio.Event()
        self._local = config.local

    async def _follow(self, branch: Branch, request: pb.WatchRequest, funnel: Funnel) -> None:
        told = False
        while True:
            try:
                async with aclosing(branch.stream("Watch", request)) as responses:
                    async for response in responses:
                        told = False
                        await funnel.put(response)
            except CallError as error:
                if error.code is not StatusCode.UNAVAILABLE:
                    raise
            if not told:
                told = True
                await funnel.put(pb.WatchResponse(updates=[pb.Update(unreachable=[branch.child])]).SerializeToString())
            await asyncio.sleep(_REOPEN_AFTER_S)
            await branch.wait_until_linked()

    async def _feed(self, service: str, funnel: Funnel) -> None:
        core = self._driver.stored()
        present = list(filter(None, [core.status(service)]) if service else core.statuses())
        parts = self._encode(present, reset=True)
        watcher = _Watcher()
        self._watchers.setdefault(service, set()).add(watcher)
        try:
            while True:
                for part in parts:
                    await funnel.put(part)
                parts = await watcher.take()
        finally:
            self._watchers[service].remove(watcher)
            if not self._watchers[service]:
                del self._watchers[service]

    def _on_notices(self, notices: list[Notice]) -> None:
        statuses = [notice for notice in notices if type(notice) is Status]
        self.revision += len(statuses)
        if not (statuses and self._watchers):
            return
        news = {"": statuses} if "" in self._watchers else {}
        for status in statuses:
            if status.request.service in self._watchers:
                news.setdefault(status.request.service, []).append(status)
        for service, changes in news.items():
            parts = self._encode(changes, reset=False)
            for watcher in self._watchers[service]:
                watcher.add(parts)

    def _encode(self, statuses: list[Status], *, reset: bool) -> list[bytes]:
        parts = []
        for start in range(0, len(statuses) or 1, ITEMS_A_PART):
            left = max(0, len(statuses) - start - ITEMS_A_PART)
            update = pb.Update(
                poa=self._local.name,
                reset=reset and not start,
                placements=map(placement, statuses[start : start + ITEMS_A_PART]),
                current=not (reset and left),
                revision=0 if reset and left else self.revision - left,
            )
            parts.append(pb.WatchResponse(updates=[update]).SerializeToString())
        return parts

    def _on_serving(self, serving: bool) -> None:
        if not serving:
            for watchers in self._watchers.values():
                for watcher in watchers:
                    watcher.end(self._driver.unavailable())
