"""Serves one `Execute` stream."""

import asyncio
from collections.abc import Collection
from functools import partial
from itertools import count

import grpc

from dasdec.node import limits
from dasdec.node.api.outbox import Outbox
from dasdec.node.api.router import Router
from dasdec.node.errors import invalid, parse
from dasdec.node.security.access import Context
from dasdec.v1 import placement_pb2 as pb

_NO_TIME_S = 1e-9  # zero would mean no deadline


def time_left_s(context: Context) -> float:
    """As an `Ask` has it."""
    left_s = context.time_remaining()
    return 0.0 if left_s is None else max(left_s, _NO_TIME_S)


class Execution:
    def __init__(self, router: Router, context: Context) -> None:
        self._router = router
        self._context = context
        self._outbox = Outbox()
        self._serials = count()  # tags are the caller's, and may repeat
        self._unanswered: dict[int, int] = {}  # by serial: the tag
        self._tickets: dict[int, int] = {}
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
            self._cancel(set(self._unanswered.values()))
        if self._error:
            raise self._error

    async def _read(self) -> None:
        caller = self._context.peer()
        while (data := await self._context.read()) is not grpc.aio.EOF and not self._outbox.closed:
            request = parse(pb.ExecuteRequest, data)
            commands = request.commands
            if len(commands) > limits.MAX_COMMANDS_A_MESSAGE:
                raise invalid(f"a message may have at most {limits.MAX_COMMANDS_A_MESSAGE} commands")
            if request.cancelled:
                self._cancel(set(request.cancelled))
            stream_left_s = time_left_s(self._context)
            for command, serial in zip(commands, self._serials, strict=False):
                self._unanswered[serial] = command.tag
                left_s = command.timeout_ms / 1000 or stream_left_s
                ticket = self._router.submit(command, partial(self._reply, serial), caller, left_s)
                if serial in self._unanswered:
                    self._tickets[serial] = ticket
            await self._outbox.shrink_to(limits.MAX_UNSENT_RESULTS)

    def _cancel(self, tags: Collection[int]) -> None:
        """The last first, so that none is let in to take the place of another."""
        for ticket in [self._tickets[serial] for serial, tag in reversed(self._unanswered.items()) if tag in tags]:
            self._router.cancel(ticket)

    def _on_read_all(self, reader: asyncio.Task[None]) -> None:
        self._more_may_come = False
        self._error = None if reader.cancelled() else reader.exception()
        if self._error or not self._unanswered:
            self._outbox.close()

    def _reply(self, serial: int, result: pb.Result) -> None:
        tag = self._unanswered.pop(serial)
        self._tickets.pop(serial, None)
        if not self._outbox.closed:
            self._outbox.add(result, tag)
            if not (self._more_may_come or self._unanswered):
                self._outbox.close()
