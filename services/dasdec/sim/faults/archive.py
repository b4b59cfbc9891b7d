"""Plays the root's archive. It goes with the root's disk unless it is a bucket, and it may be down."""

from functools import partial

from dasdec.protocol import Datacenter
from dasdec.protocol.messages import Checkpoint
from dasdec.sim.faults.clock import Clock
from dasdec.sim.faults.links import Later, Step

_RETRY_S = 0.5


class Archive:
    def __init__(self, clock: Clock, later: Later, *, is_bucket: bool) -> None:
        self._clock = clock
        self._later = later
        self.is_bucket = is_bucket
        self.down_until = 0.0
        self.heads: dict[int, tuple[Checkpoint, int]] = {}  # by lineage, each with its contents

    @property
    def is_up(self) -> bool:
        return self._clock.now >= self.down_until

    def list_soon(self, root: Datacenter, delay_s: float = 0.001) -> None:
        self._later(root, delay_s, self._list)

    def _list(self, root: Datacenter, now: float) -> None:
        if self.is_up:
            root.archive_listed(now, [checkpoint for checkpoint, _ in self.heads.values()])
        else:
            self.list_soon(root, _RETRY_S)

    def commit(self, checkpoint: Checkpoint, contents: int) -> Step | None:
        """Returns what the root is to be told, unless the archive has a later one."""
        old = self.heads.get(checkpoint.epoch.lineage)
        if old and (old[0].epoch, old[0].at_rest) > (checkpoint.epoch, checkpoint.at_rest):
            self._clock.counts["upload_refused"] += 1
            return None
        self.heads[checkpoint.epoch.lineage] = checkpoint, contents
        return partial(Datacenter.archived, checkpoint=checkpoint)
