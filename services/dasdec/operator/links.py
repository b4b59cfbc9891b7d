"""Reads, from what this site's datacenters say, which of their links are down."""

from collections.abc import Mapping

from dasdec.client import DatacenterStatus
from dasdec.model import sites
from dasdec.model.topology import Topology

Statuses = Mapping[str, DatacenterStatus | str]  # for a datacenter that does not answer, the reason


def down_within_site(topology: Topology, statuses: Statuses) -> list[str]:
    own = set(sites.own(topology))
    pairs = {
        f"{min(name, link.neighbour)} and {max(name, link.neighbour)} are not linked"
        for name, status in statuses.items()
        if not isinstance(status, str)
        for link in status.links
        if not link.up and link.neighbour in own
    }
    return sorted(pairs) or [status for status in statuses.values() if isinstance(status, str)]


def down_between_sites(topology: Topology, statuses: Statuses) -> list[str]:
    down = []
    for ours, theirs in sites.crossings(topology):
        status = statuses.get(ours, f"{ours} is not ready")
        if isinstance(status, str):
            cause = status
        elif any(link.up and link.neighbour == theirs for link in status.links):
            continue
        elif refused := [refusal.detail for refusal in status.link_refusals if refusal.neighbour == theirs]:
            cause = refused[0]
        elif topology.parent[ours] == theirs:
            cause = f"it dials {topology.entries[theirs].address}"
        else:
            cause = "it waits to be dialled"
        down.append(f"{ours} is not linked with {theirs} at the site {topology.site_of(theirs)}: {cause}")
    return down
