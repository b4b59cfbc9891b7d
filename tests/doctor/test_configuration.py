"""A topology that changes under stored users, and neighbours that were given different ones."""

from dataclasses import replace

import pytest
from tests.doctor.rig import SPEC, finds
from tests.node.calls import place
from tests.node.tree import eventually

from dasdec.model.errors import InputError
from dasdec.model.topology import Topology
from dasdec.node.links import uplink
from dasdec.node.links.version import LINK_VERSION
from dasdec.v1.datacenter_pb2 import LinkRequest

RENAMED = Topology.from_spec(SPEC | {"serviceClasses": [SPEC["serviceClasses"][0] | {"name": "other"}]})


async def test_a_configuration_that_would_strand_a_user(tree):
    await tree.placement("home").Place(place("alice", "home"))
    with pytest.raises(InputError):
        await tree["home"].reconfigure(replace(tree.config("home"), local=RENAMED.local_config("home")))
    (found,) = await finds(tree.addresses["cloud"], "ConfigRefused@home")
    assert "it would strand 1 user by taking away the class any" in found.message
    assert found.advice.startswith("Undo the change")
    await tree["home"].reconfigure(tree.config("home"))
    await finds(tree.addresses["cloud"])


async def test_stored_users_whose_class_was_renamed(tree):
    await tree.placement("park").Place(place("alice", "park"))
    await tree.settled()
    await tree.stop(*tree.servers)
    original, tree.topology = tree.topology, RENAMED
    await tree.start()
    found, _ = await finds(tree.addresses["cloud"], "UsersKeptAside@park", "UsersKeptAside@cloud")
    assert found.message == "park keeps 1 stored user aside, since its topology lacks the class any"
    assert found.advice.startswith("Put that back in the topology of park")
    tree.topology = original
    for name, server in tree.servers.items():
        await server.reconfigure(tree.config(name))
    await finds(tree.addresses["cloud"])


async def test_a_child_that_its_parent_does_not_know(tree):
    without_park = Topology.from_spec(SPEC | {"datacenters": SPEC["datacenters"][:3]})
    await tree["cloud"].reconfigure(replace(tree.config("cloud"), local=without_park.local_config("cloud")))
    (found,) = await finds(tree.addresses["park"], "Disagreement@park")
    assert "'park' is not a child of cloud" in found.message
    assert found.advice.startswith("Make the topologies of park and cloud agree")


async def test_a_datacenter_that_only_an_ancestor_knows(tree):
    larger = Topology.from_spec(SPEC | {"datacenters": [*SPEC["datacenters"], {"name": "mall", "parent": "metro"}]})
    await tree["cloud"].reconfigure(replace(tree.config("cloud"), local=larger.local_config("cloud")))
    (found,) = await finds(tree.addresses["cloud"], "Disagreement@cloud")
    assert found.message == "cloud has mall beneath metro, whose own topology does not"


async def test_a_child_of_another_link_version(tree, monkeypatch):
    def as_newer(**fields):
        return LinkRequest(
            **fields | ({"link_version": LINK_VERSION + 1} if fields.get("datacenter") == "home" else {})
        )

    await tree.stop("home")
    monkeypatch.setattr(uplink, "LinkRequest", as_newer)
    await tree.start("home")
    await eventually(tree["metro"].handshake.refusals)
    (above,) = await finds(tree.addresses["cloud"], "LinkVersionsDiffer@metro")
    (below,) = await finds(tree.addresses["home"], "LinkVersionsDiffer@home")
    assert above.message == below.message
    assert above.message.endswith("upgrade metro")
