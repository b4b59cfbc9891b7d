"""Sends concurrent commands down one `Execute` stream, as many to a message as are ready."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from itertools import count
from time import monotonic

import grpc

from dasdec.client import errors
from dasdec.client.repeats import RetryBudget, jittered
from dasdec.v1 import placement_pb2 as pb

# Both stay below a datacenter's limits, so that a burst waits here and is not refused there.
MAX_IN_FLIGHT = 8192
MAX_COMMANDS_A_MESSAGE = 512
_LONGEST_TIMEOUT_MS = 2**32 - 1

_Call = grpc.aio.StreamStreamCall[pb.ExecuteRequest, pb.ExecuteResponse]


class Pipeline:
    """The stream opens with the first command. If it breaks, its commands fail, and the next opens another."""

    def __init__(self, open_stream: Callable[[], _Call], target: str) -> None:
        self._open_stream = open_stream
        self._target = target
        self._tags = count(1)
        self._room = asyncio.Semaphore(MAX_IN_FLIGHT)
        self._unsent: list[tuple[pb.Command, float]] = []  # each with its deadline
        self._cancelled: list[int] = []
        self._budget = RetryBudget()
        self._last_change: dict[str, pb.Command] = {}  # by service, while it is under way
        self._has_unsent = asyncio.Event()
        self._answers: dict[int, asyncio.Future[pb.Result | errors.CallError]] = {}
        self._stream: asyncio.Task[None] | None = None
        self._call: _Call | None = None
        self._closed = False

    async def execute(self, command: pb.Command, timeout_s: float, changes: str = "") -> pb.Result:
        """A command that is shed is repeated, unless a later one `changes` the same service and must stay the later."""
        deadline = monotonic() + timeout_s
        self._budget.earn()
        if changes:
            self._last_change[changes] = command
        try:
            result = await self._send(command, deadline, timeout_s)
            while result.HasField("error") and result.error.retry_after_ms:
                pause_s = jittered(result.error.retry_after_ms / 1000)
                if monotonic() + pause_s >= deadline or not self._budget.spend():
                    break
                await asyncio.sleep(pause_s)
                if self._closed or (changes and self._last_change.get(changes) is not command):
                    break
                result = await self._send(command, deadline, timeout_s)
        finally:
            if self._last_change.get(changes) is command:
                del self._last_change[changes]
        if result.HasField("error"):
            raise self._failure(result.error, timeout_s)
        return result

    def _failure(self, reported: pb.CommandError, timeout_s: float) -> errors.CallError:
        error = errors.from_status(reported.code, reported.message)
        if error.code is grpc.StatusCode.DEADLINE_EXCEEDED:
            return errors.no_answer(self._target, timeout_s)
        if isinstance(error, errors.UnavailableError):
            error.retry_after_s = reported.retry_after_ms / 1000
        return error

    async def _send(self, command: pb.Command, deadline: float, timeout_s: float) -> pb.Result:
        async with self._room:
            loop = asyncio.get_running_loop()
            tag = command.tag = next(self._tags)
            self._answers[tag] = loop.create_future()
            self._unsent.append((command, deadline))
            self._has_unsent.set()
            if self._stream is None:
                self._stream = loop.create_task(self._run())
            timer = loop.call_later(deadline - monotonic(), self._expire, tag, timeout_s)
            try:
                result = await self._answers[tag]
            except asyncio.CancelledError:
                self._cancel(tag)
                raise
            finally:
                timer.cancel()
                del self._answers[tag]
        if isinstance(result, errors.CallError):
            raise errors.from_status(result.code, str(result))  # a copy, since many commands share one failure
        return result

    async def close(self) -> None:
        self._closed = True
        if stream := self._stream:
            # Its read then returns when gRPC has really ended the call, which must be before the event loop closes.
            if not (self._call and self._call.cancel()):
                stream.cancel()
            await asyncio.wait([stream])
        self._fail_all(errors.CallError(grpc.StatusCode.CANCELLED, "the client was closed"))

    async def _run(self) -> None:
        call = self._call = self._open_stream()
        writer = asyncio.create_task(self._write(call))
        try:
            async for response in call:
                for result in response.results:
                    self._answer(result.tag, result)
            self._fail_all(errors.from_status(grpc.StatusCode.UNAVAILABLE, f"{self._target} is shutting down"))
        except grpc.aio.AioRpcError as error:
            self._fail_all(errors.from_rpc(error, self._target))
        finally:
            self._stream = self._call = None
            writer.cancel()
            call.cancel()

    async def _write(self, call: _Call) -> None:
        # The reader learns why a stream broke, and reports it.
        with suppress(grpc.aio.AioRpcError, asyncio.InvalidStateError):
            while True:
                await self._has_unsent.wait()
                batch = self._unsent[:MAX_COMMANDS_A_MESSAGE]
                del self._unsent[:MAX_COMMANDS_A_MESSAGE]
                if not self._unsent:
                    self._has_unsent.clear()
                now, wanted = monotonic(), []
                for command, deadline in batch:
                    # A command whose caller has given up must not take effect after that caller's next one.
                    if command.tag in self._answers and deadline > now:
                        command.timeout_ms = math.ceil(min((deadline - now) * 1000, _LONGEST_TIMEOUT_MS))
                        wanted.append(command)
                cancelled, self._cancelled = self._cancelled, []
                if wanted or cancelled:
                    await call.write(pb.ExecuteRequest(commands=wanted, cancelled=cancelled))

    def _cancel(self, tag: int) -> None:
        self._cancelled.append(tag)
        self._has_unsent.set()

    def _answer(self, tag: int, result: pb.Result | errors.CallError) -> None:
        answer = self._answers.get(tag)
        if answer is not None and not answer.done():
            answer.set_result(result)

    def _expire(self, tag: int, timeout_s: float) -> None:
        self._answer(tag, errors.no_answer(self._target, timeout_s))

    def _fail_all(self, error: errors.CallError) -> None:
        self._unsent.clear()
        self._cancelled.clear()
        for tag in self._answers:
            self._answer(tag, error)
