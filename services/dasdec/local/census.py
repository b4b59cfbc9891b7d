"""Keeps count of a worker's datacenters. It is asked again and again, and reads only those that have changed since."""

from functools import partial

from dasdec.local.tap import Tap
from dasdec.model.activity import NOTHING, Activity
from dasdec.node.server import DatacenterServer
from dasdec.v1.placement_pb2 import Update


class Census:
    """An event counts from the flush that follows it. Until then, a message is as if still in flight."""

    def __init__(self) -> None:
        self._counted: dict[DatacenterServer, Activity] = {}
        self._total = NOTHING
        self._busy: set[DatacenterServer] = set()
        self._uncounted: set[DatacenterServer] = set()
        self._taps: dict[DatacenterServer, Tap] = {}
        self._untold: set[DatacenterServer] = set()

    def add(self, server: DatacenterServer) -> None:
        self._counted[server] = NOTHING
        invalidate = partial(self._invalidate, server)
        server.driver.on_flush.append(invalidate)
        server.driver.on_serving.append(invalidate)
        server.driver.on_config.append(invalidate)
        invalidate()

    def remove(self, server: DatacenterServer) -> None:
        """Once it has stopped."""
        del self._counted[server]
        self._taps.pop(server, None)
        for servers in (self._busy, self._uncounted, self._untold):
            servers.discard(server)
        self._total = Activity.total(self._counted.values())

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
        poas = [server for server in self._counted if not server.config.local.children]
        self._taps = {server: self._taps.get(server) or Tap(server) for server in poas}
        for tap in self._taps.values():
            tap.start_over()
        self._untold = set(self._taps)
        return self.changes()

    def changes(self) -> list[Update]:
        """Since the last snapshot or changes."""
        untold, self._untold = self._untold, set()
        return [update for server in untold if (update := self._taps[server].take())]

    def _invalidate(self, server: DatacenterServer, *_: object) -> None:
        self._uncounted.add(server)
        if server in self._taps:
            self._untold.add(server)
