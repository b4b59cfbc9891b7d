"""Serves one `Execute` stream."""

from functools import partial

import grpc

from dasdec.node import limits
from dasdec.node.access import Context
from dasdec.node.calls.outbox import Outbox
from dasdec.node.calls.router import Router
from dasdec.node.calls.tasks import run_together
from dasdec.node.errors import invalid, parse
from dasdec.v1 import placement_pb2 as pb


class Execution:
    def __init__(self, router: Router, context: Context) -> None:
        self._router = router
        self._context = context
        self._outbox = Outbox(pb.ExecuteResponse, "results")
        self._unanswered = 0
        self._more_may_come = True

    async def run(self) -> None:
        await run_together([self._read(), self._outbox.write_to(self._context)])

    async def _read(self) -> None:
        while (data := await self._context.read()) is not grpc.aio.EOF:
            commands = parse(pb.ExecuteRequest, data).commands
            if len(commands) > limits.MAX_COMMANDS_A_MESSAGE:
                raise invalid(f"a message may have at most {limits.MAX_COMMANDS_A_MESSAGE} commands")
            self._unanswered += len(commands)
            for command in commands:
                self._router.submit(command, partial(self._reply, command.tag))
            await self._outbox.shrink_to(limits.MAX_UNSENT_RESULTS)
        self._more_may_come = False
        self._close_if_done()

    def _reply(self, tag: int, result: pb.Result) -> None:
        self._outbox.add(result, tag)
        self._unanswered -= 1
        self._close_if_done()

    def _close_if_done(self) -> None:
        if not (self._more_may_come or self._unanswered):
            self._outbox.close()
