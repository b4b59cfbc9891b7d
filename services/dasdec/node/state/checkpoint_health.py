"""How the checkpoints of a host's folders stand, for the root, the doctor and the metrics."""

from collections.abc import Iterator
from time import monotonic

from dasdec.node.driver import Driver
from dasdec.node.telemetry.metrics import Reading
from dasdec.protocol.custody.replicas import NEVER_SAVED_S, Replica
from dasdec.protocol.datacenter import Datacenter

_MISSED_CHECKPOINTS = 2


def held(core: Datacenter) -> list[Replica]:
    return list(filter(core.custody.replicas.holds, core.custody.replicas))


def unsaved_s(replica: Replica) -> float | None:
    """The archive has all that was written until so long ago. None if this host cannot tell."""
    if replica.archived and not replica.row.run:
        return 0.0
    age_s = monotonic() - replica.saved_at
    return age_s if age_s < NEVER_SAVED_S / 2 else None


def problem_of(replica: Replica) -> str:
    """A failure is forgotten once the archive has all that the copy has."""
    return replica.problem if replica.row.run or replica.is_unsaved else ""


def is_overdue(core: Datacenter, replica: Replica) -> bool:
    allowed_s = _MISSED_CHECKPOINTS * core.custody.saving.settings_of(replica).checkpoint_s
    return bool(replica.row.run) and _waited_s(replica) > allowed_s + core.local.settings.host_grace_s


def _waited_s(replica: Replica) -> float:
    if (age_s := unsaved_s(replica)) is not None:
        return age_s
    return monotonic() - replica.uploading[1] if replica.uploading else 0.0


def readings(driver: Driver) -> Iterator[Reading]:
    core = driver.core
    if not (core.context.with_state or core.custody.replicas.by_lineage):
        return
    running = [replica for replica in held(core) if replica.row.run]
    yield "checkpoint_age_seconds", {}, max(map(_waited_s, running), default=0)
    yield "checkpoints_failing", {}, sum(bool(problem_of(r)) or is_overdue(core, r) for r in core.custody.replicas)
    yield "checkpoint_failures", {}, core.counts["checkpoint_failed"]
