"""A copy of what the PoAs know, kept by watching them. Services also migrate when their users do nothing."""

import asyncio
from collections import defaultdict

from dasdec.client import Update
from dasdec.model.topology import Topology


class Mirror:
    def __init__(self, topology: Topology) -> None:
        self._topology = topology
        self._hosts: defaultdict[str, dict[str, str]] = defaultdict(dict)  # by service, then by each PoA that has it
        self._changed: dict[str, None] = {}
        self._revisions: dict[str, int] = {}  # only of the PoAs whose watch is whole
        self._revision_sum = 0
        self._heard_from: set[str] = set()
        self._news = asyncio.Event()

    def has_seen(self, revision_sum: int) -> bool:
        """Whether it is up to date with a tree whose revisions add up thus."""
        return self._revision_sum == revision_sum and len(self._revisions) == len(self._topology.poas)

    async def catch_up(self, revision_sum: int) -> None:
        while self._revision_sum < revision_sum or len(self._revisions) < len(self._topology.poas):
            self._news.clear()
            await self._news.wait()

    def hosts(self, service: str) -> dict[str, str]:
        """Its host, or an empty one, as told by each PoA that has the user."""
        return self._hosts.get(service, {})

    def take_changed(self) -> dict[str, None]:
        changed, self._changed = self._changed, {}
        return changed

    def apply(self, update: Update) -> None:
        for top in update.unreachable:
            self._lose(top)
        if not (poa := update.poa):
            return
        if update.reset and poa in self._heard_from:
            for service in [service for service, hosts in self._hosts.items() if poa in hosts]:
                self._forget(service, poa)
        self._heard_from.add(poa)
        for placement in update.placements:
            if placement.attached:
                self._hosts[placement.service][poa] = placement.datacenter or ""
                self._changed[placement.service] = None
            else:
                self._forget(placement.service, poa)
        self._set_revision(poa, update.revision if update.current else None)

    def _forget(self, service: str, poa: str) -> None:
        self._changed[service] = None
        self._hosts[service].pop(poa, None)
        if not self._hosts[service]:
            del self._hosts[service]

    def _lose(self, top: str) -> None:
        for name in self._topology.subtree(top):
            self._set_revision(name, None)

    def _set_revision(self, poa: str, revision: int | None) -> None:
        self._revision_sum -= self._revisions.pop(poa, 0)
        if revision is not None:
            self._revisions[poa] = revision
            self._revision_sum += revision
        self._news.set()
