"""`DoctorService`: who may call it, and the way of an examination down the tree."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import closing
from functools import partial
from typing import Any

import grpc
from grpc import StatusCode

from dasdec.doctor import clocks
from dasdec.doctor.faults import Finding, without_consequences
from dasdec.doctor.report import DoctorReport
from dasdec.node.api.funnel import Funnel
from dasdec.node.api.screening import may_speak_for
from dasdec.node.doctor import children, folders, parent, state, workloads
from dasdec.node.doctor.parent import SERVICE as SERVICE
from dasdec.node.doctor.target import Target
from dasdec.node.errors import CallError, invalid, parse
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.rpc.handlers import Handlers
from dasdec.node.security.access import Context
from dasdec.v1 import doctor_pb2 as pb

_DEFAULT_PATIENCE_S = 30.0
_LONGEST_PATIENCE_S = 300.0
_PASSED_DOWN = 0.9  # so that a silent datacenter is named by its own parent, before an ancestor gives up


class DoctorServicer:
    def __init__(self, target: Target, downlinks: Downlinks) -> None:
        self._target = target
        self._downlinks = downlinks
        self._one_at_a_time = asyncio.Lock()  # or callers could have it open any number of connections

    def handler(self, handlers: Handlers) -> grpc.GenericRpcHandler:
        identify = handlers.wrap(self._identify, lambda _: None, streams=False)
        examine = handlers.wrap(self._examine, self._target.access.require_admin, streams=True, counted=True)
        methods: dict[str, Any] = {
            "Identify": grpc.unary_unary_rpc_method_handler(identify),
            "Examine": grpc.unary_stream_rpc_method_handler(examine),
        }
        return grpc.method_handlers_generic_handler(SERVICE, methods)

    async def _identify(self, _: bytes, __: Context) -> bytes:
        identity = pb.IdentifyResponse(datacenter=self._target.name, topology=self._target.config.topology)
        identity.time.FromNanoseconds(time.time_ns())
        return identity.SerializeToString()

    async def _examine(self, data: bytes, context: Context) -> None:
        patience = parse(pb.ExamineRequest, data).patience
        patience_s = min(patience.seconds + patience.nanos / 1e9, _LONGEST_PATIENCE_S) or _DEFAULT_PATIENCE_S
        if patience_s < 0:
            raise invalid("the patience must not be negative")
        funnel = Funnel(context)

        async def put(report: DoctorReport) -> None:
            await funnel.put(report.encode())

        async def put_own() -> None:
            await put(DoctorReport(await self._own_findings(), examined=[self._target.name]))

        branches = (self._put_branch(child, patience_s, put) for child in self._target.config.local.children)
        await funnel.run([put_own(), *branches])

    async def _own_findings(self) -> list[Finding]:
        async with self._one_at_a_time:
            upward, outward = await asyncio.gather(parent.check(self._target), workloads.check(self._target))
        return without_consequences(state.check(self._target), upward) + outward + folders.check(self._target)

    async def _put_branch(self, child: str, patience_s: float, put: Callable[[DoctorReport], Awaitable[None]]) -> None:
        """Accounts for every datacenter of the branch, whatever becomes of the child."""
        target, local = self._target, self._target.config.local
        unheard = set(local.beneath_link.get(child, ()))
        is_in_branch = partial(may_speak_for, local, child)
        request = pb.ExamineRequest()
        request.patience.FromMilliseconds(max(round(patience_s * _PASSED_DOWN * 1000), 1))
        rest = DoctorReport()
        try:
            async with asyncio.timeout(patience_s):
                with closing(self._downlinks.open(child, f"/{SERVICE}/Examine", request.SerializeToString())) as call:
                    while (data := await call.read()) is not None:
                        report = DoctorReport.decode(parse(pb.ExamineResponse, data)).about(is_in_branch)
                        unheard.difference_update(report.examined, report.unexamined, report.withheld)
                        await put(report)
        except TimeoutError:
            rest.findings = children.explain_silence(target, child, f"it did not answer within {patience_s:.1f} s")
        except CallError as error:
            if error.code is StatusCode.PERMISSION_DENIED:
                await put(DoctorReport(await self._compare_clocks(child, patience_s), withheld=sorted(unheard)))
                return
            rest.findings = children.explain_silence(target, child, str(error))
        else:
            if unheard:
                rest.findings = [children.unknown_to(target, child, sorted(unheard))]
        rest.unexamined = sorted(unheard)
        await put(rest)

    async def _compare_clocks(self, child: str, patience_s: float) -> list[Finding]:
        """A child does this for its link, so it is needed only where the child's findings are withheld."""
        try:
            async with asyncio.timeout(patience_s):
                asked_at = time.time()
                with closing(self._downlinks.open(child, f"/{SERVICE}/Identify", b"")) as call:
                    identity = parse(pb.IdentifyResponse, await call.read() or b"")
        except (CallError, TimeoutError) as error:
            return children.explain_silence(self._target, child, str(error) or "it did not answer in time")
        return clocks.compare(self._target.name, child, asked_at, identity.time)
