"""The map in which HAProxy looks requests up, kept true to the PoA's users.

A route changes in the turn in which its user's status does, and so before the order to stop the old instance leaves.
Routes outlast a restart of the datacenter. One to a pod lapses soon after the datacenter last vouched for it.
"""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

from dasdec.node import limits
from dasdec.node.gateway.applications import Choice
from dasdec.node.gateway.runtime import Runtime
from dasdec.node.gateway.setup import VOUCH_KEY
from dasdec.protocol.output import State, Status

# A rejected user has no route, so that each of its requests is a chance to try again.
_UNROUTED = (State.REJECTED, State.MOVED, State.RELEASED)


def user_tag(service: str) -> str:
    return hashlib.blake2b(service.encode(), digest_size=10).hexdigest()


def instance_tag(service: str, host: str, run: str) -> str:
    """What HAProxy counts requests under. Its table gives every key the room of the longest."""
    return f"{user_tag(service)}_{hashlib.blake2b(f'{host} {run}'.encode(), digest_size=6).hexdigest()}"


def users_of(traffic: Mapping[str, bool]) -> dict[str, bool]:
    """Turns instances' tags into their users'. A user is busy if any of its instances is."""
    users: dict[str, bool] = {}
    for tag, is_busy in traffic.items():
        user = tag.partition("_")[0]
        users[user] = is_busy or users.get(user, False)
    return users


class Destination(NamedTuple):
    kind: str  # process, pod or tunnel, which tells HAProxy how it knows that the address is the instance's
    ip: str
    port: int
    tag: str  # the instance's
    told_id: str  # the id by which the instance knows its service
    proof: str = ""  # a process's, as prove.lua takes it


class Route(NamedTuple):
    to: Destination
    expiry: int  # the credential's, in seconds since 1970
    service: str
    choice: Choice

    @classmethod
    def parse(cls, value: str) -> Self:
        ip, port, expiry, tag, told_id, proof, service, header, application, kind = value.split("|")
        to = Destination(kind, ip, int(port), tag, unquote(told_id), proof)
        return cls(to, int(expiry), unquote(service), Choice(header, application))

    def __str__(self) -> str:
        to, service = self.to, self.service
        for_haproxy = to.ip, to.port, self.expiry, to.tag, quote(to.told_id, safe="/"), to.proof
        return "|".join(map(str, (*for_haproxy, quote(service), *self.choice, to.kind)))


class Routes:
    """`stamp` names the settings under which credentials were checked."""

    def __init__(
        self,
        runtime: Runtime,
        destination_of: Callable[[Status, Choice], Destination | None],
        map_file: Path,
        stamp: str,
    ) -> None:
        self._destination_of = destination_of
        self._runtime = runtime
        self._map = map_file
        self._stamp = stamp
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

    def review(self, services: Iterable[str], status_of: Callable[[str], Status | None]) -> None:
        self.install([key for service in services for key in self._follow(service, status_of(service))])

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
        return f"{VOUCH_KEY} {math.floor(time.time() + limits.POD_ROUTE_LAPSE_S)}|{self._stamp}"

    def _follow(self, service: str, status: Status | None) -> list[str]:
        keys = list(self._keys.get(service, ()))
        for key in keys:
            old = self._wanted.pop(key)
            if status and status.state not in _UNROUTED and (to := self._destination_of(status, old.choice)):
                self._wanted[key] = old._replace(to=to)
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
