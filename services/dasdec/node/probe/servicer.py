"""`ProbeService`: which part serves each method, and the way to a datacenter beneath."""

from contextlib import closing
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import Message

from dasdec.model.local_config import LocalConfig
from dasdec.node.api.checks import child_toward
from dasdec.node.driver import Driver
from dasdec.node.errors import exhausted, parse
from dasdec.node.links.table import Links
from dasdec.node.probe import limits
from dasdec.node.probe.dry_runs import DryRuns
from dasdec.node.probe.traces import Traces
from dasdec.node.relay.call import RelayedCall, only_response
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Access, Context
from dasdec.v1 import probe_pb2 as pb

_DESCRIPTOR = pb.DESCRIPTOR.services_by_name["ProbeService"]
SERVICE: str = _DESCRIPTOR.full_name


class ProbeServicer:
    def __init__(self, driver: Driver, links: Links, downlinks: Downlinks) -> None:
        self._driver = driver
        self._downlinks = downlinks
        self._traces = Traces(self._local.name, links)
        self._open_traces = 0
        self._dry_runs = DryRuns(driver, links)

    @property
    def _local(self) -> LocalConfig:
        return self._driver.config.local

    def handler(self, handlers: Handlers, access: Access) -> grpc.GenericRpcHandler:
        wrap = partial(handlers.wrap, authorise=access.require_admin, counted=True)
        methods: dict[str, Any] = {"Trace": grpc.unary_stream_rpc_method_handler(wrap(self._trace, streams=True))}
        for name in set(_DESCRIPTOR.methods_by_name) - set(methods):
            methods[name] = grpc.unary_unary_rpc_method_handler(wrap(partial(self._dry_run, name), streams=False))
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _trace(self, data: bytes, context: Context) -> None:
        request = parse(pb.TraceRequest, data)
        child = child_toward(self._local, request.datacenter)
        if self._open_traces >= limits.MAX_TRACES:
            raise exhausted(f"{self._local.name} has {limits.MAX_TRACES} traces open")
        self._open_traces += 1
        try:
            await (self._relay_trace(child, request, context) if child else self._traces.serve(request, context))
        finally:
            self._open_traces -= 1

    async def _relay_trace(self, child: str, request: pb.TraceRequest, context: Context) -> None:
        with self._relay(child, "Trace", request) as call:
            while (response := await call.read()) is not None:
                await context.write(response)

    async def _dry_run(self, method: str, data: bytes, _: Context) -> bytes:
        request = parse(getattr(pb, f"{method}Request"), data)
        if child := child_toward(self._local, request.datacenter):
            with self._relay(child, method, request) as call:
                return await only_response(call)
        response: Message = getattr(pb, f"{method}Response")(steps=await self._dry_runs.answer(request))
        return response.SerializeToString()

    def _relay(self, child: str, method: str, request: Message) -> closing[RelayedCall]:
        return closing(self._downlinks.open(child, f"/{SERVICE}/{method}", request.SerializeToString()))
