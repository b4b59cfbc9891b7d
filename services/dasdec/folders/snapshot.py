"""A folder as it was at one moment, taken while its application is frozen, and read after that has gone on."""

import tempfile
from collections.abc import Sequence, Set

from dasdec.folders import disk
from dasdec.folders.difference import batches, blocks_beyond
from dasdec.folders.handle import Handle
from dasdec.folders.manifest import BLOCK_BYTES, Block, hash_of
from dasdec.folders.scan import Listing, changed, read_blocks
from dasdec.folders.stamps import Known

_IN_MEMORY_BYTES = 4 * 2**20


class Budget:
    """How much a freeze may take on. Each refusal raises it, so a folder that is always busy still gets its turn."""

    def __init__(self, read_bytes: float = 256 * 2**20, copied_blocks: float = 256) -> None:
        self._read_bytes, self._copied_blocks = read_bytes, copied_blocks

    def allows(self, read_bytes: int = 0, copied_blocks: int = 0) -> bool:
        if read_bytes <= self._read_bytes and copied_blocks <= self._copied_blocks:
            return True
        self._read_bytes = max(self._read_bytes, 2 * read_bytes)
        self._copied_blocks = max(self._copied_blocks, 2 * copied_blocks)
        return False


class Snapshot:
    """Only the blocks that are not stored elsewhere are copied aside, to a file that has no name."""

    def __init__(self, folder: Handle) -> None:
        self._folder = folder
        self._spool = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES, dir=str(folder.path.parent))  # noqa: SIM115

    def take(self, known: Known, stored: Set[bytes], max_size: int, budget: Budget, threads: int = 1) -> bool:
        """Sets `manifest` and `blocks`, or returns False as soon as it is plain that the work is over the budget."""
        listing = Listing(self._folder, max_size)
        if not budget.allows(read_bytes=listing.bytes_to_read(known)):
            return False
        self.manifest = listing.read(known, threads=threads).manifest
        self.blocks = blocks_beyond(self.manifest, stored)
        if not budget.allows(copied_blocks=len(self.blocks)):
            return False
        if (size := sum(block.length for block in self.blocks)) > _IN_MEMORY_BYTES:
            disk.require_room(self._folder.path, size)
        for batch in batches(self.blocks, 4 * BLOCK_BYTES):
            for block, data in zip(batch, read_blocks(self._folder, batch), strict=True):
                if hash_of(data) != block.name:
                    raise changed(block.file.path)
                self._spool.write(data)
        self._spool.seek(0)
        return True

    def read(self, blocks: Sequence[Block]) -> list[bytes]:
        """The next of its `blocks`."""
        return [self._spool.read(block.length) for block in blocks]

    def close(self) -> None:
        self._spool.close()
