"""Streams a datacenter's messages to those who watch.

The datacenter only notes each batch. A trace's own task filters and words it later, within a budget. A trace that falls
behind skips messages and says so, so nothing that a watcher does can hold the datacenter up.
"""

import asyncio
import time
from collections import deque
from dataclasses import dataclass

from dasdec.node.api.checks import check_service
from dasdec.node.errors import invalid, quote
from dasdec.node.links.table import Links
from dasdec.node.probe import limits
from dasdec.node.probe.budget import Budget
from dasdec.node.probe.steps import message_step, values_of
from dasdec.node.security.access import Context
from dasdec.protocol.messages import RPC_OF, Message
from dasdec.v1 import probe_pb2 as pb
from dasdec.wire.schema import RPCS


@dataclass(slots=True)
class _Batch:
    time_ns: int
    sent: bool
    neighbour: str
    unread: deque[Message]
    skipped: int = 0  # messages that came after these, and found the backlog full


class _Trace:
    def __init__(self, datacenter: str, request: pb.TraceRequest) -> None:
        self._datacenter = datacenter
        self._service = request.service
        self._rpcs = frozenset(request.rpcs or RPCS)
        self._backlog: deque[_Batch] = deque()
        self._room = limits.MAX_TRACE_BACKLOG
        self.has_news = asyncio.Event()

    def note(self, sent: bool, neighbour: str, messages: list[Message]) -> None:
        # Once full, it waits until it is half empty: a few long gaps are easier to read than many short ones.
        if self._backlog and self._backlog[-1].skipped and self._room < limits.MAX_TRACE_BACKLOG // 2:
            self._backlog[-1].skipped += len(messages)
            return
        kept = deque(messages[: self._room])
        self._room -= len(kept)
        self._backlog.append(_Batch(time.time_ns(), sent, neighbour, kept, len(messages) - len(kept)))
        self.has_news.set()

    def take(self) -> list[pb.Step]:
        """One turn's worth, which may have none that match."""
        steps = []
        for _ in range(limits.MESSAGES_A_TURN):
            batch = self._backlog[0]
            if batch.unread:
                self._room += 1
                if self._matches(message := batch.unread.popleft()):
                    action = pb.ACTION_SEND if batch.sent else pb.ACTION_RECEIVE
                    step = message_step(self._datacenter, action, batch.neighbour, message, self._service)
                    steps.append(_at(batch.time_ns, step))
                continue
            if batch.skipped:
                text = f"{self._datacenter} skips {batch.skipped:,} messages, since this trace fell behind"
                step = pb.Step(text=text, datacenter=self._datacenter, action=pb.ACTION_SKIP, omitted=batch.skipped)
                steps.append(_at(batch.time_ns, step))
            self._backlog.popleft()
            if not self._backlog:
                self.has_news.clear()
                break
        return steps

    def _matches(self, message: Message) -> bool:
        if RPC_OF[type(message)] not in self._rpcs:
            return False
        return not self._service or self._service in values_of("service", message)


class Traces:
    def __init__(self, datacenter: str, links: Links) -> None:
        self._datacenter = datacenter
        self._links = links
        self._budget = Budget()

    async def serve(self, request: pb.TraceRequest, context: Context) -> None:
        _check(request)
        trace = _Trace(self._datacenter, request)
        self._links.on_traffic.append(trace.note)
        try:
            begin = pb.Step(text=f"{self._datacenter} is traced", datacenter=self._datacenter, action=pb.ACTION_BEGIN)
            await context.write(pb.TraceResponse(steps=[_at(time.time_ns(), begin)]).SerializeToString())
            while await trace.has_news.wait():
                await self._budget.rested()
                with self._budget.spending():
                    response = pb.TraceResponse(steps=trace.take()).SerializeToString()
                if response:
                    await context.write(response)
        finally:
            self._links.on_traffic.remove(trace.note)


def _check(request: pb.TraceRequest) -> None:
    if request.service:
        check_service(request.service)
    for rpc in request.rpcs:
        if rpc not in RPCS:
            raise invalid(f"there is no RPC {quote(rpc)}; the RPCs are {', '.join(RPCS)}")


def _at(time_ns: int, step: pb.Step) -> pb.Step:
    step.time.FromMicroseconds(time_ns // 1000)
    return step
