"""One worker process, as its cluster sees it."""

import asyncio
import os
import socket
import sys
from collections.abc import Callable, Coroutine
from contextlib import suppress
from functools import partial
from typing import Any, Self, TypeVar

from dasdec.client import Update, records
from dasdec.local.control import Pipe, Query, WorkerPlan
from dasdec.model.activity import UNREACHABLE, Activity
from dasdec.model.errors import InputError
from dasdec.v1.placement_pb2 import WatchResponse

STOP_GRACE_S = 30.0

Listener = Callable[[Update], None]
Answer = TypeVar("Answer")


class WorkerProcess:
    def __init__(self, process: asyncio.subprocess.Process, pipe: Pipe) -> None:
        self.pid = process.pid
        self._process = process
        self._pipe = pipe
        self._listener: Listener | None = None
        self._query: asyncio.Task[Any] | None = None

    @classmethod
    async def start(cls, assignment: WorkerPlan) -> Self:
        """Returns once its datacenters listen."""
        ours, theirs = socket.socketpair()
        with theirs:
            # A new interpreter, since gRPC does not survive a fork. A new session, so that Ctrl-C reaches only the
            # cluster, which stops its workers in good order. Standard output is kept for the command's result.
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", "dasdec.local.worker", str(theirs.fileno())),
                pass_fds=[theirs.fileno()],
                stdin=asyncio.subprocess.DEVNULL,
                stdout=2,
                start_new_session=True,
                env={"GRPC_VERBOSITY": "NONE", **os.environ},
            )
        worker = cls(process, await Pipe.open(ours))
        try:
            worker._pipe.send(assignment)
            if problem := await worker._pipe.receive():
                raise InputError(problem)
        except EOFError:
            first = assignment.members[0].config.local.name if assignment.members else "no datacenter"
            await worker.stop()  # not `kill`: it closes its pipe before it prints why
            raise InputError(f"the process of {first} died as it started") from None
        except BaseException:
            await worker.kill()
            raise
        return worker

    async def activity(self, listener: Listener | None) -> Activity:
        """The sum over its datacenters, read after this call began. `listener` is told what its PoAs knew then."""
        return await self._in_turn(partial(self._ask, listener))

    async def reassign(self, assignment: WorkerPlan) -> str | None:
        """Returns what is wrong, if anything. One that is dead is given its assignment when it starts again."""
        return await self._in_turn(partial(self._reassign, assignment))

    async def _in_turn(self, ask: Callable[[], Coroutine[Any, Any, Answer]]) -> Answer:
        # A caller may give up on a frozen worker, and the answer to it must not be taken for the next one's.
        while self._query and not self._query.done():
            await asyncio.wait([self._query])
        self._query = query = asyncio.create_task(ask())
        return await asyncio.shield(query)

    async def _reassign(self, assignment: WorkerPlan) -> str | None:
        problem: str | None = None
        if self._process.returncode is None:
            self._listener = None  # so that it is next told of every PoA, new ones too
            self._pipe.send(assignment)
            with suppress(EOFError):
                problem = await self._pipe.receive()
        return problem

    async def wait(self) -> int:
        return await self._process.wait()

    async def stop(self) -> None:
        self._pipe.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(self.wait(), STOP_GRACE_S)
        await self.kill()

    async def kill(self) -> None:
        if self._process.returncode is None:
            with suppress(ProcessLookupError):
                self._process.kill()
        await self.wait()
        self._pipe.close()

    async def _ask(self, listener: Listener | None) -> Activity:
        if self._process.returncode is not None:
            return UNREACHABLE
        if listener is None:
            self._pipe.send(Query.ACTIVITY)
        else:
            self._pipe.send(Query.CHANGES if listener == self._listener else Query.SNAPSHOT)
            self._listener = listener
        try:
            answer: tuple[Activity, bytes] = await self._pipe.receive()
        except EOFError:
            return UNREACHABLE
        activity, updates = answer
        if listener:
            for update in WatchResponse.FromString(updates).updates:
                listener(records.update(update))
        return activity
