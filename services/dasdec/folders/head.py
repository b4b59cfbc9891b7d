"""The one object of a lineage that changes. It has the checkpoint, the manifest, and where each block lies.

It is a line of JSON, which a listing reads alone, and then a compressed body. Each has a checksum.
"""

import json
import zlib
from typing import NamedTuple

import msgspec

from dasdec.protocol.messages import Checkpoint, Epoch, Folder

LINE_BYTES = 8192  # the first line is never longer, since ids and names are short

Pack = list[tuple[bytes, int]]  # each block's hash and length, in order


class Head(NamedTuple):
    checkpoint: Checkpoint
    manifest: bytes
    packs: dict[str, Pack]  # of two that have one block, the later counts
    lost: frozenset[bytes] = frozenset()  # the blocks that were not as they should be when last read

    def to_bytes(self) -> bytes:
        folder, epoch, *_ = self.checkpoint
        line = json.dumps(self.checkpoint._asdict() | {"folder": folder._asdict(), "epoch": epoch._asdict()}).encode()
        body = zlib.compress(msgspec.msgpack.encode(self[1:]), 1)
        return b"%08x %b\n%b" % (zlib.crc32(line), line, body)


def read_checkpoint(data: bytes) -> Checkpoint | None:
    """None if the first line is corrupt."""
    checksum, _, line = data[:LINE_BYTES].partition(b"\n")[0].partition(b" ")
    if not line or checksum != b"%08x" % zlib.crc32(line):
        return None
    fields = json.loads(line)
    return Checkpoint(**fields | {"folder": Folder(**fields["folder"]), "epoch": Epoch(**fields["epoch"])})


def read_head(data: bytes) -> Head | None:
    """None if the first line is corrupt. If only the body is, the head is damaged, and has no manifest."""
    if (checkpoint := read_checkpoint(data)) is None:
        return None
    try:
        body = zlib.decompress(data.partition(b"\n")[2])
    except zlib.error:
        return Head(checkpoint._replace(damaged=True), b"", {})
    return Head(checkpoint, *msgspec.msgpack.decode(body, type=tuple[bytes, dict[str, Pack], frozenset[bytes]]))
