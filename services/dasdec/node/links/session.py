"""One life of a link, from either end. It delivers in order and at most once, or it ends."""

import asyncio
from collections.abc import Callable, Coroutine
from time import monotonic
from typing import Any, Protocol

import grpc

from dasdec.node import limits
from dasdec.node.links.framing import Framing
from dasdec.node.rpc.transport import BROKEN_STREAM, explain
from dasdec.node.telemetry.metrics import Metrics
from dasdec.protocol.messages import Message
from dasdec.wire.frames import FrameError
from dasdec.wire.schema import STREAMS


class Stream(Protocol):
    """A client's call or a server's context, with no serializers."""

    async def read(self) -> Any: ...

    async def write(self, frame: bytes, /) -> None: ...


class Session:
    def __init__(
        self,
        *,
        framing: Framing,
        metrics: Metrics,
        deliver: Callable[[float, list[Message]], None],
        on_end: Callable[[str], None],
    ) -> None:
        """It sends nothing until all five streams are attached, and ends if that takes too long."""
        self._framing = framing
        self._metrics = metrics
        self._deliver = deliver
        self._on_end = on_end
        self._loop = asyncio.get_running_loop()
        self._unsent: list[Message] = []
        self._asleep: asyncio.Future[None] | None = None  # the writer, until there is something to send
        self._has_all_streams = asyncio.Event()
        self._paused: dict[str, asyncio.Event] = {}  # the readers of streams that are ahead of the others
        self._ended = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        self.streams: dict[str, Stream] = {}
        self.on_all_streams: Callable[[], None] = lambda: None
        self.sent = 0
        self.received = 0
        self.reason = ""
        self.run(self._write())

    def send(self, messages: list[Message]) -> None:
        self.sent += len(messages)
        self._unsent += messages
        if self._asleep and not self._asleep.done():
            self._asleep.set_result(None)
        if len(self._unsent) > limits.MAX_UNSENT_MESSAGES:
            self.end(f"more than {limits.MAX_UNSENT_MESSAGES} messages were waiting to be sent")

    def attach(self, name: str, stream: Stream) -> None:
        if not self.reason:
            self.streams[name] = stream
            self.run(self._read(name, stream))
            if len(self.streams) == len(STREAMS):
                self._has_all_streams.set()
                self.on_all_streams()

    def run(self, work: Coroutine[Any, Any, None]) -> None:
        """The session ends with this work, and the work with the session."""
        task = self._loop.create_task(work)
        task.add_done_callback(self._on_task_done)
        self._tasks.append(task)

    def end(self, reason: str) -> None:
        if self.reason:
            return
        self.reason = reason
        for task in self._tasks:
            task.cancel()
        self._tasks.clear()
        self.streams.clear()
        self._unsent.clear()
        self._ended.set()
        self._on_end(reason)

    async def ended(self) -> str:
        await self._ended.wait()
        return self.reason

    def _on_task_done(self, task: asyncio.Task[None]) -> None:
        self._fail(None if task.cancelled() else task.exception())

    def _fail(self, error: BaseException | None) -> None:
        self.end(explain(error) if error else "a stream was closed")
        if isinstance(error, FrameError):
            self._metrics.invalid_messages += 1
        elif error and not isinstance(error, BROKEN_STREAM):
            raise error  # a bug, for the loop to log

    async def _write(self) -> None:
        """While one batch is being written the next gathers, so batches grow with the load."""
        try:
            async with asyncio.timeout(limits.HANDSHAKE_TIMEOUT_S):
                await self._has_all_streams.wait()
        except TimeoutError:
            self.end(f"the child did not call {', '.join(name for name in STREAMS if name not in self.streams)}")
            return
        while True:
            if not self._unsent:
                self._asleep = self._loop.create_future()
                await self._asleep
            batch, self._unsent = self._unsent, []
            for name, frame in self._framing.pack(batch):
                await self.streams[name].write(frame)

    async def _read(self, name: str, stream: Stream) -> None:
        """Frames are taken a turn later, one after another, so that gRPC's code does not push ours out of the cache."""
        ahead = self._framing.ahead
        while (data := await stream.read()) is not grpc.aio.EOF:
            self._loop.call_soon(self._take, name, data, monotonic())
            if name in ahead:  # the rest of a backlog waits in gRPC, whose flow control bounds it
                resumed = self._paused[name] = asyncio.Event()
                await resumed.wait()

    def _take(self, name: str, data: bytes, arrived: float) -> None:
        if self.reason:
            return
        try:
            if messages := self._framing.unpack(name, data):
                self.received += len(messages)
                self._deliver(arrived, messages)
        except Exception as error:
            self._fail(error)
        if self._paused:
            for caught_up in self._paused.keys() - self._framing.ahead:
                self._paused.pop(caught_up).set()
