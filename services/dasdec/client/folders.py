"""The client's calls about folders. state.proto describes each field."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from typing import IO, Any

import grpc

from dasdec.client import errors
from dasdec.model.names import check_service_id
from dasdec.v1 import state_pb2 as pb
from dasdec.v1.state_pb2_grpc import StateServiceStub

_PIECE_BYTES = 2**20


class FolderState(StrEnum):
    UNSPECIFIED = "unspecified"
    HELD = "held"
    ASLEEP = "asleep"
    ASIDE = "aside"


_STATES: dict[int, FolderState] = {pb.FolderState.Value(f"FOLDER_STATE_{state.name}"): state for state in FolderState}


@dataclass(frozen=True, slots=True)
class FolderStatus:
    service: str
    service_class: str
    state: FolderState
    holder: str | None
    lineage: int
    size: int
    checkpoint_age_s: float | None
    problem: str
    damaged: bool


@dataclass(frozen=True, slots=True)
class Imported:
    folder: FolderStatus
    replaced: bool


@dataclass(frozen=True, slots=True)
class CheckpointStatus:
    age_s: float | None
    problem: str


class FolderCalls:
    """A part of `Client`. A class is needed only where the id alone could mean folders of several."""

    def __init__(self, channel: grpc.aio.Channel, target: str, timeout_s: float) -> None:
        self.target = target
        self._timeout_s = timeout_s
        self._state_stub = StateServiceStub(channel)

    async def folders(self) -> list[FolderStatus]:
        """Every folder of the tree, each followed by what is kept aside of it."""
        with self._translated():
            call = self._state_stub.ListFolders(pb.ListFoldersRequest(), timeout=self._timeout_s)
            return [_status(folder) async for page in call for folder in page.folders]

    async def checkpoint(self, service: str, *, service_class: str = "") -> CheckpointStatus:
        check_service_id(service)
        request = pb.GetCheckpointRequest(service=service, service_class=service_class)
        with self._translated():
            response = await self._state_stub.GetCheckpoint(request, timeout=self._timeout_s)
        return CheckpointStatus(_seconds(response, "age"), response.problem)

    async def export_folder(
        self, service: str, file: IO[bytes], *, service_class: str = "", lineage: int = 0
    ) -> FolderStatus:
        """Writes an uncompressed tar. If it is not fresh, the status has a `problem`. Each piece has the timeout."""
        check_service_id(service)
        request = pb.ExportFolderRequest(service=service, service_class=service_class, lineage=lineage)
        call, folder = self._state_stub.ExportFolder(request), pb.FolderStatus()
        try:
            with self._translated():
                async with asyncio.timeout(self._timeout_s) as patience:
                    async for response in call:
                        patience.reschedule(None)
                        folder.MergeFrom(response.folder)
                        await asyncio.to_thread(file.write, response.data)
                        patience.reschedule(self._deadline())
        finally:
            call.cancel()
        return _status(folder)

    async def import_folder(self, service: str, file: IO[bytes], *, service_class: str = "") -> Imported:
        """Reads an uncompressed tar. What it replaces is kept aside. The timeout is for each piece."""
        check_service_id(service)
        request = pb.ImportFolderRequest(service=service, service_class=service_class)
        call = self._state_stub.ImportFolder()
        try:
            while True:
                with self._translated():
                    async with asyncio.timeout(self._timeout_s):
                        await call.initial_metadata()  # a write that crosses a refusal would hide its reason
                        with suppress(asyncio.InvalidStateError):  # the call has ended, and the read says why
                            await call.write(request)
                        response = await call.read()
                if not isinstance(response, pb.ImportFolderResponse):
                    raise errors.from_status(grpc.StatusCode.UNAVAILABLE, f"lost the connection to {self.target}")
                if request.last:
                    break
                data = await asyncio.to_thread(file.read, _PIECE_BYTES)
                request = pb.ImportFolderRequest(data=data, last=not data)
        finally:
            call.cancel()
        return Imported(_status(response.folder), response.replaced)

    async def delete_folder(self, service: str, *, service_class: str = "") -> None:
        """For good, with all that is kept aside of it. The user must not be attached."""
        check_service_id(service)
        request = pb.DeleteFolderRequest(service=service, service_class=service_class)
        with self._translated():
            await self._state_stub.DeleteFolder(request, timeout=self._timeout_s)

    def _deadline(self) -> float:
        return asyncio.get_running_loop().time() + self._timeout_s

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except grpc.aio.AioRpcError as error:
            raise errors.from_rpc(error, self.target) from None
        except TimeoutError:
            raise errors.no_answer(self.target, self._timeout_s) from None


def _seconds(message: Any, field: str) -> float | None:
    return round(getattr(message, field).ToNanoseconds() / 1e9, 3) if message.HasField(field) else None


def _status(message: pb.FolderStatus) -> FolderStatus:
    return FolderStatus(
        message.service,
        message.service_class,
        _STATES.get(message.state, FolderState.UNSPECIFIED),
        message.holder or None,
        message.lineage,
        message.size,
        _seconds(message, "checkpoint_age"),
        message.problem,
        message.damaged,
    )
