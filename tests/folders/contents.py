"""Makes folders at random, and describes one without the code that is under test."""

import os
import stat

from dasdec.folders.difference import Difference, batches
from dasdec.folders.handle import Handle
from dasdec.folders.manifest import BLOCK_BYTES, Manifest
from dasdec.folders.patch import Patch, tidy
from dasdec.folders.scan import Listing, read_blocks

NAMES = [b"a", b"b", b"a-", b"a.b", b"\xff\xfe", b"new\nline", b" ", b"..."]
SIZES = [0, 1, 100, BLOCK_BYTES - 1, BLOCK_BYTES, BLOCK_BYTES + 1, 3 * BLOCK_BYTES, 5 * BLOCK_BYTES + 7]


def paths_in(folder):
    return sorted(os.path.join(top, name) for top, *names in os.walk(os.fsencode(folder)) for name in sum(names, []))  # noqa: RUF017


def described(folder):
    found, first_names = {}, {}
    for path in paths_in(folder):
        status, name = os.lstat(path), os.path.relpath(path, os.fsencode(folder))
        body = os.readlink(path) if stat.S_ISLNK(status.st_mode) else None
        if stat.S_ISREG(status.st_mode):
            with open(path, "rb") as file:
                body = file.read(), first_names.setdefault(status.st_ino, name)
        found[name] = status.st_mode, status.st_mtime_ns, body
    return found


def churn(folder, rng, steps):
    for _ in range(steps):
        paths = paths_in(folder)
        kinds = {path: stat.S_IFMT(os.lstat(path).st_mode) for path in paths}
        directories = [os.fsencode(folder), *(path for path in paths if kinds[path] == stat.S_IFDIR)]
        files = [path for path in paths if kinds[path] == stat.S_IFREG]
        new = os.path.join(rng.choice(directories), rng.choice(NAMES))
        step = rng.choice(["file", "file", "directory", "symlink", "link", "write", "write", "cut", "mode", "rename"])
        if os.path.lexists(new):
            if kinds[new] != stat.S_IFDIR:
                os.unlink(new)
            elif not os.listdir(new):
                os.rmdir(new)
        elif step == "directory":
            os.mkdir(new, rng.choice([0o700, 0o755, 0o1777]))
        elif step == "symlink":
            os.symlink(rng.choice([b"..", b"a", b"nowhere/\xff"]), new)
        elif step == "file" or not files:
            with open(new, "wb") as file:
                file.write(rng.randbytes(rng.choice(SIZES)))
        elif step == "link":
            os.link(rng.choice(files), new)
        elif step == "write":
            with open(rng.choice(files), "r+b") as file:
                file.seek(rng.choice(SIZES))
                file.write(rng.choice([bytes, rng.randbytes])(rng.choice(SIZES)))
        elif step == "cut":
            os.truncate(rng.choice(files), rng.choice(SIZES))
        elif step == "mode":
            os.chmod(rng.choice(files), rng.choice([0o600, 0o644, 0o755]))
        elif not new.startswith((old := rng.choice(paths)) + b"/"):
            os.rename(old, new)


def manifest_of(folder, **options):
    return Listing(Handle(folder), **options).read().manifest


def copy(source, target, *, blocks_before_cut=None, manifest=None, have=None, exact=True):
    """As a transfer does. Returns what the target then has, and the number of blocks that were sent."""
    target.mkdir(exist_ok=True)
    have = have or tidy(Handle(target)).read().manifest
    sent = Difference(Manifest.from_bytes(have.to_bytes()), manifest or manifest_of(source))
    patch = Patch(Handle(target), Difference.from_bytes(have, sent.to_bytes()), exact=exact, fsync=False)
    try:
        patch.clear()
        for batch in batches(sent.blocks()[:blocks_before_cut], 2 * BLOCK_BYTES):
            patch.write(read_blocks(Handle(source), batch))
        return None if blocks_before_cut is not None else patch.finish(), len(sent.blocks())
    finally:
        patch.close()
