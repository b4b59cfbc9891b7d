"""The map in which HAProxy looks requests up, kept true to the PoA's users.

A route changes in the turn in which its user's status does, and so before the order to stop the old instance leaves.
HAProxy follows routes only while the datacenter vouches for them, so they outlast a restart and not a long outage.
"""

import hashlib
import ipaddress
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

from dasdec.node import limits
from dasdec.node.gateway.runtime import Runtime
from dasdec.node.gateway.setup import VOUCH_KEY
from dasdec.protocol.output import State, Status

# A rejected user has no route, so that each of its requests is a chance to try again.
_UNROUTED = (State.REJECTED, State.MOVED, State.RELEASED)


def traffic_tag(service: str) -> str:
    """What HAProxy notes a user's requests under. Its table gives every key the room of the longest."""
    return hashlib.blake2b(service.encode(), digest_size=10).hexdigest()


class Route(NamedTuple):
    ip: str
    port: int
    expiry: int  # the credential's, in seconds since 1970
    service: str
    service_class: str

    @classmethod
    def to(cls, status: Status, expiry: int) -> Self | None:
        """None unless the endpoint is an address and a port. It is another datacenter's text."""
        host, _, port = status.endpoint.rpartition(":")
        with suppress(ValueError):
            ip = ipaddress.ip_address(host.strip("[]"))
            if 0 < int(port) < 2**16 and not ip.is_unspecified and "%" not in host:
                return cls(str(ip), int(port), expiry, status.request.service, status.request.service_class)
        return None

    @classmethod
    def parse(cls, value: str) -> Self:
        ip, port, expiry, _, service, service_class = value.split("|")
        return cls(ip, int(port), int(expiry), unquote(service), service_class)

    def __str__(self) -> str:
        user = f"{traffic_tag(self.service)}|{quote(self.service, safe='')}"
        return f"{self.ip}|{self.port}|{self.expiry}|{user}|{self.service_class}"


class Routes:
    """`stamp` names the settings under which credentials were checked, and `lapse_s` how long a vouching lasts."""

    def __init__(
        self,
        runtime: Runtime,
        route_of: Callable[[Status, int], Route | None],
        map_file: Path,
        stamp: str,
        lapse_s: Callable[[], float],
    ) -> None:
        self._route_of = route_of
        self._runtime = runtime
        self._map = map_file
        self._stamp = stamp
        self._lapse_s = lapse_s
        self._wanted: dict[str, Route] = {}  # by the digest of a credential
        self._keys: dict[str, list[str]] = {}  # by service, oldest first
        self._installed: dict[str, Route] | None = None  # None while HAProxy's map is not known

    def __len__(self) -> int:
        return len(self._wanted)

    @property
    def in_step(self) -> bool:
        return self._installed is not None

    def services(self) -> list[str]:
        return list(self._keys)

    async def adopt(self) -> None:
        """Takes over the routes of the datacenter's last life. `review` must follow."""
        with suppress(OSError, ValueError):
            entries = await self._runtime.entries(self._map)
            if entries.pop(VOUCH_KEY, "").endswith(f"|{self._stamp}"):
                self._installed = {key: Route.parse(value) for key, value in entries.items()}
                self._wanted = dict(self._installed)
                for key, route in self._wanted.items():
                    self._keys.setdefault(route.service, []).append(key)

    def review(self, status_of: Callable[[str], Status | None]) -> None:
        self.install([key for service in list(self._keys) for key in self._follow(service, status_of(service))])

    def follow(self, statuses: Iterable[Status]) -> None:
        self.install([key for status in statuses for key in self._follow(status.request.service, status)])

    def add(self, key: str, route: Route) -> None:
        keys = self._keys.setdefault(route.service, [])
        if key not in keys:
            keys.append(key)
        self._wanted[key] = route
        changed = [key]
        if len(keys) > limits.MAX_ROUTES_A_USER:
            changed.append(keys.pop(0))
            del self._wanted[changed[-1]]
        self.install(changed)

    def remove(self, service: str) -> None:
        self.install(self._follow(service, None))

    def vouch(self) -> None:
        """A new HAProxy has no such entry to set, which is how its restart shows."""
        self._change([f"set map {self._map} {self._voucher()}"])

    def start_afresh(self) -> list[str]:
        """Empties HAProxy's map, and returns the keys to `install`. Until then, their requests are asked about."""
        self._installed = {}
        self._change([f"clear map {self._map}", f"add map {self._map} {self._voucher()}"])
        return list(self._wanted)

    def _voucher(self) -> str:
        return f"{VOUCH_KEY} {math.ceil(time.time() + self._lapse_s())}|{self._stamp}"

    def _follow(self, service: str, status: Status | None) -> list[str]:
        keys = list(self._keys.get(service, ()))
        for key in keys:
            old = self._wanted.pop(key)
            new = self._route_of(status, old.expiry) if status and status.state not in _UNROUTED else None
            if new and new.service_class == old.service_class:
                self._wanted[key] = new
            else:
                self._keys[service].remove(key)
        if keys and not self._keys[service]:
            del self._keys[service]
        return keys

    def install(self, keys: Iterable[str]) -> None:
        """Makes HAProxy agree about these keys."""
        if (installed := self._installed) is None:
            return
        commands = []
        for key in keys:
            if route := self._wanted.get(key):
                if route != installed.get(key):
                    commands.append(f"{'set' if key in installed else 'add'} map {self._map} {key} {route}")
                    installed[key] = route
            elif installed.pop(key, None):
                commands.append(f"del map {self._map} {key}")
        self._change(commands)

    def _change(self, commands: list[str]) -> None:
        if self._installed is not None:
            try:
                self._runtime.change(commands)
            except OSError:
                self._installed = None
