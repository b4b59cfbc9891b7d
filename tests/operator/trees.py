"""Small topologies, written as tersely as a test can read."""

from dasdec.model.topology import Topology
from dasdec.operator.manifests import OwningTopology
from dasdec.operator.naming import Names
from dasdec.operator.options import Options

OWNER = OwningTopology("edge", "uid-1", "uid-1")
OPTIONS = Options(namespace="test", image="dasdec:test")
NAMES = Names(OPTIONS.namespace, OWNER.name, held={}, claim=lambda _: True)
SEVEN = "cloud m0<cloud m1<cloud p0<m0 p1<m0 p2<m1 p3<m1"


def spec(shape=SEVEN, entries=None, **fields):
    """In `shape`, `a<b` is a child of b. `entries` adds fields to datacenters, by name."""
    datacenters = []
    for word in shape.split():
        name, _, parent = word.partition("<")
        datacenters.append({"name": name} | ({"parent": parent} if parent else {}) | (entries or {}).get(name, {}))
    return {"datacenters": datacenters, **fields}


def tree(shape=SEVEN, entries=None, **fields):
    return Topology.from_spec(spec(shape, entries, **fields), OWNER.name)


def service_class(name, levels, **fields):
    """Each level is cheaper than the one below, as in the paper."""
    return {"name": name, "cpu": [17] * levels, "cost": [544, 278, 148, 86][:levels], **fields}
