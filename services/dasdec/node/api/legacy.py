"""Routes calls while the subtree has a legacy datacenter, whose users are in no directory.

A command goes to the PoA that it names, or to every branch when it names none, one command of a service at a time.
Between a PoA giving a user up and the next one hearing of it, a search would find nobody, or the wrong one. Taking
turns keeps that from happening among the commands that pass through here.
"""

import asyncio
import time
from collections import deque
from collections.abc import Mapping
from contextlib import closing
from itertools import count
from typing import Any

from google.protobuf.message import DecodeError
from grpc import StatusCode

from dasdec.model.local_config import LocalConfig
from dasdec.node import limits
from dasdec.node.api.branch import Branch
from dasdec.node.api.outbox import Outbox
from dasdec.node.api.records import Reply, error_of, failure
from dasdec.node.errors import CallError, exhausted, quote, unreachable
from dasdec.v1 import placement_pb2 as pb


class _Pipeline:
    """Every caller's commands for one branch share one stream, which keeps them in order."""

    def __init__(self, branch: Branch) -> None:
        self._branch = branch
        self._tags = count(1)
        self._replies: dict[int, Reply] = {}
        self._outbox: Outbox | None = None
        self._task: asyncio.Task[None] | None = None

    def execute(self, command: pb.Command, reply: Reply) -> None:
        if self._outbox is None:
            self._outbox = Outbox(pb.ExecuteRequest, "commands")
            self._task = asyncio.create_task(self._run(self._outbox))
        tag = next(self._tags)
        self._replies[tag] = reply
        self._outbox.add(command, tag)

    async def _run(self, outbox: Outbox) -> None:
        try:
            await self._exchange(outbox)
            result = failure(unreachable(self._branch.child))
        except CallError as error:
            result = failure(error)
        replies, self._replies, self._outbox = self._replies, {}, None
        for reply in replies.values():
            reply(result)

    async def _exchange(self, outbox: Outbox) -> None:
        with closing(self._branch.open("Execute", pb.ExecuteRequest(), more_requests=True)) as call:
            writer = asyncio.create_task(outbox.write_to(call))
            try:
                while (data := await call.read()) is not None:
                    for result in pb.ExecuteResponse.FromString(data).results:
                        if reply := self._replies.pop(result.tag, None):
                            reply(result)
            except DecodeError:
                return
            finally:
                writer.cancel()


class _Job:
    __slots__ = ("call", "command", "has_turn", "kind", "reply", "router", "service", "timer")

    def __init__(self, router: "LegacyRouter", command: pb.Command, kind: str, call: Any, reply: Reply) -> None:
        self.router, self.command, self.kind, self.call, self.reply = router, command, kind, call, reply
        self.service: str = call.service
        self.has_turn = False
        self.timer: asyncio.TimerHandle | None = None

    def finish(self, result: pb.Result) -> None:
        self.router.unanswered -= 1
        if self.timer:
            self.timer.cancel()
            self.timer = None
        self.reply(result)
        self.router.end_turn(self)


class LegacyRouter:
    def __init__(self, local: LocalConfig, branches: Mapping[str, Branch]) -> None:
        self.local = local
        self._branches = branches
        self._pipelines: dict[str, _Pipeline] = {}
        self._loop = asyncio.get_running_loop()
        self._waiting: dict[str, deque[_Job] | None] = {}  # it has every service that has a command under way
        self.unanswered = 0

    def takes(self, kind: str, call: Any) -> bool:
        return call.poa in self.local.poa_set or kind not in ("place", "move")

    def submit(self, command: pb.Command, kind: str, call: Any, reply: Reply) -> None:
        """Raises CallError if too many calls about the service are waiting."""
        job = _Job(self, command, kind, call, reply)
        must_wait = self._enqueue(job)
        self.unanswered += 1
        if not must_wait:
            self._begin(job)

    def _enqueue(self, job: _Job) -> bool:
        if job.service not in self._waiting:
            self._waiting[job.service] = None
            return False
        queue = self._waiting[job.service] = self._waiting[job.service] or deque()
        if len(queue) >= limits.MAX_CALLS_A_SERVICE:
            raise exhausted(f"{limits.MAX_CALLS_A_SERVICE} calls about {quote(job.service)} are waiting")
        queue.append(job)
        return True

    def end_turn(self, job: _Job) -> None:
        if not job.has_turn:
            return
        job.has_turn = False
        if queue := self._waiting[job.service]:
            self._loop.call_soon(self._begin, queue.popleft())  # not at once: a queue of refusals would recurse
        else:
            del self._waiting[job.service]

    def _begin(self, job: _Job) -> None:
        job.has_turn = True
        call = job.call
        if call.poa not in self.local.poa_set:
            call.poa = ""  # it was only a hint
        if call.poa and (job.kind != "move" or call.from_poa):
            self._forward(job)
        elif job.kind == "move":
            self._search(pb.Command(get=pb.GetRequest(service=job.service)), job, lambda at: self._move_from(at, job))
        else:
            self._search(job.command, job, job.finish)

    def _forward(self, job: _Job) -> None:
        call = job.call
        if job.kind in ("place", "move") and call.HasField("wait_for_room"):
            # It may wait for an hour, and its user may leave meanwhile. It needs its turn only until the PoA has it.
            handover_s = self.local.settings.handover_timeout_s if job.kind == "move" else 0
            job.timer = self._loop.call_later(handover_s, self.end_turn, job)
        self._pipeline(self.local.routes[call.poa]).execute(job.command, job.finish)

    def _move_from(self, found: pb.Result, job: _Job) -> None:
        move, present = job.call, found.placement
        if error := error_of(found):
            if error.code is StatusCode.NOT_FOUND and move.service_class:
                self._forward(job)
            else:
                job.finish(found)
            return
        move.from_poa = present.poa
        move.service_class = move.service_class or present.service_class
        if not move.version and present.poa != move.poa:
            move.version = min(max(present.version + 1, time.time_ns() // 1000), limits.MAX_VERSION)
        self._forward(job)

    def _search(self, command: pb.Command, job: _Job, reply: Reply) -> None:
        results: list[pb.Result] = []

        def collect(result: pb.Result) -> None:
            results.append(result)
            if len(results) == len(self._branches):
                reply(self._merge(results, job))

        for child in self._branches:
            self._pipeline(child).execute(command, collect)

    def _pipeline(self, child: str) -> _Pipeline:
        if child not in self._pipelines:
            self._pipelines[child] = _Pipeline(self._branches[child])
        return self._pipelines[child]

    def _merge(self, results: list[pb.Result], job: _Job) -> pb.Result:
        """Nobody is said to be absent while a branch that might have it has not answered."""
        if found := [result for result in results if result.HasField("placement") or result.released]:
            return max(found, key=lambda result: result.placement.version)
        for error in map(error_of, results):
            if error and error.code is not StatusCode.NOT_FOUND:
                return failure(error)
        if job.kind == "release":
            return pb.Result(released=False)
        absent = f"no user {quote(job.service)} is attached beneath {self.local.name}"
        return failure(CallError(StatusCode.NOT_FOUND, absent))
