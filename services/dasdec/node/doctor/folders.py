"""What a host can tell of its checkpoints, and the root of its archive. A finding names no user."""

from collections import Counter
from collections.abc import Iterator
from time import time
from typing import TYPE_CHECKING

from dasdec.doctor.faults import Fault, Finding
from dasdec.model.wording import counted
from dasdec.node.doctor.target import Target
from dasdec.node.state.checkpoint_health import is_overdue, problem_of
from dasdec.protocol.messages import Data

if TYPE_CHECKING:
    from dasdec.node.state.archivist import Archivist

_MOST_REASONS = 3
_NEWS_S = 86_400


def check(target: Target) -> list[Finding]:
    archivist = target.archivist.get()
    return [*_check_checkpoints(target), *(_check_archive(target, archivist) if archivist else ())]


def _check_checkpoints(target: Target) -> Iterator[Finding]:
    name, core = target.name, target.driver.core
    replicas = list(core.custody.replicas)
    for reason, count in Counter(filter(None, map(problem_of, replicas))).most_common(_MOST_REASONS):
        yield Fault.CHECKPOINT_FAILING.at(name, f"{name} cannot checkpoint {counted(count, 'folder')}: {reason}")
    if count := sum(is_overdue(core, replica) for replica in replicas if not replica.problem):
        message = f"{name} has {counted(count, 'folder')} whose checkpoint is overdue, and has not reached the archive"
        yield Fault.CHECKPOINT_OVERDUE.at(name, message)


def _check_archive(target: Target, archivist: "Archivist") -> Iterator[Finding]:
    name, registry = target.name, target.driver.core.custody.registry
    if archivist.problem:
        yield Fault.ARCHIVE_DOWN.at(name, archivist.problem)
    if count := archivist.damaged:
        message = f"the archive at {archivist.archive.where} has {counted(count, 'checkpoint')} damaged or missing"
        yield Fault.ARCHIVE_DAMAGED.at(name, message)
    # A lineage's number is the time at which it began, in microseconds.
    recent = (row for row in registry.rows.values() if time() - row.epoch.lineage / 1e6 < _NEWS_S)
    if count := sum(row.data is Data.RESTORED for row in recent):
        message = f"in the last day, {name} has restored {counted(count, 'folder')} from a checkpoint or an import"
        yield Fault.FOLDER_RESTORED.at(name, message)
    if count := sum(map(registry.is_aside, registry.catalogue)):
        message = f"{name} keeps aside {counted(count, 'folder')} that a restore or an import has replaced"
        yield Fault.FOLDER_KEPT_ASIDE.at(name, message)
