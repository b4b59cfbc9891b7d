"""What the root does for each of an administrator's calls."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import monotonic

from grpc import StatusCode

from dasdec.folders.archive import ArchiveError, DamagedError
from dasdec.folders.manifest import FolderError, Manifest
from dasdec.folders.tar import read_tar, write_tar
from dasdec.model.local_config import ServiceClass
from dasdec.node.api.checks import check_service
from dasdec.node.api.records import error_of
from dasdec.node.api.router import Router
from dasdec.node.driver import Driver
from dasdec.node.errors import CallError, exhausted, invalid, parse, quote
from dasdec.node.rpc.transport import BROKEN_STREAM, read_to_the_end
from dasdec.node.security.access import Context
from dasdec.node.state.admin import statuses
from dasdec.node.state.admin.holders import Holders
from dasdec.node.state.archivist import Archivist
from dasdec.node.state.lazy_archivist import LazyArchivist
from dasdec.node.telemetry.logs import Log
from dasdec.protocol.custody.registry import Registry
from dasdec.protocol.datacenter import Datacenter
from dasdec.protocol.messages import Checkpoint, Epoch, Folder
from dasdec.protocol.output import HolderRow
from dasdec.v1 import placement_pb2
from dasdec.v1 import state_pb2 as pb

MAX_IMPORTS = 2  # each has a thread for as long as its caller takes
IMPORT_SILENCE_S = 60.0
_ROLL_PATIENCE_S, _POLL_S = 3.0, 0.05
_FOLDERS_A_RESPONSE = 256


class Folders:
    def __init__(self, driver: Driver, archivist: LazyArchivist, router: Router, holders: Holders) -> None:
        self._driver, self._lazy_archivist, self._router, self._holders = driver, archivist, router, holders
        self._log = Log(driver.config.local.name)
        self._imports = 0

    @property
    def _registry(self) -> Registry:
        return self._driver.stored().custody.registry

    async def list(self, context: Context) -> None:
        if self._lazy_archivist.get() is None:
            return
        await self._archivist()
        hosts = list({row.holder for row in self._registry.rows.values() if not self._registry.is_asleep(row)})
        answers = dict(zip(hosts, await asyncio.gather(*map(self._holders.ask, hosts)), strict=True))
        keys = sorted(self._registry.rows)
        for start in range(0, len(keys), _FOLDERS_A_RESPONSE):
            registry, page = self._registry, pb.ListFoldersResponse()
            for row in filter(None, map(registry.rows.get, keys[start : start + _FOLDERS_A_RESPONSE])):
                if not statuses.is_deleted(row):
                    page.folders.append(statuses.of_present(registry, row, answers.get(row.holder)))
                page.folders.extend(
                    map(statuses.of_aside, filter(registry.is_aside, registry.catalogue.of(row.folder)))
                )
            await context.write(page.SerializeToString())

    async def checkpoint(self, request: pb.GetCheckpointRequest) -> pb.GetCheckpointResponse:
        await self._heard_of(request.service)
        status = await self._status(self._row_of(request.service, request.service_class))
        age = status.checkpoint_age if status.HasField("checkpoint_age") else None
        return pb.GetCheckpointResponse(age=age, problem=status.problem)

    async def export(self, request: pb.ExportFolderRequest, context: Context) -> None:
        archivist = await self._archivist()
        await self._heard_of(request.service)
        row = self._row_of(request.service, request.service_class)
        if request.lineage in (0, row.epoch.lineage):
            status = await self._status(row, save=True)
            saved = statuses.present_checkpoint(self._registry, row)
            if saved is None:
                why = status.problem or "it is empty"
                raise _unfit(f"the archive has no checkpoint of {quote(request.service)}: {why}")
        else:
            saved = self._registry.catalogue.get(request.lineage)
            if saved is None or saved.folder.key != row.folder.key:
                raise CallError(StatusCode.NOT_FOUND, f"{quote(request.service)} has no lineage {request.lineage}")
            status = statuses.of_aside(saved)
        with _explained():
            lineage = saved.epoch.lineage
            manifest = await asyncio.to_thread(Manifest.from_bytes, (await archivist.head(lineage))[1])
            status.size = manifest.size
            await context.write(pb.ExportFolderResponse(folder=status).SerializeToString())
            pieces = write_tar(manifest, partial(archivist.archive.get_blocks, lineage))
            while piece := await asyncio.to_thread(next, pieces, b""):
                await context.write(pb.ExportFolderResponse(data=piece).SerializeToString())
        self._log.info("folder exported", service=request.service, lineage=lineage)

    async def take(self, first: pb.ImportFolderRequest, context: Context) -> pb.ImportFolderResponse:
        check_service(first.service)
        archivist = await self._archivist()
        entry = self._class_for(first.service, first.service_class)
        assert entry.state
        if self._imports >= MAX_IMPORTS:
            raise exhausted(f"{MAX_IMPORTS} imports are under way")
        folder = Folder(first.service, entry.application, entry.name)
        lineage = self._registry.new_lineage(folder)
        pieces = _pieces(first, context, asyncio.get_running_loop())
        self._imports += 1
        try:
            with _explained():
                put_blocks = partial(archivist.archive.put_blocks, lineage)
                manifest = await asyncio.to_thread(read_tar, pieces, put_blocks, entry.state.size)
                old = self._registry.rows.get(folder.key)
                if old and old.floor > lineage:
                    raise CallError(StatusCode.ABORTED, "the folder was deleted meanwhile, so nothing is imported")
                await archivist.commit(Checkpoint(folder, Epoch(lineage, 0), True), manifest.to_bytes(), imported=True)
        except CallError as error:
            if error.code is not StatusCode.UNAVAILABLE:  # or the commit may have been made after all
                archivist.erase(lineage)
            raise
        finally:
            self._imports -= 1
        self._log.warning("folder imported", service=first.service, size=manifest.size)
        status = await self._status(self._registry.rows[folder.key])
        return pb.ImportFolderResponse(folder=status, replaced=bool(old and not statuses.is_deleted(old)))

    async def delete(self, request: pb.DeleteFolderRequest) -> pb.DeleteFolderResponse:
        """It does not wait for the archive to be listed, so that one which is lost for good can be given up."""
        await self._heard_of(request.service)
        folder = self._row_of(request.service, request.service_class).folder
        if (entry := await self._attached_class(request.service)) and entry.application == folder.application:
            raise _unfit(f"{quote(request.service)} is attached; release it before its folder is deleted")
        self._driver.apply(Datacenter.delete_folder, self._row_of(request.service, request.service_class).folder)
        self._driver.stored()
        self._log.warning("folder deleted", service=request.service)
        archivist = self._lazy_archivist.get()
        if archivist and not await archivist.caught_up():
            raise CallError(
                StatusCode.UNAVAILABLE, f"it is deleted, and its files will go when they can: {archivist.problem}"
            )
        return pb.DeleteFolderResponse()

    async def _archivist(self) -> Archivist:
        """Once the core knows what the archive has."""
        if (archivist := self._lazy_archivist.get()) is None:
            raise _unfit("no class has `state`, so no service has a folder")
        if not (self._registry.catalogue.is_listed or await archivist.caught_up()):
            raise CallError(StatusCode.UNAVAILABLE, archivist.problem)
        return archivist

    async def _heard_of(self, service: str) -> None:
        """A root with a new store cannot say that there is no folder until the hosts have answered its roll call."""
        check_service(service)
        deadline = monotonic() + _ROLL_PATIENCE_S
        while self._lazy_archivist.get() and not (self._registry.knows_all() or any(self._rows_of(service))):
            if monotonic() > deadline:
                why = "the root has started anew, and has yet to hear from the archive or from some datacenters"
                raise CallError(StatusCode.UNAVAILABLE, why)
            await asyncio.sleep(_POLL_S)

    async def _status(self, row: HolderRow, save: bool = False) -> pb.FolderStatus:
        asleep = self._registry.is_asleep(row)
        answers = None if asleep else await self._holders.ask(row.holder, row.epoch.lineage, save)
        return statuses.of_present(self._registry, row, answers)

    def _rows_of(self, service: str) -> Iterator[HolderRow]:
        return (row for key, row in self._registry.rows.items() if key[0] == service and not statuses.is_deleted(row))

    def _row_of(self, service: str, service_class: str) -> HolderRow:
        """A folder may outlast its class."""
        entry = self._driver.config.local.classes.get(service_class)
        if entry and (row := self._registry.rows.get((service, entry.application))) and not statuses.is_deleted(row):
            return row
        rows = [row for row in self._rows_of(service) if service_class in ("", row.folder.service_class)]
        if not rows:
            of_class = f" of the class {quote(service_class)}" if service_class else ""
            raise CallError(StatusCode.NOT_FOUND, f"{quote(service)} has no folder{of_class}")
        if rows[1:]:
            classes = ", ".join(row.folder.service_class for row in rows)
            raise invalid(f"{quote(service)} has a folder in several applications, so give its class: {classes}")
        return rows[0]

    def _class_for(self, service: str, given: str) -> ServiceClass:
        stateful = {name: entry for name, entry in self._driver.config.local.classes.items() if entry.state}
        if given:
            if given not in stateful:
                raise invalid(f"{quote(given)} is not a class with `state`; those are: {', '.join(stateful)}")
            return stateful[given]
        names = [row.folder.service_class for row in self._rows_of(service) if row.folder.service_class in stateful]
        names = names or [name for name, entry in stateful.items() if service.startswith(f"{entry.application}/")]
        if len(names := names or list(stateful)) != 1:
            raise invalid(f"give the class of {quote(service)}, one of: {', '.join(names)}")
        return stateful[names[0]]

    async def _attached_class(self, service: str) -> ServiceClass | None:
        """Raises CallError if the user may be attached out of reach."""
        results: asyncio.Queue[placement_pb2.Result] = asyncio.Queue()
        self._router.submit(placement_pb2.Command(get=placement_pb2.GetRequest(service=service)), results.put_nowait)
        result = await results.get()
        if (error := error_of(result)) and error.code is not StatusCode.NOT_FOUND:
            raise error
        return self._driver.config.local.classes.get(result.placement.service_class)


def _pieces(request: pb.ImportFolderRequest, context: Context, loop: asyncio.AbstractEventLoop) -> Iterator[bytes]:
    """For a thread. A call that is cancelled ends the read, and so the thread."""

    async def ask_for_more() -> bytes | None:
        with suppress(*BROKEN_STREAM):
            await context.write(b"")
            return await read_to_the_end(context)
        return None

    yield request.data
    while not request.last:
        try:
            data = asyncio.run_coroutine_threadsafe(ask_for_more(), loop).result(IMPORT_SILENCE_S)
        except TimeoutError:
            data = None
        if data is None:
            raise invalid("the tar stopped before its last request, so nothing is imported")
        request = parse(pb.ImportFolderRequest, data)
        yield request.data


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except FolderError as error:
        raise invalid(f"the tar is refused, and nothing has changed: {error}") from None
    except DamagedError as error:
        raise CallError(StatusCode.DATA_LOSS, str(error)) from None
    except ArchiveError as error:
        raise CallError(StatusCode.UNAVAILABLE, str(error)) from None


def _unfit(message: str) -> CallError:
    return CallError(StatusCode.FAILED_PRECONDITION, message)
