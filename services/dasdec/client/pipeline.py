"""Sends concurrent commands down one `Execute` stream, as many to a message as are ready."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import grpc

from dasdec.client import errors
from dasdec.v1 import placement_pb2 as pb

# Both stay below a datacenter's limits, so that a burst waits here and is not refused there.
MAX_IN_FLIGHT = 8192
MAX_COMMANDS_A_MESSAGE = 512

_Call = grpc.aio.StreamStreamCall[pb.ExecuteRequest, pb.ExecuteResponse]


class Pipeline:
    """The stream opens with the first command. If it breaks, its commands fail, and the next opens another."""

    def __init__(self, open_stream: Callable[[], _Call], target: str) -> None:
        self._open_stream = open_stream
        self._target = target
        self._tags = count(1)
        self._room = asyncio.Semaphore(MAX_IN_FLIGHT)
        self._unsent: list[pb.Command] = []
        self._has_unsent = asyncio.Event()
        self._answers: dict[int, asyncio.Future[pb.Result | errors.CallError]] = {}
        self._stream: asyncio.Task[None] | None = None

    async def execute(self, command: pb.Command, timeout_s: float) -> pb.Result:
        async with self._room:
            loop = asyncio.get_running_loop()
            tag = command.tag = next(self._tags)
            self._answers[tag] = loop.create_future()
            self._unsent.append(command)
            self._has_unsent.set()
            if self._stream is None:
                self._stream = loop.create_task(self._run())
            timer = loop.call_later(timeout_s, self._expire, tag, timeout_s)
            try:
                result = await self._answers[tag]
            finally:
                timer.cancel()
                del self._answers[tag]
        if isinstance(result, errors.CallError):
            raise errors.from_status(result.code, str(result))  # a copy, since many commands share one failure
        if result.HasField("error"):
            raise errors.from_status(result.error.code, result.error.message)
        return result

    async def close(self) -> None:
        if stream := self._stream:
            stream.cancel()
            await asyncio.wait([stream])
        self._fail_all(errors.CallError(grpc.StatusCode.CANCELLED, "the client was closed"))

    async def _run(self) -> None:
        call = self._open_stream()
        writer = asyncio.create_task(self._write(call))
        try:
            async for response in call:
                for result in response.results:
                    self._answer(result.tag, result)
            self._fail_all(errors.from_status(grpc.StatusCode.UNAVAILABLE, f"{self._target} is shutting down"))
        except grpc.aio.AioRpcError as error:
            self._fail_all(errors.from_rpc(error, self._target))
        finally:
            self._stream = None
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
                # A command whose caller has given up must not take effect after that caller's next one.
                if wanted := [command for command in batch if command.tag in self._answers]:
                    await call.write(pb.ExecuteRequest(commands=wanted))

    def _answer(self, tag: int, result: pb.Result | errors.CallError) -> None:
        answer = self._answers.get(tag)
        if answer is not None and not answer.done():
            answer.set_result(result)

    def _expire(self, tag: int, timeout_s: float) -> None:
        self._answer(tag, errors.no_answer(self._target, timeout_s))

    def _fail_all(self, error: errors.CallError) -> None:
        self._unsent.clear()
        for tag in self._answers:
            self._answer(tag, error)
