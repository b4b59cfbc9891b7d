"""What every RPC shares: raw bytes in and out, errors as statuses, a bound on open streams, and a prompt end."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

import grpc

from dasdec.model.node_config import NodeConfig
from dasdec.node import limits
from dasdec.node.errors import CallError, exhausted
from dasdec.node.security.access import Context
from dasdec.node.security.addressee import Addressee

# It gets the request's bytes, or for a stream of requests an iterator that it ignores in favour of `context.read`.
Handler = Callable[[Any, Context], Awaitable[bytes | None]]


class Handlers:
    def __init__(self, config: NodeConfig) -> None:
        self._datacenter = config.local.name
        self._addressee = Addressee(config)
        self._running: dict[asyncio.Task[Any], tuple[Callable[[Context], object], Context]] = {}
        self._expelled: dict[asyncio.Task[Any], str] = {}
        self._open_streams = 0
        self._stopping = False

    def wrap(
        self, handler: Handler, authorise: Callable[[Context], object], *, streams: bool, counted: bool = False
    ) -> Handler:
        """`streams` is for a stream of responses, and `counted` for users' calls that may stay open for long."""

        async def handle(request: Any, context: Context) -> bytes | None:
            task = asyncio.current_task()
            assert task
            self._open_streams += counted
            try:
                self._addressee.check(context)
                authorise(context)
                if counted and self._open_streams > limits.MAX_OPEN_STREAMS:
                    raise exhausted(f"{self._datacenter} has {limits.MAX_OPEN_STREAMS} streams open")
                if streams and not self._stopping:
                    # Out of `stop`'s reach: if this is cancelled, gRPC sends them again and the status is lost.
                    await context.send_initial_metadata(())
                if self._stopping:
                    raise self._shutting_down()
                self._running[task] = authorise, context
                return await handler(request, context)
            except CallError as error:
                code, message = error.code, str(error)
                if error.retry_ms:  # gRPC's own retries honour this (gRFC A6)
                    context.set_trailing_metadata((("grpc-retry-pushback-ms", str(error.retry_ms)),))
                error.__traceback__ = None  # a frame that names its error would wait for the garbage collector
            except asyncio.CancelledError:
                if task in self._expelled:
                    code, message = grpc.StatusCode.PERMISSION_DENIED, self._expelled[task]
                elif self._stopping:
                    code, message = grpc.StatusCode.UNAVAILABLE, str(self._shutting_down())
                else:
                    raise
            except grpc.aio.BaseError:
                code, message = grpc.StatusCode.UNAVAILABLE, "the stream broke"
            finally:
                self._running.pop(task, None)
                self._expelled.pop(task, None)
                self._open_streams -= counted
            # Not `abort`, whose exception and the call refer to each other, and would wait likewise.
            context.set_code(code)
            context.set_details(message)
            return None

        return handle

    def expel_unauthorised(self) -> None:
        """Ends the open calls that would be denied if they were made now."""
        for task, (authorise, context) in self._running.items():
            try:
                authorise(context)
            except CallError as error:
                if error.code is grpc.StatusCode.PERMISSION_DENIED:
                    self._expelled[task] = str(error)
                    task.cancel()

    def stop(self) -> None:
        self._stopping = True
        for task in self._running:
            task.cancel()

    def _shutting_down(self) -> CallError:
        return CallError(grpc.StatusCode.UNAVAILABLE, f"{self._datacenter} is shutting down; call again")
