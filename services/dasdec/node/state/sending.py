"""The source's end of a fetch: a host that has the folder, or the root for a checkpoint in the archive."""

from collections.abc import Awaitable, Callable
from functools import partial

from dasdec.folders.difference import Difference, batches
from dasdec.folders.manifest import Block, FolderError, Manifest
from dasdec.folders.scan import read_blocks
from dasdec.node import limits
from dasdec.node.errors import quote
from dasdec.node.relay.hops import until_one_ends
from dasdec.node.state.files import Files
from dasdec.node.state.host import Host
from dasdec.node.state.stream import LISTING, Stream, subject_of
from dasdec.node.state.workers import Lane
from dasdec.v1.transfer_pb2 import Opening


async def send_own(host: Host, files_of: Callable[[int], Files], opening: Opening, stream: Stream) -> None:
    epoch, at_rest = subject_of(opening)[1], opening.at_rest
    _require_leave(host, opening)
    max_size = host.size_of(host.driver.core.custody.replicas.by_lineage[epoch.lineage].row.folder)
    theirs = await receive_listing(host, stream, max_size)
    if at_rest and host.has(epoch, at_rest=False):
        await until_one_ends(host.until(lambda: not host.has(epoch, at_rest=False)), stream.ended())
    _require_leave(host, opening)
    # A first copy that has missed its instance is still worth making.
    at_rest = at_rest or host.has(epoch, at_rest=True)
    files, lane = files_of(epoch.lineage), Lane.PAUSE if at_rest else Lane.FIRST_COPY
    async with files.reading(epoch, at_rest):
        run = "" if at_rest else host.driver.core.custody.replicas.by_lineage[epoch.lineage].row.run
        folder = await files.handle(lane)
        scan = await files.scan(lane, folder, epoch, run, max_size)

        async def read(blocks: list[Block]) -> list[bytes]:
            return await files.run(lane, folder, partial(read_blocks, folder, blocks))

        await send_difference(host, lane, stream, theirs, scan.manifest, read)


async def receive_listing(host: Host, stream: Stream, max_size: int) -> Manifest:
    listing = await stream.receive(LISTING, max_size)
    return await host.workers.run(Lane.PAUSE, partial(Manifest.from_bytes, listing))


async def send_difference(
    host: Host,
    lane: Lane,
    stream: Stream,
    theirs: Manifest,
    ours: Manifest,
    read: Callable[[list[Block]], Awaitable[list[bytes]]],
    read_bytes: int = 0,
) -> None:
    """`read` is asked for a part's worth of blocks at a time, or for `read_bytes`."""

    def plan() -> tuple[bytes, list[list[Block]]]:
        difference = Difference(theirs, ours)
        return difference.to_bytes(), list(batches(difference.blocks(), read_bytes or limits.TRANSFER_PART_BYTES))

    listing, groups = await host.workers.run(lane, plan)
    await stream.send(LISTING, listing)
    for group in groups:
        if lane is not Lane.PAUSE:
            await host.pacer.give_way()
        data = iter(await read(group))
        for batch in batches(group, limits.TRANSFER_PART_BYTES):
            await stream.send_blocks([next(data) for _ in batch])


def _require_leave(host: Host, opening: Opening) -> None:
    if not (host.driver.serving and host.driver.core.custody.holder.lets_copy(opening.epoch.lineage, opening.host)):
        raise FolderError(f"{host.name} has not offered that folder to {quote(opening.host)}")
