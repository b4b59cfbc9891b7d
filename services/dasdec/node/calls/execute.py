"""Serves one `Execute` stream."""

import asyncio
from functools import partial

import grpc

from dasdec.node import limits
from dasdec.node.access import Context
from dasdec.node.calls.outbox import Outbox
from dasdec.node.calls.router import Router
from dasdec.node.errors import invalid, parse
from dasdec.v1 import placement_pb2 as pb


class Execution:
    def __init__(self, router: Router, context: Context) -> None:
        self._router = router
        self._context = context
        self._outbox = Outbox(pb.ExecuteResponse, "results")
        self._unanswered = 0
        self._more_may_come = True
        self._error: BaseException | None = None

    async def run(self) -> None:
        # The reader ends with the call, and is never cancelled: that would leak native memory (grpc/grpc#43360).
        reader = asyncio.create_task(self._read())
        reader.add_done_callback(self._on_read_all)
        try:
            await self._outbox.write_to(self._context)
        finally:
            self._outbox.close()
        if self._error:
            raise self._error

    async def _read(self) -> None:
        while (data := await self._context.read()) is not grpc.aio.EOF and not self._outbox.closed:
            commands = parse(pb.ExecuteRequest, data).commands
            if len(commands) > limits.MAX_COMMANDS_A_MESSAGE:
                raise invalid(f"a message may have at most {limits.MAX_COMMANDS_A_MESSAGE} commands")
            self._unanswered += len(commands)
            for command in commands:
                self._router.submit(command, partial(self._reply, command.tag))
            await self._outbox.shrink_to(limits.MAX_UNSENT_RESULTS)

    def _on_read_all(self, reader: asyncio.Task[None]) -> None:
        self._more_may_come = False
        self._error = None if reader.cancelled() else reader.exception()
        if self._error or not self._unanswered:
            self._outbox.close()

    def _reply(self, tag: int, result: pb.Result) -> None:
        self._unanswered -= 1
        if not self._outbox.closed:
            self._outbox.add(result, tag)
            if not (self._more_may_come or self._unanswered):
                self._outbox.close()
