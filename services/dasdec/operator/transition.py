"""How to get from the running tree to another without dropping anybody.

The operator cannot move a user, so a PoA or a class that is to go is closed to newcomers, and the change waits until
its users have gone. A host that would be out of its users' reach is drained, and the change waits until the services
in question have left it.

Another site's datacenters cannot be closed or drained from here. A change that cuts one off only waits, until no
service is hosted on one side for a user on the other.
"""

from dataclasses import dataclass
from itertools import takewhile
from typing import Any, Self

from dasdec.model import sites
from dasdec.model.amounts import Amounts
from dasdec.model.local_config import remade_classes
from dasdec.model.losses import Losses
from dasdec.model.topology import Topology


@dataclass(frozen=True)
class TreeStage:
    """A tree to run, and what in it is on its way out."""

    topology: Topology
    closed_poas: frozenset[str] = frozenset()
    closed_classes: frozenset[str] = frozenset()

    @property
    def own(self) -> list[str]:
        return sites.own(self.topology)

    def to_record(self) -> dict[str, Any]:
        return {
            "spec": _spec_of(self.topology),
            "closedPoas": sorted(self.closed_poas),
            "closedClasses": sorted(self.closed_classes),
        }

    @classmethod
    def from_record(cls, name: str, record: dict[str, Any]) -> Self:
        topology = Topology.from_spec(record["spec"], name, interim=True)
        return cls(topology, frozenset(record["closedPoas"]), frozenset(record["closedClasses"]))


def next_stage(running: Topology, target: Topology) -> tuple[TreeStage, Losses]:
    """The stage to run now, and what must be vacated before the target can. With no losses, it is the target."""
    if not Losses.between(running, target):
        return TreeStage(target), Losses()
    site = running.spec.site or target.spec.site
    entries, classes = _both_trees(running, target, site), _both_classes(running, target)
    spec = _spec_of(target) | {"fatTree": None, "site": site, "datacenters": entries, "serviceClasses": classes}
    # Links that are on their way out stay up on the terms that they have.
    spec["allowPlaintextBetweenSites"] = (
        target.spec.allow_plaintext_between_sites or running.spec.allow_plaintext_between_sites
    )
    both = Topology.from_spec(spec, interim=True)
    losses = Losses.between(both, target)
    drained = losses.hosts_to_drain().intersection(sites.own(both))
    for entry in entries:
        entry["draining"] |= entry["name"] in drained
    return TreeStage(Topology.from_spec(spec, target.name, interim=True), losses.poas, losses.classes), losses


def _both_trees(running: Topology, target: Topology, site: str | None) -> list[dict[str, Any]]:
    """The running shape, with all that the target adds to it: the displaced may need that room and those PoAs."""
    shape = {name: (running.parent[name], level) for name, level in running.level.items()}
    for leaf in (name for name, children in target.children.items() if not children):
        branch = list(takewhile(lambda name: name not in running.level, target.paths[leaf]))
        joint = target.parent[branch[-1]] if branch else None
        if joint is not None and shape[joint][1] > target.level[branch[-1]]:
            shape |= {name: (target.parent[name], target.level[name]) for name in branch}
    return [
        (target.entries.get(name) or running.entries[name]).model_dump(by_alias=True, exclude_none=True)
        | {"parent": parent, "level": level, "cpu": max(running.capacity.get(name, 0), target.capacity.get(name, 0))}
        | _both_resources(running, target, name)
        | {"site": (running if name in running.level else target).site_of(name) or site}
        | {"address": _address(target, name) or _address(running, name)}
        for name, (parent, level) in sorted(shape.items())
    ]


def _address(topology: Topology, name: str) -> str | None:
    return topology.entries[name].address if name in topology.entries else None


def _both_resources(running: Topology, target: Topology, name: str) -> dict[str, Any]:
    before, after = (each.resources.get(name, Amounts()) for each in (running, target))
    most = {resource: max(before[resource], after[resource]) for resource in before | after}
    return {"resources": most} if most else {}


def _both_classes(running: Topology, target: Topology) -> list[dict[str, Any]]:
    """Each class as the target has it, unless the target removes it, shortens it, or remakes it."""
    classes = {entry["name"]: entry for entry in _spec_of(target)["serviceClasses"]}
    remade = remade_classes(running.classes, target.classes)
    for entry in _spec_of(running)["serviceClasses"]:
        name = entry["name"]
        if name not in classes or name in remade or len(target.classes[name].cpu) < len(running.classes[name].cpu):
            classes[name] = entry
    return list(classes.values())


def _spec_of(topology: Topology) -> dict[str, Any]:
    return topology.spec.model_dump(by_alias=True, exclude_none=True)
