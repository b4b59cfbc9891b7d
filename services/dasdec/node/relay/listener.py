"""The child's end: it hears of its parent's calls, and has its own handlers serve them."""

import asyncio
from collections.abc import Sequence
from typing import Any, NamedTuple

import grpc
from google.protobuf.message import DecodeError

from dasdec.node import limits
from dasdec.node.errors import CallError, quote
from dasdec.node.links.servicer import SESSION_KEY
from dasdec.node.relay.bulk_channel import BulkChannel
from dasdec.node.relay.downlinks import CALL_KEY, SERVICE
from dasdec.node.rpc.transport import RawChannel
from dasdec.node.security.relayed import RelayedContext
from dasdec.node.telemetry.logs import Log
from dasdec.v1.branch_pb2 import ListenResponse
from dasdec.wire.frames import FrameError

_SERVE = f"/{SERVICE}/Serve"


class _Lookup(NamedTuple):
    method: str
    invocation_metadata: tuple[()] = ()


class Listener:
    def __init__(
        self, services: Sequence[Any], parent: str, parent_identity: str, bulk_channel: BulkChannel, log: Log
    ) -> None:
        """`services` are the generic handlers that the parent may call."""
        self._services = services
        self._parent, self._parent_identity = parent, parent_identity
        self._bulk_channel = bulk_channel
        self._log = log

    async def run(self, channel: RawChannel, session: str) -> None:
        """For as long as the session lasts."""
        metadata = ((SESSION_KEY, session),)
        listening = channel.unary_stream(f"/{SERVICE}/Listen")(b"", metadata=metadata)
        serving: set[asyncio.Task[None]] = set()
        room = asyncio.Semaphore(limits.MAX_RELAYED_CALLS)
        self._bulk_channel.begin(self._parent, session)
        try:
            while (data := await listening.read()) is not grpc.aio.EOF:
                await room.acquire()
                summons = ListenResponse.FromString(data)
                named = (*metadata, (CALL_KEY, str(summons.call)))
                if summons.bulk:
                    stream = self._bulk_channel.call(_SERVE, named)
                else:
                    stream = channel.stream_stream(_SERVE)(metadata=named)
                serving.add(task := asyncio.create_task(self._serve(summons, stream)))
                task.add_done_callback(serving.discard)
                task.add_done_callback(lambda _: room.release())
        except CallError:
            return  # the parent is no longer trusted, and the session ends with this
        except DecodeError:
            raise FrameError("the parent sent what is not a ListenResponse") from None
        finally:
            self._bulk_channel.end(session)
            for task in serving:
                task.cancel()

    async def _serve(self, summons: ListenResponse, stream: Any) -> None:
        context = RelayedContext(stream, self._parent_identity, summons.request)
        handling = asyncio.create_task(self._handle(summons, context))
        stream.add_done_callback(lambda _: handling.cancel())
        try:
            await context.finish(await handling)
        finally:
            stream.cancel()

    async def _handle(self, summons: ListenResponse, context: RelayedContext) -> bytes | None:
        method = next(filter(None, (service.service(_Lookup(summons.method)) for service in self._services)), None)
        if method is None:
            context.set_code(grpc.StatusCode.UNIMPLEMENTED)
            context.set_details(f"there is no method {quote(summons.method)}")
            return None
        handle = method.unary_unary or method.unary_stream or method.stream_stream
        try:
            response: bytes | None = await handle(summons.request, context)
        except Exception as error:
            self._log.error("a relayed call failed", error)
            context.set_code(grpc.StatusCode.INTERNAL)
            context.set_details(f"the call failed with {type(error).__name__}")
            return None
        return response
