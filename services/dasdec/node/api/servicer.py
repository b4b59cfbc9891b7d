"""`PlacementService`: which part serves each method, and who may call it."""

import asyncio
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import grpc

from dasdec.node.api.branch import SERVICE
from dasdec.node.api.execute import Execution, time_left_s
from dasdec.node.api.explain import Explainer
from dasdec.node.api.records import error_of
from dasdec.node.api.router import Router
from dasdec.node.api.survey import Survey
from dasdec.node.api.watches import Watches
from dasdec.node.errors import parse
from dasdec.node.rpc.backlog import Backlog
from dasdec.node.rpc.handlers import Handler, Handlers
from dasdec.node.security.access import Access, Context
from dasdec.v1 import placement_pb2 as pb


class PlacementServicer:
    def __init__(
        self, router: Router, explainer: Explainer, watches: Watches, survey: Survey, backlog: Backlog
    ) -> None:
        self._router = router
        self._explainer = explainer
        self._watches = watches
        self._survey = survey
        self._backlog = backlog

    def handler(self, handlers: Handlers, access: Access) -> grpc.GenericRpcHandler:
        unary, streaming = grpc.unary_unary_rpc_method_handler, grpc.unary_stream_rpc_method_handler
        client, admin, survey = access.require_client, access.require_admin, self._survey
        methods: dict[str, Any] = {
            name: unary(handlers.wrap(_parsing(name, partial(self._command, name)), client, streams=False))
            for name in ("Place", "Move", "Release", "Renew", "Get")
        }
        for name, shape, authorise, serve in (
            ("Explain", unary, client, self._explainer.serve),
            ("List", streaming, client, survey.list_users),
            ("Watch", streaming, client, self._watches.serve),
            ("GetDatacenter", unary, admin, survey.get_datacenter),
            ("ListDatacenters", streaming, admin, survey.list_datacenters),
            ("ListAllocations", streaming, admin, survey.list_allocations),
            ("Drain", unary, admin, survey.drain),
            ("Discard", unary, admin, survey.discard),
        ):
            handle = handlers.wrap(_parsing(name, serve), authorise, streams=shape is streaming, counted=True)
            methods[name] = shape(handle)
        execute = handlers.wrap(self._execute, client, streams=True, counted=True)
        methods["Execute"] = grpc.stream_stream_rpc_method_handler(execute)
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _execute(self, _: object, context: Context) -> None:
        await Execution(self._router, context).run()

    async def _command(self, method: str, request: Any, context: Context) -> bytes:
        answer: asyncio.Future[pb.Result] = asyncio.get_running_loop().create_future()

        def reply(result: pb.Result) -> None:
            if not answer.cancelled():
                answer.set_result(result)

        command = pb.Command(**{method.lower(): request})
        ticket = self._router.submit(command, reply, context.peer(), time_left_s(context), self._backlog.take_call())
        try:
            result = await answer
        except asyncio.CancelledError:
            self._router.cancel(ticket)
            raise
        if error := error_of(result):
            raise error
        field = "released" if method == "Release" else "placement"
        response: bytes = getattr(pb, f"{method}Response")(**{field: getattr(result, field)}).SerializeToString()
        return response


def _parsing(method: str, serve: Callable[[Any, Context], Awaitable[bytes | None]]) -> Handler:
    """gRPC would report a request that it cannot parse as a failure of the server."""
    request_type = getattr(pb, f"{method}Request")
    return lambda data, context: serve(parse(request_type, data), context)
