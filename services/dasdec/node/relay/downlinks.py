"""The parent's end: `BranchService`, and the calls that it has asked its children to serve."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from itertools import count

import grpc
from google.protobuf.message import DecodeError

from dasdec.node import limits
from dasdec.node.errors import CallError, invalid, unreachable
from dasdec.node.links.table import Links
from dasdec.node.relay.call import RelayedCall, failure_of
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.rpc.transport import BROKEN_STREAM, read_to_the_end
from dasdec.node.security.access import Context
from dasdec.v1.branch_pb2 import Ending, ListenResponse, ServeRequest, ServeResponse

SERVICE = "dasdec.v1.BranchService"
CALL_KEY = "dasdec-call"

_CODES = {code.value[0]: code for code in grpc.StatusCode}


class _Line:
    """One session's calls."""

    def __init__(self, child: str) -> None:
        self.child = child
        self.calls: dict[int, _CarriedCall] = {}
        self.untold: dict[int, ListenResponse] = {}
        self.has_news = asyncio.Event()
        self.has_listener = False
        self.is_closed = False

    def close(self) -> None:
        self.is_closed = True
        self.has_news.set()
        for call in list(self.calls.values()):
            call.close()


class _CarriedCall:
    def __init__(self, line: _Line, summons: ListenResponse) -> None:
        self._line, self._number = line, summons.call
        self._context: Context | None = None
        self._ending: Ending | None = None
        self._is_settled = asyncio.Event()  # the child has come to serve it, or never will
        self._is_closed = asyncio.Event()
        self._patience = asyncio.get_running_loop().call_later(limits.HANDSHAKE_TIMEOUT_S, self.close)
        line.calls[summons.call], line.untold[summons.call] = self, summons
        line.has_news.set()

    async def carry(self, context: Context) -> None:
        """Lends the call this stream, until either ends."""
        if self._is_settled.is_set():
            raise invalid("that call is being served already")
        self._context = context
        self._patience.cancel()
        self._is_settled.set()
        try:
            await self._is_closed.wait()
        finally:
            self.close()

    async def read(self) -> bytes | None:
        while self._ending is None:
            part = await self._next_part()
            if part.HasField("ending"):
                self._ending = part.ending
                self.close()
            if part.HasField("response"):
                return part.response
        if self._ending.code:
            code = _CODES.get(self._ending.code, grpc.StatusCode.UNKNOWN)
            raise failure_of(self._line.child, code, self._ending.message[: limits.MAX_TEXT_BYTES])
        return None

    async def write(self, request: bytes, /) -> None:
        await self._is_settled.wait()
        if self._context:
            with suppress(*BROKEN_STREAM):
                await self._context.write(ServeResponse(request=request).SerializeToString())

    def close(self) -> None:
        self._context = None
        self._patience.cancel()
        self._line.calls.pop(self._number, None)
        self._line.untold.pop(self._number, None)
        self._is_settled.set()
        self._is_closed.set()

    async def _next_part(self) -> ServeRequest:
        await self._is_settled.wait()
        if self._context and (data := await read_to_the_end(self._context)) is not None:
            with suppress(DecodeError):
                return ServeRequest.FromString(data)
        raise unreachable(self._line.child)


class Downlinks:
    def __init__(self, links: Links) -> None:
        self._links = links
        self._lines: dict[str, _Line] = {}
        self._numbers = count(1)
        links.on_up.append(self._on_link_up)
        links.on_down.append(self._on_link_down)

    def handler(self, handlers: Handlers, child_of: Callable[[Context], str]) -> grpc.GenericRpcHandler:
        """`child_of` gives the child whose session a call names, and raises CallError if the caller is not it."""
        listen = handlers.wrap(lambda _, context: self._listen(child_of(context), context), child_of, streams=True)
        serve = handlers.wrap(lambda _, context: self._serve(child_of(context), context), child_of, streams=True)
        methods: dict[str, grpc.RpcMethodHandler[bytes, bytes]] = {
            "Listen": grpc.unary_stream_rpc_method_handler(listen),
            "Serve": grpc.stream_stream_rpc_method_handler(serve),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    def open(self, child: str, method: str, request: bytes, *, bulk: bool = False) -> RelayedCall:
        """The caller must close it. Raises CallError if the child cannot be called."""
        if len(request) > limits.MAX_RELAYED_REQUEST_BYTES:
            raise invalid(f"a request that is relayed may have at most {limits.MAX_RELAYED_REQUEST_BYTES} bytes")
        if line := self._lines.get(child):
            return _CarriedCall(
                line, ListenResponse(call=next(self._numbers), method=method, request=request, bulk=bulk)
            )
        raise unreachable(child)

    async def wait_until_linked(self, child: str) -> None:
        await self._links.wait_until_up(child)

    def _on_link_up(self, neighbour: str) -> None:
        """From now on calls wait for the child to listen."""
        self._lines[neighbour] = _Line(neighbour)

    def _on_link_down(self, neighbour: str) -> None:
        if line := self._lines.pop(neighbour, None):
            line.close()

    async def _listen(self, child: str, context: Context) -> None:
        line = self._lines.get(child)
        if line is None or line.has_listener:
            raise invalid("a session has one call to Listen")
        line.has_listener = True
        session = self._links.sessions[child]
        try:
            while not line.is_closed:
                if line.untold:
                    await context.write(line.untold.pop(next(iter(line.untold))).SerializeToString())
                else:
                    line.has_news.clear()
                    await line.has_news.wait()
            raise CallError(grpc.StatusCode.UNAVAILABLE, session.reason)
        finally:
            session.end("the connection was closed or lost")

    async def _serve(self, child: str, context: Context) -> None:
        number = next((str(value) for key, value in context.invocation_metadata() or () if key == CALL_KEY), "")
        if not (number.isdecimal() and len(number) <= 20):
            raise invalid(f"Serve needs a call's number in the metadata {CALL_KEY}")
        line = self._lines.get(child)
        if line and (call := line.calls.get(int(number))):  # or it has been cancelled meanwhile
            await call.carry(context)
