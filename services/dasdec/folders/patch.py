"""Changes a copy of a folder in place, to match a manifest. Nobody else may have the copy open.

A patch that is cut short leaves a mixture of the old and the new, from which a scan and another patch can go on.
"""

import os
from collections.abc import Generator, Iterable
from contextlib import suppress

from msgspec.structs import replace

from dasdec.folders import disk
from dasdec.folders.difference import Difference
from dasdec.folders.handle import TO_CHANGE, Handle
from dasdec.folders.manifest import (
    HASH_BYTES,
    HOLE,
    UNKNOWN,
    Entry,
    FolderError,
    Kind,
    Manifest,
    hash_of,
    shown,
)
from dasdec.folders.scan import Listing, changed

# Writing back as it goes keeps a commit of the store, on the same disk, from waiting behind a whole folder.
_PACE_BYTES = 8 * 2**20


def tidy(folder: Handle, max_size: int | None = None) -> Listing:
    """Lists a copy that is to be patched, having removed what a manifest would not show."""
    listing = Listing(folder, max_size)
    strays = listing.strays()
    for path in strays:
        with folder.parent_of(path, TO_CHANGE) as (parent, name):
            os.unlink(name, dir_fd=parent)
    return Listing(folder, max_size) if strays else listing


class Patch:
    """Call `clear`, then `write` until no blocks are `awaited`, then `finish`, and in any case `close`.

    A block with the wrong hash is never written. If the patch is `exact` it raises FolderError, and otherwise it is
    taken for one that has changed since the scan.
    """

    def __init__(self, folder: Handle, difference: Difference, *, exact: bool, fsync: bool = True) -> None:
        self._folder, self._difference, self._exact, self._fsync = folder, difference, exact, fsync
        self._touched: set[bytes] = set()  # the paths of what must be synced
        self._inexact: list[Entry] = []
        self._unpaced_bytes = 0
        self._steps = self._make_entries()
        self._has_begun = False
        blocks = difference.blocks()
        self.awaited = len(blocks)
        self.new_inodes = sum(not difference.base_of(entry) for entry in difference.changed)
        self.new_bytes = self.new_inodes * disk.PAGE_BYTES
        for block in blocks:
            base = difference.base_of(block.file)
            if not base or base.hash_at(block.number) in (HOLE, UNKNOWN) or base.size < block.offset + block.length:
                self.new_bytes += block.length

    def clear(self) -> None:
        """Removes what is in the way, which may make room for the rest."""
        difference, old = self._difference, self._difference.old.entries
        replaced = [entry.path for entry in difference.changed if entry.path in old and not difference.base_of(entry)]
        for path in sorted((*difference.removed, *replaced), reverse=True):
            with self._folder.parent_of(path, TO_CHANGE) as (parent, name):
                (os.rmdir if old[path].kind is Kind.DIRECTORY else os.unlink)(name, dir_fd=parent)
            self._touch_parent_of(path)

    def write(self, blocks: Iterable[bytes]) -> None:
        """The next of `Difference.blocks`."""
        disk.require_room(self._folder.path, min(self.new_bytes, 1))  # others may be filling the disk too
        self._begin()
        for block in blocks:
            if not self.awaited:
                raise FolderError("more blocks came than its list of files has")
            self.awaited -= 1
            with suppress(StopIteration):
                self._steps.send(block)

    def finish(self, *, was_synced: bool = False) -> Manifest:
        """Returns what the copy now has, which is durable. `was_synced` says that the old files were."""
        assert not self.awaited
        self._begin()
        new = self._difference.new
        if self._exact and (unread := next((entry for entry in new if entry.has_unknown()), None)):
            raise changed(unread.path)
        touched = [new.entries[path] for path in sorted(self._touched & new.entries.keys(), reverse=True)]
        for entry in touched:
            if entry.kind is Kind.DIRECTORY:
                with self._folder.directory(entry.path, access=0) as descriptor:
                    os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))
                    os.fchmod(descriptor, entry.mode)
        if self._fsync and (self._touched or not was_synced):
            disk.sync(self._folder, touched if was_synced else new.entries.values())
        return Manifest((*new, *self._inexact)) if self._inexact else new

    def close(self) -> None:
        self._steps.close()

    def _begin(self) -> None:
        if not self._has_begun:
            self._has_begun = True
            next(self._steps, None)

    def _make_entries(self) -> Generator[None, bytes, None]:
        """It pauses wherever it needs a block."""
        for entry in self._difference.changed:
            self._touched.add(entry.path)
            base = self._difference.base_of(entry)
            if base is None:
                self._touch_parent_of(entry.path)
            if entry.kind is Kind.FILE:
                yield from self._write_file(entry, base)
            elif base is None:
                self._make(entry)

    def _make(self, entry: Entry) -> None:
        with self._folder.parent_of(entry.path, TO_CHANGE) as (parent, name):
            if entry.kind is Kind.DIRECTORY:
                os.mkdir(name, 0o700, dir_fd=parent)
            elif entry.kind is Kind.SYMLINK:
                os.symlink(entry.target, name, dir_fd=parent)
                os.utime(name, ns=(entry.mtime_ns, entry.mtime_ns), dir_fd=parent, follow_symlinks=False)
            else:
                with self._folder.parent_of(entry.target) as (other, first):
                    os.link(first, name, src_dir_fd=other, dst_dir_fd=parent, follow_symlinks=False)

    def _write_file(self, entry: Entry, base: Entry | None) -> Generator[None, bytes, None]:
        hashes = bytearray(entry.hashes)
        with self._folder.file(entry.path, os.O_WRONLY | (0 if base else os.O_CREAT | os.O_EXCL)) as descriptor:
            if entry.size != (base.size if base else 0):
                os.ftruncate(descriptor, entry.size)
            for block in self._difference.changes_in(entry):
                self._folder.check()
                if block.name == HOLE:
                    disk.make_hole(descriptor, block.offset, block.length)
                    continue
                data = yield
                if len(data) == block.length and hash_of(data) == block.name:
                    disk.write_at(descriptor, data, block.offset)
                    self._pace(descriptor, len(data))
                elif self._exact:
                    raise FolderError(f"a block of {shown(entry.path)} is not what its list of files says")
                else:
                    hashes[block.number * HASH_BYTES : (block.number + 1) * HASH_BYTES] = UNKNOWN
            os.fchmod(descriptor, entry.mode)
            os.utime(descriptor, ns=(entry.mtime_ns, entry.mtime_ns))
        if hashes != entry.hashes:
            self._inexact.append(replace(entry, hashes=bytes(hashes)))

    def _pace(self, descriptor: int, written: int) -> None:
        self._unpaced_bytes += written
        if self._fsync and self._unpaced_bytes >= _PACE_BYTES:
            self._unpaced_bytes = 0
            os.fsync(descriptor)

    def _touch_parent_of(self, path: bytes) -> None:
        self._touched.add(path.rpartition(b"/")[0])
