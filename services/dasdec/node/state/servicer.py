"""`TransferService`: checks where a transfer comes from, and passes it on or hands it to this datacenter's folders."""

from collections.abc import Awaitable, Callable

import grpc

from dasdec.node import limits
from dasdec.node.driver import Driver
from dasdec.node.errors import parse, quote
from dasdec.node.relay.hops import Hops, NoWayError, answer_last, first_request, pass_on
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Context
from dasdec.v1.transfer_pb2 import Opening, Part, TransferRequest, TransferResponse

SERVICE = "dasdec.v1.TransferService"
TRANSFER = f"/{SERVICE}/Transfer"


class TransferServicer:
    def __init__(self, driver: Driver, hops: Hops, serve: Callable[[Opening, Context], Awaitable[None]]) -> None:
        self._driver, self._hops, self._serve = driver, hops, serve
        self._count = 0

    def handler(self, handlers: Handlers, child_of: Callable[[Context], str]) -> grpc.GenericRpcHandler:
        methods = {"Transfer": self._hops.method(self._take, handlers, child_of)}
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _take(self, caller: str, context: Context) -> None:
        name = self._driver.core.local.name
        self._count += 1
        try:
            if self._count > limits.MAX_TRANSFERS:
                raise NoWayError(f"{name} has {limits.MAX_TRANSFERS} transfers under way")
            opening = parse(TransferRequest, await first_request(context)).opening
            if opening.host == name or self._hops.way_to(opening.host) != caller:
                raise NoWayError(f"{name} does not reach {quote(opening.host)} by way of {caller}")
            if self._driver.core.custody.routing.is_here(opening.to):
                await self._serve(opening, context)
            else:
                request = TransferRequest(opening=opening).SerializeToString()
                await pass_on(context, self._hops.open(TRANSFER, opening.to, request, caller))
        except NoWayError as error:
            await answer_last(context, TransferResponse(part=Part(refusal=str(error))).SerializeToString())
        finally:
            self._count -= 1
