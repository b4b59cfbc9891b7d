"""What a handler is given in place of gRPC's context, for a call that the parent relays."""

import asyncio
from collections.abc import Mapping
from typing import Any

import grpc

from dasdec.node.errors import CallError, parse
from dasdec.v1.branch_pb2 import Ending, ServeRequest, ServeResponse

_BROKEN = grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError


class RelayedContext:
    """The caller is the parent, whose certificate was checked when this datacenter dialled it."""

    def __init__(self, stream: Any, parent_identity: str, first_request: bytes) -> None:
        self._stream = stream
        self._parent_identity = parent_identity
        self._unread: bytes | None = first_request
        self._ending = Ending()
        self._writing: asyncio.Task[bool] | None = None

    async def read(self) -> Any:
        if self._unread is not None:
            request, self._unread = self._unread, None
            return request
        data = await asyncio.shield(self._receive())
        return data if data is grpc.aio.EOF else parse(ServeResponse, data).request

    async def write(self, response: bytes) -> None:
        # gRPC cancels the whole stream when a read or a write is cancelled, and the call's status would be lost.
        self._writing = asyncio.create_task(self._send(ServeRequest(response=response)))
        if not await asyncio.shield(self._writing):
            raise CallError(grpc.StatusCode.UNAVAILABLE, "the stream broke")

    async def finish(self, response: bytes | None) -> None:
        if self._writing:
            await self._writing
        if await self._send(ServeRequest(response=response, ending=self._ending)):
            await self._stream.code()  # the parent ends the stream once it has read all

    async def _receive(self) -> Any:
        try:
            return await self._stream.read()
        except _BROKEN:
            return grpc.aio.EOF  # as for a server's call that was cancelled

    async def _send(self, part: ServeRequest) -> bool:
        try:
            await self._stream.write(part.SerializeToString())
        except _BROKEN:
            return False
        return True

    def set_code(self, code: grpc.StatusCode) -> None:
        self._ending.code = code.value[0]

    def set_details(self, details: str) -> None:
        self._ending.message = details

    def peer(self) -> str:
        return self._parent_identity

    def auth_context(self) -> Mapping[str, list[bytes]]:
        return {"x509_subject_alternative_name": [self._parent_identity.encode()]}

    def time_remaining(self) -> None:
        """The datacenter that the call came in at keeps its deadline, and cancels it all the way down."""

    def invocation_metadata(self) -> tuple[()]:
        return ()

    async def send_initial_metadata(self, _: object) -> None:
        pass

    def set_trailing_metadata(self, _: object) -> None:
        pass
