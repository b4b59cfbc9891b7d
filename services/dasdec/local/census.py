"""Keeps count of a worker's datacenters. It is asked again and again, and reads only those that have stirred since."""

from collections.abc import Sequence
from functools import partial

from dasdec.local.tap import Tap
from dasdec.model.activity import Activity
from dasdec.node.server import DatacenterServer
from dasdec.v1.placement_pb2 import Update


class Census:
    """An event counts from the flush that follows it. Until then, a message is as if still in flight."""

    def __init__(self, servers: Sequence[DatacenterServer]) -> None:
        self._counted = dict.fromkeys(servers, Activity(idle=True, sent=0, received=0, links_down=0, revision=0))
        self._total = Activity.total(self._counted.values())
        self._busy: set[DatacenterServer] = set()
        self._uncounted = set(servers)
        self._taps: dict[DatacenterServer, Tap] = {}
        self._untold: set[DatacenterServer] = set()
        for server in servers:
            server.driver.on_flush.append(partial(self._stir, server))
            server.driver.on_serving.append(partial(self._stir, server))

    def activity(self) -> Activity:
        _, sent, received, links_down, revision = self._total
        while self._uncounted:
            server = self._uncounted.pop()
            before, now = self._counted[server], server.activity()
            self._counted[server] = now
            sent += now.sent - before.sent
            received += now.received - before.received
            links_down += now.links_down - before.links_down
            revision += now.revision - before.revision
            (self._busy.discard if now.idle else self._busy.add)(server)
        self._total = Activity(not self._busy, sent, received, links_down, revision)
        return self._total

    def snapshot(self) -> list[Update]:
        """All that its PoAs know."""
        self._taps = self._taps or {server: Tap(server) for server in self._counted if not server.config.seat.children}
        for tap in self._taps.values():
            tap.start_over()
        self._untold.update(self._taps)
        return self.changes()

    def changes(self) -> list[Update]:
        """Since the last snapshot or changes."""
        untold, self._untold = self._untold, set()
        return [update for server in untold if (update := self._taps[server].take())]

    def _stir(self, server: DatacenterServer, *_: object) -> None:
        self._uncounted.add(server)
        if server in self._taps:
            self._untold.add(server)
