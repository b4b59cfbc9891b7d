"""Asks a host about the folders that it holds. An unchanged one sends the archive nothing, so only its host knows."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from time import monotonic

from google.protobuf.duration_pb2 import Duration

from dasdec.node import limits
from dasdec.node.api.checks import child_toward
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, parse
from dasdec.node.relay.downlinks import Downlinks
from dasdec.node.state.checkpoint_health import held, problem_of, unsaved_s
from dasdec.protocol.datacenter import Datacenter
from dasdec.v1 import state_pb2 as pb

SERVICE = "dasdec.v1.StateService"
ANSWER_S = 3.0
SAVE_S = 15.0
_POLL_S = 0.02
_HELD_A_RESPONSE = 256

Held = pb.AskHolderResponse.Held


def duration(seconds: float) -> Duration:
    return Duration(seconds=int(seconds), nanos=int(seconds % 1 * 1e9))


class Holders:
    def __init__(self, driver: Driver, downlinks: Downlinks) -> None:
        self._driver = driver
        self._downlinks = downlinks

    async def ask(self, host: str, lineage: int = 0, save: bool = False) -> dict[int, Held] | None:
        """By lineage, or None if the host does not answer."""
        request = pb.AskHolderRequest(datacenter=host, lineage=lineage, save=save)
        with suppress(CallError, TimeoutError):
            async with asyncio.timeout(ANSWER_S + SAVE_S * save):
                pages = [parse(pb.AskHolderResponse, data) async for data in self.answers(request)]
            return {each.lineage: each for page in pages for each in page.folders}
        return None

    async def answers(self, request: pb.AskHolderRequest) -> AsyncIterator[bytes]:
        if child := child_toward(self._driver.config.local, request.datacenter):
            with closing(self._downlinks.open(child, f"/{SERVICE}/AskHolder", request.SerializeToString())) as call:
                while (data := await call.read()) is not None:
                    yield data
            return
        late = "its checkpoint is still on its way" if request.save and not await self._save(request.lineage) else ""
        core = self._driver.stored()
        found = [
            Held(
                lineage=replica.lineage,
                unsaved=None if (age_s := unsaved_s(replica)) is None else duration(age_s),
                problem=(problem_of(replica) or late)[: limits.MAX_TEXT_BYTES],
            )
            for replica in held(core)
            if request.lineage in (0, replica.lineage)
        ]
        for start in range(0, len(found), _HELD_A_RESPONSE):
            yield pb.AskHolderResponse(folders=found[start : start + _HELD_A_RESPONSE]).SerializeToString()

    async def _save(self, lineage: int) -> bool:
        """Waits for a checkpoint that begins from now on, and says whether one has ended."""
        asked_at, has_begun = monotonic(), False
        while monotonic() < asked_at + SAVE_S:
            replica = self._driver.core.custody.replicas.by_lineage.get(lineage)
            if replica is None or replica.saved_at >= asked_at or not (replica.row.run or replica.is_unsaved):
                return True
            if not replica.uploading:
                if has_begun and replica.problem:
                    return True
                self._driver.apply(Datacenter.save, lineage)
                has_begun = True
            await asyncio.sleep(_POLL_S)
        return False
