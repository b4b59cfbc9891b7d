"""The receiver's end of a fetch.

After a first copy it makes the call for the last one at once, with the list of what it now has. The source answers that
as soon as its instance has stopped, so the difference is on its way by the time that the core asks for it.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import closing, nullcontext, suppress
from functools import partial
from typing import NamedTuple

from dasdec.folders import disk
from dasdec.folders.difference import Difference
from dasdec.folders.handle import Handle
from dasdec.folders.manifest import FolderError, Manifest
from dasdec.folders.patch import Patch, tidy
from dasdec.folders.stamps import Quiet, clock_ns
from dasdec.node import limits
from dasdec.node.state.files import Files
from dasdec.node.state.host import Host
from dasdec.node.state.stream import LISTING, BrokenError, Stream
from dasdec.node.state.workers import HASHING_THREADS, Lane
from dasdec.protocol.messages import Epoch, Folder, Source, is_registry

Dial = Callable[[str, Folder, Epoch, bool], Stream]


class _Ahead(NamedTuple):
    """A call for the last copy. Nothing has touched the files since they were synced and listed as `have`."""

    source: tuple[str, Epoch]
    stream: Stream
    folder: Handle
    have: Manifest
    expiry: asyncio.TimerHandle


class Fetcher:
    """`evict` drops one spare copy, and says whether there was one."""

    def __init__(self, host: Host, dial: Dial, evict: Callable[[], Awaitable[bool]]) -> None:
        self._host, self._dial, self._evict = host, dial, evict
        self._first_copies = asyncio.Semaphore(limits.MAX_FIRST_COPIES)
        self._ahead: dict[int, _Ahead] = {}

    async def fetch(self, files: Files, source: Source) -> None:
        """Raises OSError for this host's own troubles, and FolderError for the rest."""
        ahead = self._take_ahead(files.lineage)
        with closing(ahead.stream) if ahead else nullcontext():
            async with files.writing():
                if ahead and source.at_rest and ahead.source == (source.holder, source.epoch):
                    with suppress(BrokenError):  # its link may have gone down and come up since
                        await self._receive(files, source, ahead.stream, ahead.folder, ahead.have, was_synced=True)
                        return
                if ahead:
                    ahead.stream.close()
                async with nullcontext() if source.at_rest else self._first_copies:
                    await self._fetch_anew(files, source)

    def forget(self, lineage: int | None = None) -> None:
        """Ends the call for that lineage's last copy, or every such call."""
        for each in list(self._ahead) if lineage is None else [lineage]:
            if ahead := self._take_ahead(each):
                ahead.stream.close()

    async def _fetch_anew(self, files: Files, source: Source) -> None:
        folder, have = await self._survey(files, source)
        if not is_registry(source.holder):
            epoch, at_rest = source.epoch, source.at_rest
        elif source.base:
            epoch, at_rest = source.base, source.base.lineage == source.epoch.lineage
        else:
            await self._patch(files, source, None, folder, partial(Difference, have, Manifest()), was_synced=False)
            return
        with closing(self._dial(source.holder, source.folder, epoch, at_rest)) as stream:
            await stream.send(LISTING, await files.run(_lane(source), folder, have.to_bytes))
            have = await self._receive(files, source, stream, folder, have, was_synced=False)
        if not source.at_rest:
            with suppress(BrokenError):
                await self._call_ahead(files, source, folder, have)

    async def _survey(self, files: Files, source: Source) -> tuple[Handle, Manifest]:
        """What it has to start from. A copy that is too large or cannot be read is of no use, and is emptied."""
        lane, max_size = _lane(source), self._host.size_of(source.folder)
        folder = await files.handle(lane, make=True)

        def scan() -> Manifest:
            quiet = Quiet(clock_ns(folder.path))
            found = tidy(folder, max_size).read(files.known, quiet, HASHING_THREADS if source.at_rest else 1)
            files.known = found.known
            return found.manifest

        with suppress(FolderError, NotADirectoryError):
            return folder, await files.run(lane, folder, scan)
        await files.run(lane, folder, partial(self._host.shelf().remove, files.lineage))
        return await files.handle(lane, make=True), Manifest()

    async def _receive(
        self, files: Files, source: Source, stream: Stream, folder: Handle, have: Manifest, was_synced: bool
    ) -> Manifest:
        max_size = self._host.size_of(source.folder)
        parse = partial(Difference.from_bytes, have, await stream.receive(LISTING, max_size), max_size)
        return await self._patch(files, source, stream, folder, parse, was_synced)

    async def _patch(
        self,
        files: Files,
        source: Source,
        stream: Stream | None,
        folder: Handle,
        difference: Callable[[], Difference],
        was_synced: bool,
    ) -> Manifest:
        lane = _lane(source)

        def begin() -> tuple[Patch, bool]:
            patch = Patch(folder, difference(), exact=source.at_rest, fsync=self._host.fsync)
            patch.clear()
            return patch, disk.has_room(folder.path, patch.new_bytes, patch.new_inodes)

        patch, has_room = await files.run(lane, folder, begin)
        with closing(patch):
            room = folder.path, patch.new_bytes, patch.new_inodes
            while not has_room and await self._evict():
                has_room = await files.run(lane, folder, partial(disk.has_room, *room))
            if not has_room:
                await files.run(lane, folder, partial(disk.require_room, *room))
            while stream and patch.awaited:
                await files.run(lane, folder, partial(patch.write, await stream.receive_blocks()))
            return await files.run(lane, folder, partial(patch.finish, was_synced=was_synced))

    async def _call_ahead(self, files: Files, source: Source, folder: Handle, have: Manifest) -> None:
        files.rested_ns = await files.run(Lane.FIRST_COPY, folder, partial(clock_ns, folder.path))
        listing = await files.run(Lane.FIRST_COPY, folder, have.to_bytes)
        stream = self._dial(source.holder, source.folder, source.epoch, True)
        expiry = asyncio.get_running_loop().call_later(limits.LAST_COPY_WAIT_S, self.forget, files.lineage)
        self._ahead[files.lineage] = _Ahead((source.holder, source.epoch), stream, folder, have, expiry)
        await stream.send(LISTING, listing)

    def _take_ahead(self, lineage: int) -> _Ahead | None:
        if ahead := self._ahead.pop(lineage, None):
            ahead.expiry.cancel()
        return ahead


def _lane(source: Source) -> Lane:
    return Lane.PAUSE if source.at_rest else Lane.FIRST_COPY
