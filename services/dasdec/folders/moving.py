"""Copies an archive to its new place. The objects are the same in a directory and in a bucket."""

from contextlib import suppress

from dasdec.folders.archive import OWNER, owner_in
from dasdec.folders.head import read_checkpoint
from dasdec.folders.lineage import HEAD
from dasdec.folders.objects import AbsentError, Objects
from dasdec.protocol.messages import Checkpoint


def copy_archive(old: Objects, new: Objects, owner: str) -> None:
    """It can be repeated after a failure. The old one stays as it is, and a later checkpoint is never replaced."""
    try:
        if owner_in(old.get(OWNER)[0]) != owner:
            return
    except AbsentError:
        return
    for group in old.groups():
        (head, _, ours), (_, version, theirs) = _head(old, group), _head(new, group)
        if ours and not (theirs and _age(theirs) >= _age(ours)):
            for name, _ in old.sizes(group).items() - new.sizes(group).items():
                if name != HEAD:
                    new.put(f"{group}/{name}", old.get(f"{group}/{name}")[0])
            new.swap(f"{group}/{HEAD}", head, version)


def _head(objects: Objects, group: str) -> tuple[bytes, str | None, Checkpoint | None]:
    with suppress(AbsentError):
        data, version = objects.get(f"{group}/{HEAD}")
        return data, version, read_checkpoint(data)
    return b"", None, None


def _age(checkpoint: Checkpoint) -> tuple[int, bool, float]:
    return checkpoint.epoch.number, checkpoint.at_rest, checkpoint.at
