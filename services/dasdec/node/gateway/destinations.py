"""Where each user's requests go now: straight to its instance, through a tunnel, or for a moment nowhere.

An address can be reused, so it is dialled only if this datacenter can see that it is the instance's. Any other instance
is reached through its host, which checks the run and the key.
"""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from dasdec.node.driver import Driver
from dasdec.node.gateway.applications import Applications, Choice
from dasdec.node.gateway.crossings import Crossings
from dasdec.node.gateway.routes import Destination, instance_tag
from dasdec.node.tunnel.tunnels import Tunnels
from dasdec.protocol.messages import Endpoint
from dasdec.protocol.output import State, Status

_ANY_PORT = 1  # a tunnel's host knows the real one
_PROCESS_PROOF = re.compile(r"process \S+ (\d+) (\d+) (\d+)", re.ASCII)


class Move(NamedTuple):
    old: Endpoint
    new_host: str


class Destinations:
    def __init__(self, driver: Driver, tunnels: Tunnels) -> None:
        self._driver = driver
        self._tunnels = tunnels
        self.applications = Applications(driver.config.local.classes)
        self.crossings = Crossings(tunnels)
        self.paused: dict[str, Move] = {}  # by service; it holds only while that move lasts

    def find(self, status: Status, choice: Choice) -> Destination | None:
        service = status.request.service
        endpoint = self._endpoint(service)
        if not (status.endpoint and endpoint and (tag := self.routed_tag(service))):
            return None
        if not self.applications.leads_to(choice, service, status.request.service_class):
            return None
        told_id = endpoint.alias or service
        if self._tunnels.is_provable(endpoint) and (direct := _direct(endpoint, tag, told_id)):
            return direct
        return Destination("tunnel", self.crossings.address_for(service, endpoint), _ANY_PORT, tag, told_id)

    def routed_tag(self, service: str) -> str:
        """The tag of the instance that is to have the user's requests, if any is."""
        endpoint = self._endpoint(service)
        if endpoint and endpoint.address and not self.is_paused(service):
            return instance_tag(service, endpoint.host, endpoint.run)
        return ""

    def on_statuses(self, statuses: Iterable[Status]) -> None:
        for status in statuses:
            if not self._endpoint(status.request.service):
                self.crossings.forget(status.request.service)

    def proof_of(self, service: str) -> str:
        return endpoint.proof if (endpoint := self._endpoint(service)) else ""

    def move_of(self, service: str) -> Move | None:
        """While one instance serves, and another is starting."""
        user = self._driver.core.records.attached.get(service)
        return Move(user.serving, user.host) if user and user.serving and user.state is State.STARTING else None

    def is_paused(self, service: str) -> bool:
        return service in self.paused and self.paused[service] == self.move_of(service)

    def _endpoint(self, service: str) -> Endpoint | None:
        user = self._driver.core.records.attached.get(service)
        return user.serving if user else None


def _direct(endpoint: Endpoint, tag: str, told_id: str) -> Destination | None:
    """An endpoint is another datacenter's text, and must not lead to this one's own ports, which trust loopback."""
    host, _, port = endpoint.address.rpartition(":")
    with suppress(ValueError):
        ip = ip_address(host.strip("[]"))
        ip = getattr(ip, "ipv4_mapped", None) or ip
        if not 0 < int(port) < 2**16 or ip.is_unspecified or "%" in host:
            return None
        if (process := _PROCESS_PROOF.fullmatch(endpoint.proof)) and int(process[1]) != os.getpid():
            return Destination("process", str(ip), int(port), tag, told_id, "/".join(process.groups()))
        if endpoint.proof.startswith("pod ") and not ip.is_loopback:
            return Destination("pod", str(ip), int(port), tag, told_id)
    return None
