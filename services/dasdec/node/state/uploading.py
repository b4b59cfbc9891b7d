"""A host's end of an upload to the archive.

A checkpoint of an open folder must be something that a crash could have left. So it is scanned, and most of what the
archive lacks is sent, while the application runs. Then that is frozen, for a second scan and for copying aside the few
blocks that are still lacking. Those are sent after the thaw.
"""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, closing
from functools import partial
from math import inf
from time import monotonic

from dasdec.folders import disk
from dasdec.folders.difference import batches, blocks_beyond
from dasdec.folders.handle import Handle
from dasdec.folders.manifest import HASH_BYTES, Block, FolderError, Manifest, hash_of
from dasdec.folders.scan import Scan, read_blocks
from dasdec.folders.snapshot import Budget, Snapshot
from dasdec.folders.stamps import SETTLE_S
from dasdec.node import limits
from dasdec.node.state.files import Files
from dasdec.node.state.host import Host
from dasdec.node.state.stream import HASHES, LISTING, Stream
from dasdec.node.state.workers import HASHING_THREADS, Lane
from dasdec.node.telemetry.metrics import Histogram
from dasdec.protocol.messages import Epoch
from dasdec.protocol.output import Upload

MAX_ATTEMPTS = 3  # at a short freeze. The last takes as long as it must.
_FEW_BLOCKS = 16  # which are not sent ahead, since they are quickly copied aside and may well change again
_FREEZE_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Uploader:
    def __init__(self, host: Host, dial: Callable[[Upload], Stream]) -> None:
        self._host, self._dial = host, dial
        self._turns = asyncio.Semaphore(limits.MAX_UPLOADS)
        self._last: dict[int, tuple[Epoch, Manifest]] = {}  # of each open folder
        self.freeze_s = Histogram(_FREEZE_BUCKETS_S)

    async def upload(self, files: Files, order: Upload) -> bool:
        """Returns whether the archive needed anything. Raises FolderError or OSError."""
        host, max_size = self._host, self._host.size_of(order.folder)
        epoch, last = self._last.get(files.lineage, (None, None))
        last = last if order.if_changed and epoch == order.epoch else None
        async with AsyncExitStack() as stack:
            async with files.reading(order.epoch, not order.run, freezes=order.run):
                await stack.enter_async_context(self._turns)
                folder = await files.handle(Lane.BACKGROUND)
                scan = await files.scan(Lane.BACKGROUND, folder, order.epoch, order.run, max_size)
                if await files.run(Lane.BACKGROUND, folder, lambda: scan.manifest == last):
                    return False
                stream = stack.enter_context(closing(self._dial(order)))
                stored = await files.run(Lane.BACKGROUND, folder, last.hashes) if last else set()
                work = _Pass(host, files, folder, order, stream, stored, self.freeze_s)
                if order.run:
                    snapshot = stack.enter_context(closing(Snapshot(folder)))
                    await work.take(snapshot, scan)
                else:
                    await work.send_at_rest(scan.manifest)
            self.forget(files.lineage)  # whatever happens now, the archive may no longer have that
            if order.run:
                await work.send_snapshot(snapshot)
            manifest = snapshot.manifest if order.run else scan.manifest
            await stream.send(LISTING, await host.workers.run(Lane.BACKGROUND, manifest.to_bytes))
            await stream.receive(LISTING, max_size)
        if order.run:
            self._last[files.lineage] = order.epoch, manifest
        return True

    def forget(self, lineage: int) -> None:
        self._last.pop(lineage, None)


class _Pass:
    """`stored` has the hashes of the blocks that the archive is known to have."""

    def __init__(
        self,
        host: Host,
        files: Files,
        folder: Handle,
        order: Upload,
        stream: Stream,
        stored: set[bytes],
        freeze_s: Histogram,
    ) -> None:
        self._host, self._files, self._folder, self._order = host, files, folder, order
        self._stream, self._stored, self._freeze_s = stream, stored, freeze_s
        self._run = partial(files.run, Lane.BACKGROUND, folder)
        self._max_size = host.size_of(order.folder)

    async def send_at_rest(self, manifest: Manifest) -> None:
        if self._host.fsync:  # the service may wake on this copy, which must then be what the archive has
            await self._run(partial(disk.sync, self._folder, manifest.entries.values()))
        if not await self._send_from_files(await self._lacking(manifest)):
            raise FolderError("its files changed while no instance had them open")

    async def take(self, snapshot: Snapshot, scan: Scan) -> None:
        order, budget = self._order, Budget()
        for attempt in range(1, MAX_ATTEMPTS + 1):
            if attempt > 1:
                scan = await self._files.scan(Lane.BACKGROUND, self._folder, order.epoch, order.run, self._max_size)
            if attempt == MAX_ATTEMPTS:
                budget = Budget(inf, inf)
            if len(lacking := await self._lacking(scan.manifest)) > _FEW_BLOCKS:
                await self._send_from_files(lacking)
            if not budget.allows(read_bytes=scan.unproven_bytes):
                await asyncio.sleep(SETTLE_S)  # a file that has just been written may then be proved unchanged
            elif await self._freeze(snapshot, budget):
                return

    async def send_snapshot(self, snapshot: Snapshot) -> None:
        for batch in batches(snapshot.blocks, limits.TRANSFER_PART_BYTES):
            await self._stream.send_blocks(await self._run(partial(snapshot.read, batch)))

    async def _freeze(self, snapshot: Snapshot, budget: Budget) -> bool:
        take = partial(snapshot.take, self._files.known, self._stored, self._max_size, budget, HASHING_THREADS)
        began = monotonic()
        try:
            async with self._host.instances.frozen(self._order.run):
                is_taken = await self._files.run(Lane.PAUSE, self._folder, take)
        finally:
            self._freeze_s.observe(monotonic() - began)
        self._files.require(self._order.epoch, at_rest=False)
        return is_taken

    async def _lacking(self, manifest: Manifest) -> list[Block]:
        def list_new() -> dict[bytes, Block]:
            return {block.name: block for block in blocks_beyond(manifest, self._stored)}

        def sift() -> list[Block]:
            missing = {answer[at : at + HASH_BYTES] for at in range(0, len(answer), HASH_BYTES)}
            self._stored |= new.keys() - missing
            return [block for name, block in new.items() if name in missing]

        new = await self._run(list_new)
        await self._stream.send(HASHES, b"".join(new))
        answer = await self._stream.receive(HASHES, self._max_size)
        return await self._run(sift)

    async def _send_from_files(self, blocks: list[Block]) -> bool:
        """Sends those that are still as they were scanned, and returns whether all were."""

        def read(batch: list[Block]) -> dict[bytes, bytes]:
            found = zip(batch, read_blocks(self._folder, batch), strict=True)
            return {block.name: data for block, data in found if hash_of(data) == block.name}

        sent = 0
        for batch in batches(blocks, limits.TRANSFER_PART_BYTES):
            await self._host.pacer.give_way()
            sound = await self._run(partial(read, batch))
            await self._stream.send_blocks(sound.values())
            self._stored.update(sound)
            sent += len(sound)
        return sent == len(blocks)
