"""The part of a tree that runs here: the site that `spec.site` names or, if it names none, the whole tree."""

from dasdec.model.topology import Topology


def is_own(topology: Topology, datacenter: str) -> bool:
    return topology.spec.site in (None, topology.site_of(datacenter))


def own(topology: Topology) -> list[str]:
    """The datacenters that run here, parents first."""
    return [name for name in topology.level if is_own(topology, name)]


def own_poas(topology: Topology) -> list[str]:
    return [name for name in topology.poas if is_own(topology, name)]


def top(topology: Topology) -> str:
    """The one to call: the root or, at a site beneath it, the first by name with a parent elsewhere."""
    return min(name for name in own(topology) if not (above := topology.parent[name]) or not is_own(topology, above))


def branches(topology: Topology) -> list[str]:
    """The children that our datacenters have at other sites. What lies beneath them is their owners' affair."""
    return [child for name in own(topology) for child in topology.children[name] if not is_own(topology, child)]


def crossings(topology: Topology) -> list[tuple[str, str]]:
    """Each link to another site, as our end and theirs."""
    return [
        (name, neighbour)
        for name in own(topology)
        for neighbour in (topology.parent[name], *topology.children[name])
        if neighbour and not is_own(topology, neighbour)
    ]


def exposed(topology: Topology) -> list[str]:
    """Those of ours that other sites dial, or soon will."""
    parents = {topology.parent[branch] for branch in branches(topology)}
    return [name for name in own(topology) if name in parents or topology.entries[name].address]
