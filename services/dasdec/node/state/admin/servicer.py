"""`StateService`: who may call it, and the way of a call up to the root."""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import grpc
from grpc import StatusCode

from dasdec.node.api.router import Router
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, invalid, parse
from dasdec.node.links.servicer import SESSION_KEY
from dasdec.node.relay.bulk_channel import BulkChannel
from dasdec.node.relay.call import RelayedCall, only_response
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.rpc.transport import read_to_the_end
from dasdec.node.security.access import Access, Context
from dasdec.node.security.relayed import RelayedContext
from dasdec.node.state.admin.holders import SERVICE as SERVICE
from dasdec.node.state.admin.holders import Holders
from dasdec.node.state.lazy_archivist import LazyArchivist
from dasdec.v1 import state_pb2 as pb

if TYPE_CHECKING:
    from dasdec.node.state.admin.folders import Folders


class StateServicer:
    def __init__(
        self, driver: Driver, archivist: LazyArchivist, router: Router, downlinks: Downlinks, bulk_channel: BulkChannel
    ) -> None:
        self._driver, self._archivist, self._router, self._bulk_channel = driver, archivist, router, bulk_channel
        self._holders = Holders(driver, downlinks)

    def handler(self, handlers: Handlers, access: Access, child_of: Callable[[Context], str]) -> grpc.GenericRpcHandler:
        """`child_of` gives the child whose session a call names, and raises CallError if the caller is not it."""

        def client(context: Context) -> None:
            (child_of if _is_passed_up(context) else access.require_client)(context)

        def admin(context: Context) -> None:
            """A child has checked the caller that it passes up, but another site's administrator is not ours."""
            config, child = self._driver.config, child_of(context) if _is_passed_up(context) else None
            if child is None:
                access.require_admin(context)
            if any(name and config.is_foreign(name) for name in (child, config.local.parent)):
                raise _denied("folders are administered from the root's site, and this call began at another")

        wrap = partial(handlers.wrap, counted=True)
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        methods: dict[str, Any] = {
            "ListFolders": streaming(wrap(partial(self._stream, "ListFolders"), admin, streams=True)),
            "ExportFolder": streaming(wrap(partial(self._stream, "ExportFolder"), admin, streams=True)),
            "ImportFolder": grpc.stream_stream_rpc_method_handler(wrap(self._import, admin, streams=True)),
            "DeleteFolder": unary(wrap(self._delete, admin, streams=False)),
            "GetCheckpoint": unary(wrap(self._get_checkpoint, client, streams=False)),
            "AskHolder": streaming(wrap(self._ask_holder, _require_parent, streams=True)),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    @cached_property
    def _folders(self) -> "Folders":
        from dasdec.node.state.admin.folders import Folders

        return Folders(self._driver, self._archivist, self._router, self._holders)

    def _pass_up(self, method: str, request: bytes) -> RelayedCall | None:
        return self._bulk_channel.open(f"/{SERVICE}/{method}", request) if self._driver.config.local.parent else None

    async def _stream(self, method: str, data: bytes, context: Context) -> None:
        if call := self._pass_up(method, data):
            with closing(call):
                while (response := await call.read()) is not None:
                    await context.write(response)
        elif method == "ListFolders":
            await self._folders.list(context)
        else:
            await self._folders.export(parse(pb.ExportFolderRequest, data), context)

    async def _delete(self, data: bytes, _: Context) -> bytes:
        if call := self._pass_up("DeleteFolder", data):
            return await only_response(call)
        return (await self._folders.delete(parse(pb.DeleteFolderRequest, data))).SerializeToString()

    async def _get_checkpoint(self, data: bytes, _: Context) -> bytes:
        if call := self._pass_up("GetCheckpoint", data):
            return await only_response(call)
        return (await self._folders.checkpoint(parse(pb.GetCheckpointRequest, data))).SerializeToString()

    async def _import(self, _: object, context: Context) -> None:
        """Nothing is written to a call that may have ended, since grpc.aio would then lose its status."""
        first = await read_to_the_end(context) or b""
        if (call := self._pass_up("ImportFolder", first)) is None:
            response = await self._folders.take(parse(pb.ImportFolderRequest, first), context)
            await context.write(response.SerializeToString())
            return
        with closing(call):
            while (answer := await call.read()) is not None:
                await context.write(answer)
                if not answer:  # the root asks for more
                    if (data := await read_to_the_end(context)) is None:
                        raise invalid("the tar stopped before its last request, so nothing is imported")
                    await call.write(data)

    async def _ask_holder(self, data: bytes, context: Context) -> None:
        async for response in self._holders.answers(parse(pb.AskHolderRequest, data)):
            await context.write(response)


def _is_passed_up(context: Context) -> bool:
    return any(key == SESSION_KEY for key, _ in context.invocation_metadata() or ())


def _require_parent(context: Context) -> None:
    if not isinstance(context, RelayedContext):
        raise _denied("only a datacenter's parent may call AskHolder, on their link")


def _denied(message: str) -> CallError:
    return CallError(StatusCode.PERMISSION_DENIED, message)
