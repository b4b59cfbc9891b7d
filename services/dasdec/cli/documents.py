"""Reads a topology for the commands that need every capacity."""

from pathlib import Path

from dasdec.cli import warn
from dasdec.model.topology import Topology


def load_whole(path: Path, purpose: str) -> Topology:
    topology = Topology.load(path).whole(purpose)
    warn_of_assumed_capacities(path, topology)
    return topology


def warn_of_assumed_capacities(path: Path, topology: Topology) -> None:
    """Without `spec.site`, one site's document looks like a whole one that leaves its capacities to `leafCpu`."""
    sites = dict.fromkeys(topology.sites.values())
    stated = {topology.site_of(name) for name, entry in topology.entries.items() if entry.cpu is not None}
    if len(sites) > 1 and (assumed := ", ".join(site for site in sites if site not in stated)):
        warn(
            f"{path} gives no cpu for any datacenter at {assumed[:200]}, so a leafCpu of {topology.spec.leaf_cpu} is"
            " assumed there; if it is one site's document, say so in spec.site"
        )
