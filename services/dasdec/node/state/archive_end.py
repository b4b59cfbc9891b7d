"""The root's end of a transfer to or from the archive."""

from functools import partial

from dasdec.folders.manifest import HASH_BYTES, Block, FolderError, Manifest, hash_of
from dasdec.node.state.archivist import Archivist
from dasdec.node.state.host import Host
from dasdec.node.state.sending import receive_listing, send_difference
from dasdec.node.state.stream import BLOCKS, HASHES, LISTING, Stream, subject_of
from dasdec.node.state.uploading import MAX_ATTEMPTS
from dasdec.node.state.workers import Lane
from dasdec.protocol.messages import Checkpoint
from dasdec.v1.transfer_pb2 import Opening

_READ_BYTES = 4 * 2**20  # a bucket is slow to answer each request


async def send_checkpoint(host: Host, archivist: Archivist, opening: Opening, stream: Stream) -> None:
    """Only the one from which the registry offers that folder."""
    folder, base = subject_of(opening)
    core = host.driver.core
    row = core.custody.registry.rows.get(core.context.present_name(folder).key)
    if not (row and row.base and row.base.lineage == base.lineage and core.custody.registry.is_asleep(row)):
        raise FolderError("the archive does not offer that checkpoint")
    theirs = await receive_listing(host, stream, host.size_of(folder))
    saved, listing = await archivist.head(base.lineage)
    if (saved.epoch, saved.at_rest) < (base, opening.at_rest):
        raise FolderError("the archive has lost its last checkpoint, and has only an earlier one")
    ours = await host.workers.run(Lane.PAUSE, partial(Manifest.from_bytes, listing))

    async def read(blocks: list[Block]) -> list[bytes]:
        found = await archivist.get_blocks(base.lineage, [block.name for block in blocks])
        return [found[block.name] for block in blocks]

    await send_difference(host, Lane.PAUSE, stream, theirs, ours, read, _READ_BYTES)


async def take_checkpoint(host: Host, archivist: Archivist, opening: Opening, stream: Stream) -> None:
    folder, epoch = subject_of(opening)
    core, max_size = host.driver.core, host.size_of(folder)
    saved = core.custody.registry.catalogue.get(epoch.lineage)
    if saved and core.context.present_name(saved.folder).key != core.context.present_name(folder).key:
        raise FolderError("the archive has that lineage as another service's")
    allowance = (MAX_ATTEMPTS + 1) * max_size  # a busy folder is sent once for each attempt, and then its snapshot
    is_first = True
    while True:
        kind, items = await stream.next(max_size, HASHES, BLOCKS, LISTING)
        if kind == HASHES:
            hashes = [items[0][at : at + HASH_BYTES] for at in range(0, len(items[0]), HASH_BYTES)]
            await stream.send(HASHES, b"".join(await archivist.missing(epoch.lineage, hashes, is_first)))
            is_first = False
        elif kind == LISTING:
            break
        elif (allowance := allowance - sum(map(len, items))) < 0:
            raise FolderError("more was sent to the archive than its class's state.size allows")
        else:
            await archivist.put_blocks(epoch.lineage, await host.workers.run(Lane.BACKGROUND, partial(_named, items)))
    await host.workers.run(Lane.BACKGROUND, partial(Manifest.from_bytes, items[0], max_size))
    await archivist.commit(Checkpoint(folder, epoch, opening.at_rest), items[0])
    await stream.send(LISTING, b"")


def _named(blocks: list[bytes]) -> dict[bytes, bytes]:
    """One that was corrupted on its way gets a name that no manifest has, and so its commit is refused."""
    return {hash_of(block): block for block in blocks}
