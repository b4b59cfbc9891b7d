"""The registry's rows and the archive's checkpoints, as `state.proto` has them."""

from time import time

from dasdec.node import limits
from dasdec.node.state.admin.holders import Held, duration
from dasdec.protocol.custody.registry import Registry
from dasdec.protocol.messages import Checkpoint
from dasdec.protocol.output import HolderRow
from dasdec.v1 import state_pb2 as pb

DAMAGED = "its checkpoint is damaged"


def is_deleted(row: HolderRow) -> bool:
    """Such a row stands only so that a copy which turns up is deleted too."""
    return row.floor == row.epoch.lineage and row.epoch.number == 1


def present_checkpoint(registry: Registry, row: HolderRow) -> Checkpoint | None:
    """A lineage that has no checkpoint yet has the one from which it began."""
    began = (each for each in registry.catalogue.of(row.folder) if row.base and each.at == row.base_at)
    return registry.catalogue.get(row.epoch.lineage) or next(began, None)


def of_present(registry: Registry, row: HolderRow, answers: dict[int, Held] | None) -> pb.FolderStatus:
    """`answers` are its holder's, or None if that gave none."""
    saved, asleep = present_checkpoint(registry, row), registry.is_asleep(row)
    status = _of(saved) if saved else pb.FolderStatus()
    status.service, status.service_class = row.folder.service, row.folder.service_class
    status.state, status.lineage = pb.FOLDER_STATE_ASLEEP if asleep else pb.FOLDER_STATE_HELD, row.epoch.lineage
    if asleep:
        status.problem = status.problem or ("the archive has lost it" if row.base and not saved else "")
        return status
    status.holder = row.holder
    if answers is None:
        status.problem = f"{row.holder} does not answer"
    elif (held := answers.get(row.epoch.lineage)) is None:
        status.problem = f"{row.holder} has passed it on, or lost it"
    else:
        status.problem = held.problem[: limits.MAX_TEXT_BYTES] or status.problem
        if saved and held.HasField("unsaved"):
            status.checkpoint_age.CopyFrom(held.unsaved)
    return status


def of_aside(checkpoint: Checkpoint) -> pb.FolderStatus:
    status = _of(checkpoint)
    status.state = pb.FOLDER_STATE_ASIDE
    return status


def _of(checkpoint: Checkpoint) -> pb.FolderStatus:
    return pb.FolderStatus(
        service=checkpoint.folder.service,
        service_class=checkpoint.folder.service_class,
        lineage=checkpoint.epoch.lineage,
        size=checkpoint.size,
        checkpoint_age=duration(max(time() - checkpoint.at, 0)),
        problem=DAMAGED if checkpoint.damaged else "",
        damaged=checkpoint.damaged,
    )
