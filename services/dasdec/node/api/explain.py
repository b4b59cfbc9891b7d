"""`Explain`: finds the user as a get does, and then asks each PoA that it has been at, from the last one back."""

import asyncio
from itertools import count

from grpc import StatusCode

from dasdec.node.api.narrative import narrate
from dasdec.node.api.records import error_of
from dasdec.node.api.router import Router
from dasdec.node.driver import Driver
from dasdec.node.security.access import Context
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Answer, Ask, HistoryStep, Motive, Outcome, Verb
from dasdec.protocol.output import Notice
from dasdec.v1 import placement_pb2 as pb

MAX_ATTACHMENTS = 16
_RECALL_TIMEOUT_S = 5.0  # for each PoA: one that is frozen must not hide what the others know


class Explainer:
    def __init__(self, driver: Driver, router: Router) -> None:
        self._driver = driver
        self._router = router
        self._tickets = count(-1, -1)  # the router's are above zero
        self._open: dict[int, asyncio.Future[Answer]] = {}
        driver.on_notices.append(self._on_notices)

    async def serve(self, request: pb.ExplainRequest, _: Context) -> bytes:
        found = await self._get(request.service)
        error = error_of(found)
        if error and error.code is not StatusCode.NOT_FOUND:
            raise error
        steps, gap = await self._trace_back(request.service, found.placement.poa, found.placement.version)
        if error and not steps:
            raise error
        events = narrate(steps, self._driver.core.context.with_state)
        response = pb.ExplainResponse(placement=None if error else found.placement, events=events, gap=gap)
        return response.SerializeToString()

    async def _get(self, service: str) -> pb.Result:
        results: asyncio.Queue[pb.Result] = asyncio.Queue()
        self._router.submit(pb.Command(get=pb.GetRequest(service=service)), results.put_nowait)
        return await results.get()

    async def _trace_back(self, service: str, poa: str, version: int) -> tuple[list[HistoryStep], str]:
        """The steps, oldest first, and why there are no earlier ones. With no PoA, it begins at the id's last."""
        steps: list[HistoryStep] = []
        for _ in range(MAX_ATTACHMENTS):
            answer = await self._recall(service, poa, version)
            if not answer.steps:
                return steps, answer.detail
            steps[:1] = answer.steps  # they end with the step that led here
            first = steps[0]
            if first.at:
                return steps, answer.detail or _unknown_origin(answer.steps)
            poa, version = first.status.request.poa, first.status.request.version
        return steps, f"only the last {MAX_ATTACHMENTS} attachments are traced"

    async def _recall(self, service: str, poa: str, version: int) -> Answer:
        ticket = next(self._tickets)
        self._open[ticket] = asyncio.get_running_loop().create_future()
        self._driver.apply(Datacenter.call, Ask(ticket, Verb.RECALL, service, poa, version=version))
        try:
            return await asyncio.wait_for(self._open[ticket], _RECALL_TIMEOUT_S)
        except TimeoutError:
            return Answer(ticket, Outcome.UNREACHABLE, None, f"{poa or 'its last PoA'} did not answer")
        finally:
            del self._open[ticket]

    def _on_notices(self, notices: list[Notice]) -> None:
        if self._open:
            for notice in notices:
                if type(notice) is Answer and (answer := self._open.get(notice.ticket)) and not answer.done():
                    answer.set_result(notice)


def _unknown_origin(steps: tuple[HistoryStep, ...]) -> str:
    """An attachment that took over from none is an arrival, unless its first host says otherwise."""
    first = next((step.status for step in steps if step.status.host), None)
    if first is None or first.cause is Motive.ARRIVAL:
        return ""
    return f"{first.request.poa} does not know where the user came from"
