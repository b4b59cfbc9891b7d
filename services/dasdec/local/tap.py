"""Tells what a watch of a PoA would, but from inside its process, and only when asked.

A watch costs about three gRPC messages for each user's event, and on one machine the cluster pays for them.
"""

from dasdec.node.api.records import placement
from dasdec.node.server import DatacenterServer
from dasdec.protocol.output import Notice, Status
from dasdec.v1.placement_pb2 import Update


class Tap:
    def __init__(self, server: DatacenterServer) -> None:
        self._server = server
        self._latest: dict[str, Status] = {}
        self._reset = True
        server.driver.on_notices.append(self._on_notices)
        server.driver.on_serving.append(self._on_serving)

    def take(self) -> Update | None:
        driver = self._server.driver
        if self._reset:
            driver.flush()  # as a watch does, it tells nothing that a crash could take back
        if not (driver.serving and (self._reset or self._latest)):
            return None
        statuses = driver.core.statuses() if self._reset else self._latest.values()
        update = Update(
            poa=self._server.config.local.name,
            reset=self._reset,
            placements=map(placement, statuses),
            current=True,
            revision=self._server.watches.revision,
        )
        self._latest, self._reset = {}, False
        return update

    def start_over(self) -> None:
        self._reset = True

    def _on_notices(self, notices: list[Notice]) -> None:
        for notice in notices:
            if type(notice) is Status:
                self._latest[notice.request.service] = notice

    def _on_serving(self, _: bool) -> None:
        self.start_over()
