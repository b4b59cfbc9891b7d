"""What a change of topology takes away. `dasdec up` and the operator both plan a change from this.

A change can hurt in two ways. It can take away what a user is attached to: its PoA, or its class. Or it can put a host
out of a user's reach, by removing it, by giving a datacenter below it another parent, by raising its level or by
shortening a class. A class that gains or loses `state` counts as taken away, since its users' data cannot carry over.
"""

from dataclasses import dataclass, field
from typing import Self

from dasdec.model import sites
from dasdec.model.local_config import remade_classes
from dasdec.model.topology import Topology


@dataclass(frozen=True)
class Losses:
    """What this site has in one tree and not in the next. A branch at another site stands for all its PoAs."""

    datacenters: frozenset[str] = frozenset()
    poas: frozenset[str] = frozenset()  # removed, or given children
    classes: frozenset[str] = frozenset()
    # By host: each PoA and class that it can no longer serve, with what a refusal calls that loss.
    reach: dict[str, dict[tuple[str, str], str]] = field(default_factory=dict)
    branches: frozenset[str] = frozenset()
    remade: dict[str, str] = field(default_factory=dict)  # those of `classes` that stay, with what their users lose

    @classmethod
    def between(cls, old: Topology, new: Topology) -> Self:
        poas = frozenset(sites.own_poas(old)) - frozenset(sites.own_poas(new))
        branches = frozenset(sites.branches(old)) - frozenset(sites.branches(new))
        gone = poas | branches
        remade = remade_classes(old.classes, new.classes)
        classes = frozenset(old.classes.keys() - new.classes.keys()).union(remade)
        reach: dict[str, dict[tuple[str, str], str]] = {}
        for poa in (*sites.own_poas(old), *sites.branches(old)):
            for name in old.classes:
                kept = set() if poa in gone or name in classes else _hosts(new, poa, name)
                for host, _ in _hosts(old, poa, name) - kept:
                    is_above = host in new.paths.get(poa, ())
                    loss = f"the class {name} on {host}" if is_above else f"the host {host}"
                    reach.setdefault(host, {})[poa, name] = loss
        return cls(frozenset(sites.own(old)) - frozenset(sites.own(new)), poas, classes, reach, branches, remade)

    def __bool__(self) -> bool:
        return bool(self.datacenters or self.reach)

    def of_user(self, poa: str, service_class: str, host: str | None) -> str:
        """What a user there would lose, or an empty string."""
        if poa in self.poas:
            return f"the PoA {poa}"
        if service_class in self.classes:
            return self.remade.get(service_class, f"the class {service_class}")
        return self.reach.get(host or "", {}).get((poa, service_class), "")

    def hosts_to_drain(self) -> set[str]:
        """Those that may host a user who stays. The others' services go when their users do, and need not move."""
        gone = self.poas | self.branches
        return {
            host
            for host, lost in self.reach.items()
            if any(poa not in gone and name not in self.classes for poa, name in lost)
        }


def _hosts(topology: Topology, poa: str, service_class: str) -> set[tuple[str, bool]]:
    """Each with whether it is ours, since one that changes hands starts empty. For a branch, ours alone."""
    hosts = {(name, sites.is_own(topology, name)) for name in topology.reach(poa, service_class)}
    return hosts if sites.is_own(topology, poa) else {(name, is_own) for name, is_own in hosts if is_own}
