"""Small scenarios: written by hand, or drawn with uneven trees and classes of any shape."""

from hypothesis import strategies as st

from dasdec.model.events import Event
from dasdec.model.topology import Topology


def fat_tree(levels, leaf_cpu, fanout=2, **spec):
    return Topology.from_spec({"fatTree": {"levels": levels, "fanout": fanout}, "leafCpu": leaf_cpu, **spec})


def arrivals(time, poa, service_class, names):
    return [Event(time, "arrive", name, poa, service_class) for name in names]


@st.composite
def topologies(draw, max_datacenters=9):
    datacenters = [{"name": "d0"}]
    for index in range(1, draw(st.integers(1, max_datacenters))):
        datacenters.append({"name": f"d{index}", "parent": f"d{draw(st.integers(max(0, index - 3), index - 1))}"})
    inner = {entry.get("parent") for entry in datacenters}
    for entry in datacenters:
        if entry["name"] in inner:
            entry |= draw(st.sampled_from([{}, {}, {}, {"cpu": 0}, {"cpu": 7}, {"draining": True}]))
    classes = []
    for index in range(draw(st.integers(1, 3))):
        cpu = draw(st.lists(st.integers(1, 9), min_size=1, max_size=4))
        cost = draw(st.lists(st.integers(0, 50), min_size=len(cpu), max_size=len(cpu)))
        classes.append({"name": f"c{index}", "cpu": cpu, "cost": cost})
    spec = {"datacenters": datacenters, "serviceClasses": classes, "leafCpu": draw(st.integers(0, 14))}
    return Topology.from_spec(spec | {"migrationCost": draw(st.sampled_from([0, 10, 600]))})


@st.composite
def scenarios(draw, max_datacenters=9, users=8):
    """Ids come back, classes change, and a user may do several things in one second."""
    topology = draw(topologies(max_datacenters))
    poas, classes = st.sampled_from(topology.poas), st.sampled_from(list(topology.classes))
    events, present, time = [], set(), 0.0
    for _ in range(draw(st.integers(1, 30))):
        time += draw(st.sampled_from([0, 0, 0, 0.25, 1, 3]))
        name = f"u{draw(st.integers(1, users))}"
        if name not in present:
            events.append(Event(time, "arrive", name, draw(poas), draw(classes)))
            present.add(name)
        elif draw(st.integers(0, 3)):
            events.append(Event(time, "move", name, draw(poas), draw(st.just("") | classes)))
        else:
            events.append(Event(time, "leave", name))
            present.remove(name)
    return topology, events
