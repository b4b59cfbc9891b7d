"""Where each user's requests go now: straight to its instance, through a tunnel, or for a moment nowhere."""

from collections.abc import Iterable
from typing import NamedTuple

from dasdec.node.driver import Driver
from dasdec.node.gateway.crossings import Crossings
from dasdec.node.gateway.routes import Route
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.messages import Endpoint
from dasdec.protocol.output import State, Status

_ANY_PORT = 1  # a tunnel's host knows the real one


class Move(NamedTuple):
    old: Endpoint
    new_host: str


class Destinations:
    def __init__(self, driver: Driver, tunnels: Tunnels) -> None:
        self._driver = driver
        self._tunnels = tunnels
        self.crossings = Crossings(tunnels)
        self.paused: dict[str, Move] = {}  # by service; it holds only while that move lasts

    def route(self, status: Status, expiry: int) -> Route | None:
        service = status.request.service
        endpoint = self._endpoint(service)
        if not (status.endpoint and endpoint) or self.is_paused(service):
            return None
        if not self._tunnels.is_far(endpoint):
            return Route.to(status._replace(endpoint=endpoint.address), expiry)
        address = self.crossings.address_for(service, endpoint)
        return Route(address, _ANY_PORT, expiry, service, status.request.service_class)

    def on_statuses(self, statuses: Iterable[Status]) -> None:
        for status in statuses:
            endpoint = self._endpoint(status.request.service)
            if not (endpoint and self._tunnels.is_far(endpoint)):
                self.crossings.forget(status.request.service)

    def move_of(self, service: str) -> Move | None:
        """While one instance serves, and another is starting."""
        user = self._driver.core.records.attached.get(service)
        return Move(user.serving, user.host) if user and user.serving and user.state is State.STARTING else None

    def is_paused(self, service: str) -> bool:
        return service in self.paused and self.paused[service] == self.move_of(service)

    def _endpoint(self, service: str) -> Endpoint | None:
        user = self._driver.core.records.attached.get(service)
        return user.serving if user else None
